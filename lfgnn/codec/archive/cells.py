"""The quantiser: cells of whole ranks, laid out around each sample's predicted mean."""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.archive.distribution import LARGEST_SCALE
from lfgnn.codec.archive.levels import ROOT_BITS
from lfgnn.jit import inner

BAND_SHIFT = 12
BANDS = 1 << (ROOT_BITS - BAND_SHIFT)
"""Bands of brightness: a sample's band is `base >> BAND_SHIFT`."""
GRADE_SHIFT = 3
GRADES = (LARGEST_SCALE >> GRADE_SHIFT) + 1
"""Half octaves of scale: a sample's grade is `scale class >> GRADE_SHIFT`."""


class Quantiser(NamedTuple):
    """A cell is `256 + (excess · stretch >> 8)` wide, in 256ths of a rank. All are int64."""

    excess: np.ndarray
    """`[BANDS]`. Zero is lossless."""
    stretch: np.ndarray
    """`[GRADES]`, in 256ths."""
    pull: np.ndarray
    """`[GRADES]`: how far a cell's value lies from its middle towards the mean, in 256ths of it."""


def lossless_quantiser() -> Quantiser:
    """Cells of one rank."""
    return Quantiser(*(np.zeros(size, np.int64) for size in (BANDS, GRADES, GRADES)))


@inner
def cell_width(quantiser: Any, base: int, scale: int) -> Any:
    """The width of a sample's cells, and their pull, in 256ths of a rank."""
    grade = np.uint64(scale >> GRADE_SHIFT)
    width = 256 + (quantiser.excess[np.uint64(base >> BAND_SHIFT)] * quantiser.stretch[grade] >> 8)
    return width, width * quantiser.pull[grade] >> 8


@inner
def find_cell(rank: int, mean: int, width: int, pull: int, count: int) -> Any:
    """The cell that holds `rank`: its first rank, the rank after its last, and its value."""
    if width == 256:
        return rank, rank + 1, rank
    origin = mean - (width >> 1)
    number = ((rank << 8) - origin) // width
    start = origin + number * width
    low, high = max((start + 255) >> 8, 0), min((start + width + 255) >> 8, count)
    value = (mean + number * width - min(max(number, -1), 1) * pull + 127) >> 8
    return low, high, min(max(value, low), high - 1)
