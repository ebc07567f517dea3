"""The context model of the lifting engine as torch modules."""

from lfgnn.support.moved import names_of

__getattr__ = names_of(__name__)
