"""`python -m lfgnn`."""

import sys

from lfgnn.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
