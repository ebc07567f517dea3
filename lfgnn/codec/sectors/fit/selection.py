"""Least squares in whole counts, with only the terms that save more bits than they cost."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.sectors.filters import COARSEST_GRAIN, FINEST_GRAIN
from lfgnn.support.jit import inner, kernel

_BITS_A_SQUARE = 0.5 / np.log(2)
"""What a squared error of one variance costs."""
_BITS_A_COUNT, _BITS_A_DOUBLING, _BITS_FOR_ANY, _BITS_TO_INHERIT = 5.0, 1.6, 6.0, 2.0
_LARGEST_COUNT = 1 << 20


class Choice(NamedTuple):
    """Weights `starts[start] + counts · 2**grain`."""

    start: int
    grain: int
    counts: np.ndarray


def choose(moments: np.ndarray, starts: np.ndarray, grain: int | None = None) -> Choice:
    """The weights that cost the fewest bits, their own and their errors' together.

    `moments` is `A·Aᵀ`, where the rows of A are the terms and then the target, and each site's
    column is divided by its deviation. `starts` is `[starts, terms]`, the first all zeros.
    """
    terms = len(moments) - 1
    grains = (FINEST_GRAIN, COARSEST_GRAIN) if grain is None else (grain, grain)
    counts, work = np.zeros((2, terms), np.int64), np.zeros((terms + 3, terms))
    start, grain = _choose(moments, starts, grains, work, np.zeros(terms, np.int64), counts)
    return Choice(start, grain, counts[0])


@inner
def _start_from(moments: np.ndarray, start: np.ndarray, pulls: np.ndarray) -> float:
    """The squared error of the weights `start`. `pulls` becomes each term's product with it."""
    terms = len(start)
    squares = moments[terms, terms]
    for term in range(terms):
        pulls[term] = moments[terms, term]
        for other in range(terms):
            pulls[term] -= moments[term, other] * start[other]
        squares -= start[term] * (moments[terms, term] + pulls[term])
    return squares


@inner
def _select(moments: np.ndarray, work: np.ndarray, order: np.ndarray) -> int:
    """Take the most useful term while it pays, as a pivoted Cholesky factorisation. How many?

    The factor's rows go to the start of `work`. Its last three rows are the target along each
    of those, what is left of each term's square, and the pulls.
    """
    terms, along, left, pulls = len(order), work[-3], work[-2], work[-1]
    for term in range(terms):
        left[term] = moments[term, term]
    for taken in range(terms):
        best, most = -1, 0.0
        for term in range(terms):
            if left[term] > 1e-10 * moments[term, term] + 1e-30:
                gain = pulls[term] ** 2 / left[term]
                best, most = (term, gain) if gain > most else (best, most)
        if most * _BITS_A_SQUARE < _BITS_A_COUNT + 1.5:
            return taken
        root = np.sqrt(left[best])
        order[taken], along[taken] = best, pulls[best] / root
        for term in range(terms):
            entry = moments[best, term]
            for before in range(taken):
                entry -= work[before, best] * work[before, term]
            work[taken, term] = entry / root
            left[term] -= work[taken, term] ** 2
            pulls[term] -= work[taken, term] * along[taken]
        left[best] = 0
    return terms


@inner
def _round(
    work: np.ndarray, order: np.ndarray, taken: int, grain: int, counts: np.ndarray
) -> float:
    """Round the last term first, so that the others make up for it. Gives the change in bits."""
    along, step, bits = work[-3], 2.0**grain, 0.0
    for term in range(len(counts)):
        counts[term] = 0
    for row in range(taken - 1, -1, -1):
        wanted, unit = along[row], work[row, order[row]] * step
        for later in range(row + 1, taken):
            wanted -= work[row, order[later]] * step * counts[order[later]]
        count = np.rint(min(max(wanted / unit, -_LARGEST_COUNT), _LARGEST_COUNT))
        cost = _BITS_A_COUNT + _BITS_A_DOUBLING * np.log2(max(abs(count), 1))
        cost += (wanted - count * unit) ** 2 * _BITS_A_SQUARE
        if cost < wanted**2 * _BITS_A_SQUARE:
            counts[order[row]] = count
        bits += min(cost, wanted**2 * _BITS_A_SQUARE) - along[row] ** 2 * _BITS_A_SQUARE
    return bits


@kernel
def _choose(
    moments: np.ndarray,
    starts: np.ndarray,
    grains: tuple[int, int],
    work: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
) -> tuple[int, int]:
    """The best start and grain. Their counts go to `counts[0]`, and `counts[1]` is for trials."""
    best, fewest = (0, grains[0]), np.inf
    for start in range(len(starts)):
        if start and not starts[start].any():
            continue
        before = _start_from(moments, starts[start], work[-1]) * _BITS_A_SQUARE
        before += _BITS_TO_INHERIT * (start > 0)
        taken, stiffness = _select(moments, work, order), 1e-30
        for row in range(taken):
            stiffness += work[row, order[row]] ** 2 / taken
        middle = int(np.rint(0.5 * np.log2(12 / stiffness)))
        for trial in range(4):
            grain = min(max(middle + trial - 2, grains[0]), grains[1])
            used = taken if trial else 0  # The first trial changes nothing.
            bits = before + _round(work, order, used, grain, counts[1])
            bits += _BITS_FOR_ANY * (used > 0)
            if bits < fewest:
                best, fewest = (start, grain), bits
                for term in range(len(order)):
                    counts[0, term] = counts[1, term]
    return best
