"""The encoder estimates these things from a frame, in floats. No decoder runs any of it."""

from lfgnn.support.moved import names_of

__getattr__ = names_of(__name__)
