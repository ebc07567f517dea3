"""The same as `lfgnn train`."""

import sys

from lfgnn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
