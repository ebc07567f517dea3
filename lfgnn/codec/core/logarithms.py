"""The formats take base-2 logarithms in integers, with 8 fractional bits.

All start from Mitchell's approximation, which is linear between the powers of two. A parabola in
each octave then takes most of its error away.
"""

from typing import Any

import numpy as np

from lfgnn.codec.core.lanes import Lanes
from lfgnn.support.jit import inlined
from lfgnn.support.simd import bit_length, convert, reinterpret


@inlined
def linear_log2(number: Lanes) -> Lanes:
    """Return `256·e + (number·256 >> e) − 256`, with e the highest set bit of a number below 2²⁴.

    Such a number is exact as a float, whose bits are the quickest way to e.
    """
    return (reinterpret(convert(number, np.float32), np.int32) >> 15) - (127 << 8)


@inlined
def wide_linear_log2(number: Any) -> Any:
    """Return `linear_log2` of a positive integer of any size, or of each lane."""
    place = bit_length(number) - 1
    return (place << 8) + (((number << max(8 - place, 0)) >> max(place - 8, 0)) & 255)


@inlined
def add_parabola(linear: Any, height: int) -> Any:
    """Add a parabola of `height`/1024 of an octave to a `linear_log2`. Each format fixes it."""
    fraction = linear & 255
    return linear + (fraction * (256 - fraction) * height >> 16)


@inlined
def log2(number: Lanes) -> Lanes:
    """Return about `256·log₂(number)`, the same on every machine for `1 ≤ number < 2²⁴`."""
    return add_parabola(linear_log2(number), 88)
