"""Least squares in whole counts keeps only the terms that save more bits than they cost."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.sectors.filters import LEAST_LOG_STEP, MOST_LOG_STEP
from lfgnn.support.jit import inner, kernel

_BITS_A_SQUARE = 0.5 / np.log(2)
"""A squared error of one variance costs this."""
_BITS_A_COUNT, _BITS_A_DOUBLING, _BITS_FOR_ANY, _BITS_TO_INHERIT = 5.0, 1.6, 6.0, 2.0
_LARGEST_COUNT = 1 << 20


class Choice(NamedTuple):
    """It stands for the weights `starts[start] + counts · 2**log_step`."""

    start: int
    log_step: int
    counts: np.ndarray


def choose(moments: np.ndarray, starts: np.ndarray, log_step: int | None = None) -> Choice:
    """Return the weights that cost the fewest bits, their own and their errors' together.

    `moments` is `A·Aᵀ`, where the rows of A are the terms and then the target, and each site's
    column is divided by its deviation. `starts` is `[starts, terms]`, the first all zeros.
    """
    terms = len(moments) - 1
    log_steps = (LEAST_LOG_STEP, MOST_LOG_STEP) if log_step is None else (log_step, log_step)
    counts, work = np.zeros((2, terms), np.int64), np.zeros((terms + 3, terms))
    start, log_step = _choose(moments, starts, log_steps, work, np.zeros(terms, np.int64), counts)
    return Choice(start, log_step, counts[0])


@inner
def _start_from(moments: np.ndarray, start: np.ndarray, correlations: np.ndarray) -> float:
    """Return the squared error of the weights `start`, and set its `correlations` with terms."""
    terms = len(start)
    squares = moments[terms, terms]
    for term in range(terms):
        correlations[term] = moments[terms, term]
        for other in range(terms):
            correlations[term] -= moments[term, other] * start[other]
        squares -= start[term] * (moments[terms, term] + correlations[term])
    return squares


@inner
def _select(moments: np.ndarray, work: np.ndarray, order: np.ndarray) -> int:
    """Take the most useful term while it pays, as pivoted Cholesky does, and return how many.

    The factor's rows go to the start of `work`. Its last three rows are the target along each
    of those, what is left of each term's square, and the correlations.
    """
    terms, along, left, correlations = len(order), work[-3], work[-2], work[-1]
    for term in range(terms):
        left[term] = moments[term, term]
    for taken in range(terms):
        best, most = -1, 0.0
        for term in range(terms):
            if left[term] > 1e-10 * moments[term, term] + 1e-30:
                gain = correlations[term] ** 2 / left[term]
                best, most = (term, gain) if gain > most else (best, most)
        if most * _BITS_A_SQUARE < _BITS_A_COUNT + 1.5:
            return taken
        root = np.sqrt(left[best])
        order[taken], along[taken] = best, correlations[best] / root
        for term in range(terms):
            entry = moments[best, term]
            for before in range(taken):
                entry -= work[before, best] * work[before, term]
            work[taken, term] = entry / root
            left[term] -= work[taken, term] ** 2
            correlations[term] -= work[taken, term] * along[taken]
        left[best] = 0
    return terms


@inner
def _round(
    work: np.ndarray, order: np.ndarray, taken: int, log_step: int, counts: np.ndarray
) -> float:
    """Round the last term first, so that the others make up for it. Return the change in bits."""
    along, step, bits = work[-3], 2.0**log_step, 0.0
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
    log_steps: tuple[int, int],
    work: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
) -> tuple[int, int]:
    """Return the best start and log step. Their counts go to `counts[0]`; row 1 is for trials."""
    best, fewest = (0, log_steps[0]), np.inf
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
            log_step = min(max(middle + trial - 2, log_steps[0]), log_steps[1])
            used = taken if trial else 0  # The first trial changes nothing.
            bits = before + _round(work, order, used, log_step, counts[1])
            bits += _BITS_FOR_ANY * (used > 0)
            if bits < fewest:
                best, fewest = (start, log_step), bits
                for term in range(len(order)):
                    counts[0, term] = counts[1, term]
    return best
