"""Compiles kernels with numba. `kernel_cache` keeps the machine code for later runs."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from lfgnn.support import kernel_cache


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that releases the GIL. It checks no bounds: validate before calling."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
        with contextlib.suppress(OSError):  # It has no source file, or no folder is writable.
            kernel_cache.attach(compiled)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """A compiled function that only kernels call, and that allocates no array.

    It has no Python wrapper and counts no references, so it compiles and runs faster.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(nogil=True, error_model="numpy", **options)(function)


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
