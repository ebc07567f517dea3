"""Marks the functions that numba compiles. numba is not imported until one of them needs it."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lfgnn.support.kernels import imported
from lfgnn.support.kernels.later import Later

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_INNER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that releases the GIL. It checks no bounds: validate before calling.

    `kernel_cache` keeps its machine code for later runs.
    """
    return _later(function, True, _OPTIONS)


def inner(function: Callable[..., Any]) -> Any:
    """A compiled function that only kernels call, and that allocates no array.

    It has no Python wrapper and counts no references, so it compiles and runs faster.
    """
    return _later(function, False, _INNER_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """An `inner` function that is always compiled into its callers.

    A call copies every field of its named tuples, which takes as long as a small function's work.
    """
    return _later(function, False, _INNER_OPTIONS | {"forceinline": True})


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` whose cached code runs without numba, which saves a process 0.4 s.

    Only Python calls it. It takes numbers, arrays of numbers and tuples of those, allocates no
    array, and returns an int64, a float64 or None. Whatever it raises becomes a RuntimeError.

    It is an ordinary `kernel` outside Linux, and where the environment or a
    `.numba_config.yaml` sets numba's options, such as its bounds checks.
    """
    settings = {name for name in os.environ if name.startswith("NUMBA_")}
    settings -= {"NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS"}
    if sys.platform != "linux" or settings or os.access(".numba_config.yaml", os.F_OK):
        return kernel(function)
    from lfgnn.support.kernels.bare import BareKernel

    return BareKernel(inner(function), kernel(function))


def _later(function: Callable[..., Any], cached: bool, options: dict[str, Any]) -> Later:
    def make() -> Any:
        from lfgnn.support.kernels.compiler import compiled

        return compiled(function, cached, options)

    if not function.__module__.startswith("lfgnn."):
        imported.note(Path(function.__code__.co_filename))
    later = Later(make)
    vars(later).update(py_func=function, __doc__=function.__doc__)
    return later
