"""`python -m lfgnn`."""

from lfgnn.cli.main import program

if __name__ == "__main__":
    program()
