"""The base layer, and how it guides the views."""

from lfgnn.support.moved import names_of

__getattr__ = names_of(__name__)
