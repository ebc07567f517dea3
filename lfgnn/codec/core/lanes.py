"""The vectors that the archive engine's kernels work on."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, reinterpret

LANES = 16
Lanes: TypeAlias = Any
"""An int32 for each of `LANES` samples, in one of `support.vectors`' vectors."""
Mask: TypeAlias = Any
"""A truth value for each lane."""


def inlined(function: Callable[..., Any]) -> Any:
    """An `inner` function that is compiled into its callers.

    A call copies every field of its named tuples, which takes as long as a small function's work.
    """
    return inner(function, forceinline=True)


def work_space(count: int) -> np.ndarray:
    """int32 zeros that start on a cache line."""
    spare = np.zeros(count + 16, np.int32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]


@inlined
def widen(number: Lanes) -> Any:
    """Numbers that are not negative, as uint64. Those multiply and shift faster than int64."""
    return convert(convert(number, np.uint32), np.uint64)


@inlined
def octaves(number: Lanes) -> Lanes:
    """`256·e + (number·256 >> e) − 256`, with e the highest set bit of a number below 2²⁴.

    Such a number is exact as a float, whose bits are the quickest way to e.
    """
    return (reinterpret(convert(number, np.float32), np.int32) >> 15) - (127 << 8)


@inlined
def log2(number: Lanes) -> Lanes:
    """About `256·log₂(number)`, and the same on every machine for `1 ≤ number < 2²⁴`."""
    straight = octaves(number)
    fraction = straight & 255
    return straight + (fraction * (256 - fraction) * 88 >> 16)
