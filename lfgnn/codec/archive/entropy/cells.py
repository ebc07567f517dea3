"""The quantiser at work on a vector of samples."""

from typing import Any

import numpy as np

from lfgnn.codec.archive.header import BAND_SHIFT, GRADE_SHIFT
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, gather, select

GRADE_BITS = 6
"""A sample's mark is an int16: its surprise, and below that its grade."""


@inner
def cell_sizes(quantiser: Any, base: Any, scale: Any) -> Any:
    """The width of each sample's cells, and their pull, in 256ths of a rank."""
    width = gather(quantiser.widths, base >> BAND_SHIFT)
    return width, (width >> 4) * gather(quantiser.pulls, scale >> GRADE_SHIFT) >> 4


@inner
def find_cells(rank: Any, mean: Any, width: Any, pull: Any, count: int) -> Any:
    """The cell that holds each `rank`: its first rank, the one after its last, value and number."""
    origin = mean - (width >> 1)
    number = _floor_divide((rank << 8) - origin, width)
    start = origin + number * width
    low, high = max((start + 255) >> 8, 0), min((start + width + 255) >> 8, count)
    value = (mean + number * width - min(max(number, -1), 1) * pull + 127) >> 8
    return low, high, min(max(value, low), high - 1), number


@inner
def mark(quantiser: Any, number: Any, scale: Any) -> Any:
    """What the refiner is told of each sample."""
    grade = scale >> GRADE_SHIFT
    return min(max(number, -4), 4) * gather(quantiser.weights, grade) << GRADE_BITS | grade


@inner
def _floor_divide(dividend: Any, divisor: Any) -> Any:
    """Vectors have no integer division. Floats come within one, and integers make it exact."""
    near = convert(convert(dividend, np.float32) / convert(divisor, np.float32), np.int32)
    rest = dividend - near * divisor
    return select(rest < 0, near - 1, select(rest >= divisor, near + 1, near))
