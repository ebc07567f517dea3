"""Elementary functions in integers. Each takes a scalar or, but for `isqrt`, a vector."""

from typing import Any, TypeAlias

from lfgnn.codec.core.logarithms import add_parabola, wide_linear_log2
from lfgnn.support.jit import inner
from lfgnn.support.simd import bit_length

Lanes: TypeAlias = Any
"""A short vector of integers, from `support.simd`."""
Integers: TypeAlias = Any
"""One integer, or `Lanes` of them."""


@inner
def clip(value: Integers, low: int, high: int) -> Integers:
    return min(max(value, low), high)


@inner
def log2(value: Integers) -> Integers:
    """Return 256·log₂ of a positive integer: the leading bit's place, and a parabola between."""
    return add_parabola(wide_linear_log2(value), 89)


@inner
def exp2(value: Integers) -> Integers:
    """Return 2^(value/256), rounded down, for a value that is not negative."""
    part = value & 255
    return ((256 + part - ((part * (256 - part) * 88) >> 16)) << (value >> 8)) >> 8


@inner
def isqrt(value: int) -> int:
    """Return the square root, rounded down, by Newton's method from above."""
    root = 1 << ((bit_length(value) + 1) >> 1)
    while root * root > value:
        root = (root + value // root) >> 1
    return root
