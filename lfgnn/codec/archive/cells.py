"""The quantiser: cells of whole ranks, laid out around each sample's predicted mean."""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.archive.distribution import LARGEST_SCALE
from lfgnn.codec.archive.levels import ROOT_BITS
from lfgnn.codec.simd import convert, gather, select
from lfgnn.jit import inner

BAND_SHIFT = 12
BANDS = 1 << (ROOT_BITS - BAND_SHIFT)
"""Bands of brightness: a sample's band is `base >> BAND_SHIFT`."""
GRADE_SHIFT = 3
GRADES = (LARGEST_SCALE >> GRADE_SHIFT) + 1
"""Half octaves of scale: a sample's grade is `scale class >> GRADE_SHIFT`."""


class Quantiser(NamedTuple):
    """A cell is `256 + (excess · stretch >> 8)` wide, in 256ths of a rank. All are int32."""

    excess: np.ndarray
    """`[BANDS]`. Zero is lossless."""
    stretch: np.ndarray
    """`[GRADES]`, in 256ths."""
    pull: np.ndarray
    """`[GRADES]`: how far a cell's value lies from its middle towards the mean, in 256ths of it."""


def lossless_quantiser() -> Quantiser:
    """Cells of one rank."""
    return Quantiser(*(np.zeros(size, np.int32) for size in (BANDS, GRADES, GRADES)))


@inner
def cell_widths(quantiser: Any, base: Any, scale: Any) -> Any:
    """The width of each sample's cells, and their pull, in 256ths of a rank."""
    grade = scale >> GRADE_SHIFT
    excess = gather(quantiser.excess, base >> BAND_SHIFT)
    width = 256 + _part(excess, gather(quantiser.stretch, grade))
    return width, _part(width, gather(quantiser.pull, grade))


@inner
def find_cells(rank: Any, mean: Any, width: Any, pull: Any, count: int) -> Any:
    """The cell that holds each `rank`: its first rank, the rank after its last, and its value."""
    origin = mean - (width >> 1)
    number = _floor_divide((rank << 8) - origin, width)
    start = origin + number * width
    low, high = max((start + 255) >> 8, 0), min((start + width + 255) >> 8, count)
    value = (mean + number * width - min(max(number, -1), 1) * pull + 127) >> 8
    return low, high, min(max(value, low), high - 1)


@inner
def _part(whole: Any, in_256ths: Any) -> Any:
    """`whole · in_256ths >> 8`, without overflow on the way."""
    return (whole >> 8) * in_256ths + ((whole & 255) * in_256ths >> 8)


@inner
def _floor_divide(dividend: Any, divisor: Any) -> Any:
    """Vectors have no integer division. Floats come within one, and integers make it exact."""
    near = convert(convert(dividend, np.float32) / convert(divisor, np.float32), np.int32)
    rest = dividend - near * divisor
    return select(rest < 0, near - 1, select(rest >= divisor, near + 1, near))
