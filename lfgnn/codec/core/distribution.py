"""A network chooses from Student's t distributions, which are tabulated in integers."""

import functools
from typing import NamedTuple

import numpy as np

PRECISION = 28
"""Probabilities are multiples of `2**-PRECISION`."""
RESERVE = 1 << 16
"""This much probability is shared evenly among all ranks, which keeps each one codable."""
FREEDOMS = (3, 5, 7, 9, 13, 19, 35, 127)
"""The shapes have these degrees of freedom, from heavy tails to nearly Gaussian."""
SHAPES = len(FREEDOMS)
SEGMENTS = 512
SEGMENTS_PER_SCALE = 16
"""The tables span ±16 scales."""
SMALLEST_SCALE, LARGEST_SCALE = 32, 383
"""Scale class c stands for about `2**((c + ½) / 16) / 256` ranks."""
QUANTILES = 512


class Distributions(NamedTuple):
    """It holds the shapes, packed so that one load gives a value and its rise to the next."""

    segments: np.ndarray
    """Each int64 is the probability below a segment, plus 2³² × a 16th of the segment's own."""
    quantiles: np.ndarray
    """Each int32 of `[SHAPES, QUANTILES]` has a quantile in its high half, in 2⁻¹¹ scales, and its
    rise in the low half. The decoder starts its search there; no result depends on them."""


@functools.cache
def cumulative_table() -> np.ndarray:
    """Return the probability below each segment, int64 `[SHAPES, ·]`. The last entry repeats."""
    return np.array([_cumulative(freedom) for freedom in FREEDOMS], np.int64)


@functools.cache
def distributions() -> Distributions:
    """Return the kernels' view of `cumulative_table`."""
    below = cumulative_table()
    places = (np.arange(SEGMENTS + 1) - SEGMENTS // 2) * (2048 // SEGMENTS_PER_SCALE)
    shares = np.linspace(0, 1, QUANTILES + 1).clip(0.25 / QUANTILES, 1 - 0.25 / QUANTILES)
    quantiles = np.rint([np.interp(shares * row[-1], row[:-1], places) for row in below])
    starts = quantiles.astype(np.int32)
    return Distributions(
        below[:, :-1] | np.diff(below) >> 4 << 32, starts[:, :-1] << 16 | np.diff(starts)
    )


def _cumulative(freedom: int) -> list[int]:
    """Return running sums of `(1 + z² / ν) ** (−(ν + 1) / 2)` at the middle z of each segment."""
    unit, power = freedom * (2 * SEGMENTS_PER_SCALE) ** 2, (freedom + 1) // 2
    peak = unit**power << 40
    half = [peak // (unit + odd * odd) ** power for odd in range(1, SEGMENTS, 2)]
    sums = np.cumsum([0, *reversed(half), *half, 0]).tolist()
    return [part * ((1 << PRECISION) - RESERVE) // sums[-1] for part in sums]
