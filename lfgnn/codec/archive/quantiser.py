"""These kernels quantise a vector of samples."""

from typing import TypeAlias

import numpy as np

from lfgnn.codec.archive.header import BAND_SHIFT, GRADE_SHIFT, Quantiser
from lfgnn.codec.core.lanes import LANES, Lanes
from lfgnn.codec.core.wavefront import LAG
from lfgnn.support.jit import inlined
from lfgnn.support.simd import convert, gather, ramp, select

GRADE_BITS = 6
"""A packed index is an int16: a sample's weighted quantiser index, and below that its grade."""
Bins: TypeAlias = tuple[Lanes, Lanes, Lanes]
"""These are the middle of bin 0, the width and the reconstruction offset, in 256ths of a rank."""
_MIXERS = 0x2C1B3C6D, 0x297A2D39, 0x1B873593


@inlined
def lay_bins(quantiser: Quantiser, base: Lanes, mean: Lanes, scale: Lanes, y: int, x: int) -> Bins:
    """Return the bins of a front's samples from (y, x) on: around their means, or dithered.

    Dithered bins start at a random rank that both ends know. A sample is then equally likely to
    lie anywhere in its bin, so its error has mean zero whatever the sample and its prediction.
    """
    width = gather(quantiser.widths, base >> BAND_SHIFT)
    if quantiser.dither:
        return _draw(quantiser.dither, y, x) * (width >> 8) >> 15 << 8, width, width - width
    return mean, width, (width >> 4) * gather(quantiser.offsets, scale >> GRADE_SHIFT) >> 4


@inlined
def _draw(seed: int, y: int, x: int) -> Lanes:
    """Draw 15 random bits for each of a front's samples from (y, x) on."""
    place = ramp(LANES) * ((2 << 16) - 2 * LAG) + ((y << 16) + x)
    mixed = place * _MIXERS[0]
    mixed = ((mixed ^ (mixed >> 15)) + seed) * _MIXERS[1]
    return (mixed ^ (mixed >> 15)) * _MIXERS[2] >> 17 & 0x7FFF


@inlined
def find_bins(rank: Lanes, bins: Bins, count: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return each rank's bin: its first rank, the one after its last, its value and its index."""
    middle, width, offset = bins
    origin = middle - (width >> 1)
    index = _floor_divide((rank << 8) - origin, width)
    start = origin + index * width
    low, high = max((start + 255) >> 8, 0), min((start + width + 255) >> 8, count)
    value = (middle + index * width - min(max(index, -1), 1) * offset + 127) >> 8
    return low, high, min(max(value, low), high - 1), index


@inlined
def pack_index(quantiser: Quantiser, index: Lanes, scale: Lanes) -> Lanes:
    """Return what the refiner is told of each sample."""
    grade = scale >> GRADE_SHIFT
    return min(max(index, -4), 4) * gather(quantiser.weights, grade) << GRADE_BITS | grade


@inlined
def _floor_divide(dividend: Lanes, divisor: Lanes) -> Lanes:
    """Vectors have no integer division. Floats come within one, and integers make it exact."""
    near = convert(convert(dividend, np.float32) / convert(divisor, np.float32), np.int32)
    remainder = dividend - near * divisor
    return select(remainder < 0, near - 1, select(remainder >= divisor, near + 1, near))
