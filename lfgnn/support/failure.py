"""Turns any exception into a line that a person can act on, and holds back lines that mislead."""

import errno
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

from lfgnn.errors import LfgnnError

_ADVICE = {
    errno.ENOENT: "check the path",
    errno.ENOSPC: "free some space and run the same command again",
    errno.EDQUOT: "free some space and run the same command again",
    errno.EACCES: "check its permissions",
    errno.EROFS: "choose another output=",
}
_NOT_IN_SMALL_INSTALL = ("matplotlib", "tensorboard", "torch", "torch_geometric")


def explain(error: Exception) -> str:
    """Give the cause of `error`. With LFGNN_DEBUG set, an unforeseen one is raised again."""
    if package := _missing_package(error):
        return (
            f"this needs {package}, which the small install leaves out; "
            "in a clone of lfgnn, run: pip install -c constraints.txt ."
        )
    if isinstance(error, LfgnnError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        advice = _ADVICE.get(error.errno or 0)
        return f"{where}{error.strerror.lower()}" + (f"; {advice}" if advice else "")
    if isinstance(error, MemoryError):
        return "out of memory; close other programs or lower threads="
    if os.environ.get("LFGNN_DEBUG"):
        raise error
    cause = " ".join(str(error).split())[:300]
    return f"unexpected {type(error).__name__}: {cause}; LFGNN_DEBUG=1 shows the traceback"


def _missing_package(error: BaseException | None) -> str | None:
    """Look through its causes too, as Hydra and torch wrap the error of an import."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name in _NOT_IN_SMALL_INSTALL:
            return error.name.replace("_", "-")
        error = error.__cause__
    return None


@contextmanager
def logging_from(level: int) -> Iterator[None]:
    """Within the block, lfgnn logs nothing below `level`."""
    logger = logging.getLogger("lfgnn")
    before = logger.level
    logger.setLevel(max(level, logger.getEffectiveLevel()))
    try:
        yield
    finally:
        logger.setLevel(before)
