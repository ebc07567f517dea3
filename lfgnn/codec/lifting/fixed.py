"""Elementary functions in integers. Each takes a scalar or, but for `isqrt`, a vector."""

from typing import Any

from lfgnn.support.jit import inner
from lfgnn.support.simd import bit_length


@inner
def clip(value: Any, low: int, high: int) -> Any:
    return min(max(value, low), high)


@inner
def log2(value: Any) -> Any:
    """256·log₂ of a positive integer: the leading bit's place, and a parabola between."""
    place = bit_length(value) - 1
    part = ((value << max(8 - place, 0)) >> max(place - 8, 0)) & 255
    return (place << 8) + part + ((part * (256 - part) * 89) >> 16)


@inner
def exp2(value: Any) -> Any:
    """2^(value/256), rounded down, for a value that is not negative."""
    part = value & 255
    return ((256 + part - ((part * (256 - part) * 88) >> 16)) << (value >> 8)) >> 8


@inner
def isqrt(value: int) -> int:
    """The square root, rounded down, by Newton's method from above."""
    root = 1 << ((bit_length(value) + 1) >> 1)
    while root * root > value:
        root = (root + value // root) >> 1
    return root
