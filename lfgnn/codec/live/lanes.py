"""The engine's vectors. As with `support.simd`, numba is imported only when a kernel compiles."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lfgnn.support.jit import inner
from lfgnn.support.kernels.later import Later

LANES = 32
"""How many samples every loop of the engine takes at once."""


def inlined(function: Callable[..., Any]) -> Any:
    """A `jit.inner` that is always compiled into its caller: a call would copy whole tuples."""
    return inner(function, forceinline=True)


if TYPE_CHECKING or "numba" in sys.modules:
    from lfgnn.codec.live.intrinsics import *  # noqa: F403
else:

    def __getattr__(name: str) -> Later:
        if name.startswith("_"):
            raise AttributeError(name)
        return Later(lambda: getattr(import_module("lfgnn.codec.live.intrinsics"), name))
