"""Functions on short vectors inside kernels, for loops that the compiler would leave scalar.

They are written in `kernels.intrinsics`. From here, they import numba only when a kernel compiles.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from lfgnn.support.kernels.later import Later

_INTRINSICS = "lfgnn.support.kernels.intrinsics"

if TYPE_CHECKING or "numba" in sys.modules:
    from lfgnn.support.kernels.intrinsics import *  # noqa: F403
else:

    def __getattr__(name: str) -> Later:
        if name.startswith("_"):
            raise AttributeError(name)
        return Later(lambda: getattr(import_module(_INTRINSICS), name))
