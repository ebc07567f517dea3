"""The quantiser at work on a vector of samples."""

from typing import TypeAlias

import numpy as np

from lfgnn.codec.archive.header import BAND_SHIFT, GRADE_SHIFT, Quantiser
from lfgnn.codec.archive.predictor.causal_graph import LAG
from lfgnn.codec.core.lanes import LANES, Lanes, inlined
from lfgnn.support.simd import convert, gather, ramp, select

GRADE_BITS = 6
"""A sample's mark is an int16: its surprise, and below that its grade."""
Cells: TypeAlias = tuple[Lanes, Lanes, Lanes]
"""The middle of cell 0, the cells' width and their pull, all in 256ths of a rank."""
_MIXERS = 0x2C1B3C6D, 0x297A2D39, 0x1B873593


@inlined
def lay_cells(
    quantiser: Quantiser, base: Lanes, mean: Lanes, scale: Lanes, y: int, x: int
) -> Cells:
    """The cells of a front's samples from (y, x) on: around their means, or dithered.

    Dithered cells start at a random rank that both ends know. A sample is then equally likely to
    lie anywhere in its cell, so its error has mean zero whatever the sample and its prediction.
    """
    width = gather(quantiser.widths, base >> BAND_SHIFT)
    if quantiser.dither:
        return _draw(quantiser.dither, y, x) * (width >> 8) >> 15 << 8, width, width - width
    return mean, width, (width >> 4) * gather(quantiser.pulls, scale >> GRADE_SHIFT) >> 4


@inlined
def _draw(seed: int, y: int, x: int) -> Lanes:
    """15 random bits for each of a front's samples from (y, x) on."""
    place = ramp(LANES) * ((2 << 16) - 2 * LAG) + ((y << 16) + x)
    mixed = place * _MIXERS[0]
    mixed = ((mixed ^ (mixed >> 15)) + seed) * _MIXERS[1]
    return (mixed ^ (mixed >> 15)) * _MIXERS[2] >> 17 & 0x7FFF


@inlined
def find_cells(rank: Lanes, cells: Cells, count: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The cell that holds each `rank`: its first rank, the one after its last, value and number."""
    middle, width, pull = cells
    origin = middle - (width >> 1)
    number = _floor_divide((rank << 8) - origin, width)
    start = origin + number * width
    low, high = max((start + 255) >> 8, 0), min((start + width + 255) >> 8, count)
    value = (middle + number * width - min(max(number, -1), 1) * pull + 127) >> 8
    return low, high, min(max(value, low), high - 1), number


@inlined
def mark(quantiser: Quantiser, number: Lanes, scale: Lanes) -> Lanes:
    """What the refiner is told of each sample."""
    grade = scale >> GRADE_SHIFT
    return min(max(number, -4), 4) * gather(quantiser.weights, grade) << GRADE_BITS | grade


@inlined
def _floor_divide(dividend: Lanes, divisor: Lanes) -> Lanes:
    """Vectors have no integer division. Floats come within one, and integers make it exact."""
    near = convert(convert(dividend, np.float32) / convert(divisor, np.float32), np.int32)
    rest = dividend - near * divisor
    return select(rest < 0, near - 1, select(rest >= divisor, near + 1, near))
