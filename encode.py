"""The same as `lfgnn encode`."""

from lfgnn.cli.main import program

if __name__ == "__main__":
    program("encode")
