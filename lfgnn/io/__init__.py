"""Camera files and pictures, to and from `Frame`."""
