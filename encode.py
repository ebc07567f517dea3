"""The same as `lfgnn encode`."""

import sys

from lfgnn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["encode", *sys.argv[1:]]))
