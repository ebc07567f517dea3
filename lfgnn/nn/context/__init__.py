"""The context model of the lifting engine as torch modules."""

from lfgnn.nn.context.model import ContextModel

__all__ = ["ContextModel"]
