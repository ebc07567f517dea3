"""The distributions that the network chooses from: Student's t, in integer tables."""

import functools
import math
from typing import NamedTuple

import numpy as np

PRECISION = 28
"""Probabilities are multiples of `2**-PRECISION`."""
RESERVE = 1 << 16
"""The probability that is shared evenly among all ranks, which keeps each one codable."""
FREEDOMS = (3, 5, 7, 9, 13, 19, 35, 127)
"""The degrees of freedom of each shape, from heavy tails to nearly Gaussian."""
SHAPES = len(FREEDOMS)
CELLS = 512
CELLS_A_SCALE = 16
"""The tables span ±16 scales."""
SMALLEST_SCALE, LARGEST_SCALE = 32, 383
"""Scale class c stands for `2**((c + ½) / 16) / 256` ranks."""
QUANTILES = 512


class Distributions(NamedTuple):
    """Tables that are the same for every stream."""

    cumulative: np.ndarray
    """int32 `[SHAPES, CELLS + 2]`: the probability below each cell. The last entry repeats."""
    scales: np.ndarray
    """int64: each scale class in 256ths of a rank, times 2¹⁶."""
    inverse_scales: np.ndarray
    quantiles: np.ndarray
    """int32 `[SHAPES, QUANTILES + 1]`, in 2⁻¹⁶ scales: where the decoder starts its search."""


@functools.cache
def distributions() -> Distributions:
    """The tables. Only `quantiles`, which no result depends on, comes from floats."""
    cumulative = np.array([_cumulative(freedom) for freedom in FREEDOMS], np.int32)
    octave = [_root_32(1 << (2 * step + 1 + 32 * 16)) for step in range(16)]
    scales = np.array([octave[c % 16] << c // 16 for c in range(LARGEST_SCALE + 1)], np.int64)
    places = (np.arange(CELLS + 1) - CELLS // 2) * (65536 // CELLS_A_SCALE)
    shares = np.linspace(0, 1, QUANTILES + 1).clip(0.25 / QUANTILES, 1 - 0.25 / QUANTILES)
    quantiles = [np.interp(shares * row[-1], row[:-1], places) for row in cumulative]
    return Distributions(cumulative, scales, (1 << 48) // scales, np.array(quantiles, np.int32))


def _cumulative(freedom: int) -> list[int]:
    """Running sums of `(1 + z² / ν) ** (−(ν + 1) / 2)` at the middle z of each cell."""
    unit, power = freedom * (2 * CELLS_A_SCALE) ** 2, (freedom + 1) // 2
    peak = unit**power << 40
    half = [peak // (unit + odd * odd) ** power for odd in range(1, CELLS, 2)]
    sums = np.cumsum([0, *reversed(half), *half, 0]).tolist()
    return [part * ((1 << PRECISION) - RESERVE) // sums[-1] for part in sums]


def _root_32(number: int) -> int:
    for _ in range(5):
        number = math.isqrt(number)
    return number
