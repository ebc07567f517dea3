"""Compiles kernels with numba, and keeps the machine code in the user's cache folder."""

import contextlib
import functools
import hashlib
import logging
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching, event
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (lfgnn[\w.]*) import (\w+)?", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that releases the GIL. It checks no bounds: validate before calling."""
    # numba picks a function's cache folder once, here; other users of numba keep their own.
    theirs = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(function.__module__)
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # No folder is writable.
        compiled._cache = _Cache(function)
    numba.config.CACHE_DIR = theirs
    return compiled


class _Cache(caching.FunctionCache):
    """Loads machine code without first importing the whole compiler, which takes 0.2 s.

    A damaged or unwritable cache only costs a compilation.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def inner(function: Callable[..., Any]) -> Any:
    """A compiled function that only kernels call, and that allocates no array.

    It has no Python wrapper and counts no references, so it compiles and runs faster.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(nogil=True, error_model="numpy", **options)(function)


@functools.cache
def _cache_folder(module: str) -> str:
    """A folder named after all that the module's machine code depends on.

    numba itself notices neither a change in a callee's file nor bounds checking being switched.
    """
    digest = hashlib.sha256(repr(numba.config.BOUNDSCHECK).encode())
    pending, seen = [module], set()
    while pending:
        name = pending.pop()
        if name not in seen:
            seen.add(name)
            source = _source(name)
            digest.update(source.encode())
            for parent, first in _IMPORT.findall(source):
                pending += [parent, f"{parent}.{first}"]
    base = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("lfgnn")
    return str(Path(base) / digest.hexdigest()[:16])


@functools.cache
def _source(module: str) -> str:
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


class _CompileNotice(event.Listener):
    """Says once why the first run is slow."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].__module__.startswith("lfgnn."):
            self.said = True
            logging.getLogger(__name__).info("compiling for this machine; later runs skip this")

    def on_end(self, ended: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _CompileNotice())
