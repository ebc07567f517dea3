"""Finds the lenslet grid of a frame."""

from lfgnn.support.moved import names_of

__getattr__ = names_of(__name__)
