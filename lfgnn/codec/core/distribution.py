"""The distributions that the network chooses from: Student's t, in integer tables."""

import functools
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
"""Scale class c stands for about `2**((c + ½) / 16) / 256` ranks."""
QUANTILES = 512


class Distributions(NamedTuple):
    """The shapes, packed so that one load gives a value and its rise to the next."""

    cells: np.ndarray
    """int64 `[SHAPES, CELLS + 1]`: the probability below a cell, plus 2³² × a 16th of its own."""
    quantiles: np.ndarray
    """int32 `[SHAPES, QUANTILES]`: in the high half a quantile, in 2⁻¹¹ scales, and in the low half
    its rise. The decoder starts its search there; no result depends on them."""


@functools.cache
def cumulative_table() -> np.ndarray:
    """int64 `[SHAPES, CELLS + 2]`: the probability below each cell. The last entry repeats."""
    return np.array([_cumulative(freedom) for freedom in FREEDOMS], np.int64)


@functools.cache
def distributions() -> Distributions:
    """The kernels' view of `cumulative_table`."""
    below = cumulative_table()
    places = (np.arange(CELLS + 1) - CELLS // 2) * (2048 // CELLS_A_SCALE)
    shares = np.linspace(0, 1, QUANTILES + 1).clip(0.25 / QUANTILES, 1 - 0.25 / QUANTILES)
    quantiles = np.rint([np.interp(shares * row[-1], row[:-1], places) for row in below])
    starts = quantiles.astype(np.int32)
    return Distributions(
        below[:, :-1] | np.diff(below) >> 4 << 32, starts[:, :-1] << 16 | np.diff(starts)
    )


def _cumulative(freedom: int) -> list[int]:
    """Running sums of `(1 + z² / ν) ** (−(ν + 1) / 2)` at the middle z of each cell."""
    unit, power = freedom * (2 * CELLS_A_SCALE) ** 2, (freedom + 1) // 2
    peak = unit**power << 40
    half = [peak // (unit + odd * odd) ** power for odd in range(1, CELLS, 2)]
    sums = np.cumsum([0, *reversed(half), *half, 0]).tolist()
    return [part * ((1 << PRECISION) - RESERVE) // sums[-1] for part in sums]
