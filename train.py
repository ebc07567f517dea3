"""The same as `lfgnn train`."""

from lfgnn.cli.main import program

if __name__ == "__main__":
    program("train")
