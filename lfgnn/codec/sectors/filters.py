"""Before each plane's values, a chunk has its parameters: its filters, and its level.

A plane's mean has two parts. The trend is a weighted sum of `terms`. What the trend leaves is
alike under neighbouring lenslets, so a few taps predict that from the sites before. Weights and
taps are coded as counts, which change those of an earlier plane or start from zero.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import Record
from lfgnn.codec.sectors.numbers import COUNT_CONTEXTS, code_count, code_flag, new_contexts
from lfgnn.codec.sectors.stack import Stack
from lfgnn.codec.sectors.terms import TERMS, VOID, WEIGHT_BITS, measure_term, plane_terms, sum_terms
from lfgnn.support.jit import inlined, inner

TAP_SITES = ((0, -1), (0, -2), (-1, -1), (-1, 0), (-1, 1), (-2, 0))
TAPS = len(TAP_SITES)
TAP_BITS = 5
LARGEST_TAP = 2 << TAP_BITS
LARGEST_WEIGHT = (1 << 31) - 1
HIGHEST_LEVEL = 76
LEAST_LOG_STEP, MOST_LOG_STEP = -6, 16

FROM_ZERO, FROM_LEFT, FROM_ABOVE = range(3)
"""Weights and taps start from one of these."""

LEVEL, LOG_STEP, WEIGHTS_FROM, TAPS_FROM, FIRST_TAP = range(5)
FIRST_WEIGHT = FIRST_TAP + TAPS
PARAMETERS = FIRST_WEIGHT + TERMS
"""A plane's parameters, int64 `[PARAMETERS]`, are all the numbers that are coded for it. Level 0
says that every value equals its mean. One count of a weight changes the trend by about
`2**log_step` units."""

_ABOVE, _ANY_TAP, _ANY_WEIGHT, _FIRST_WEIGHTS, _FLAGS = (
    PARAMETERS,
    *range(PARAMETERS + 2, PARAMETERS + 6),
)
"""Each parameter has an adaptive context for whether it is zero. These contexts follow those."""
_QUARTERS = (16, 19, 23, 27)
_OF_LEVEL, _OF_LOG_STEP, _OF_TAPS, _OF_WEIGHTS, _OF_FIRST_WEIGHTS = range(5)


class Filters(NamedTuple):
    """It holds one chunk's filters. Row −1 of `weights` and of `taps` stays all zeros."""

    terms: np.ndarray
    """These are as `plane_terms` gives them."""
    weights: np.ndarray
    """These are int64 `[planes + 1, TERMS]`, with `WEIGHT_BITS` fractional bits."""
    taps: np.ndarray
    """These are int64 `[planes + 1, TAPS]`, with `TAP_BITS` fractional bits."""
    levels: np.ndarray
    flags: np.ndarray
    lengths: np.ndarray
    """These are the parameters' adaptive contexts: for flags, and for the lengths of counts."""
    step_delta: np.ndarray
    """This int64 `[1]` says by how many octaves the latest step was below its plane's level."""
    scratch: np.ndarray
    """It is a picture to measure terms in."""


def new_filters(stack: Stack, lossless: bool) -> Filters:
    """Return the filters of a chunk of which nothing is coded yet."""
    planes = len(stack.present)
    return Filters(
        plane_terms(planes // stack.width, stack.width, lossless),
        np.zeros((planes + 1, TERMS), np.int64),
        np.zeros((planes + 1, TAPS), np.int64),
        np.zeros(planes, np.int64),
        new_contexts(_FLAGS),
        new_contexts(_OF_FIRST_WEIGHTS + 1, COUNT_CONTEXTS),
        np.zeros(1, np.int64),
        np.zeros_like(stack.trend),
    )


@inner
def source_plane(width: int, plane: int, start: int) -> int:
    """Return the plane that FROM_ZERO, FROM_LEFT or FROM_ABOVE names, or −1."""
    if start == FROM_LEFT and plane % width:
        return plane - 1
    return plane - width if start == FROM_ABOVE and plane >= width else -1


@inner
def expected_level(levels: np.ndarray, width: int, plane: int) -> int:
    """Predict the level of `plane`: the mean of its left and upper planes'."""
    left, above = source_plane(width, plane, FROM_LEFT), source_plane(width, plane, FROM_ABOVE)
    if plane == 0:
        return 0
    return (levels[left if left >= 0 else above] + levels[above if above >= 0 else left]) >> 1


@inlined
def magnitude_at(level: int) -> int:
    """Return about the mean magnitude of a plane's errors, in units: `2**(level / 4 + 2)`, or 0."""
    return _QUARTERS[level & 3] << (level >> 2) >> 2 if level else 0


@inner
def _any(parameters: np.ndarray, start: int, stop: int) -> bool:
    found = False
    for at in range(start, stop):
        found |= parameters[at] != 0
    return found


@inner
def code_parameters(
    coder: Record,
    data: np.ndarray,
    filters: Filters,
    width: int,
    plane: int,
    parameters: np.ndarray,
) -> None:
    """Write a plane's parameters, or read them into `parameters`, which must then be zeros."""
    flags, lengths = filters.flags, filters.lengths
    expected = expected_level(filters.levels, width, plane)
    change = code_count(coder, data, flags[LEVEL], lengths[_OF_LEVEL], parameters[LEVEL] - expected)
    parameters[LEVEL] = filters.levels[plane] = min(max(expected + change, 0), HIGHEST_LEVEL)
    for part in range(2):
        start = parameters[WEIGHTS_FROM + part]
        if code_flag(coder, data, flags[WEIGHTS_FROM + part], start != FROM_ZERO):
            above = code_flag(coder, data, flags[_ABOVE + part], start == FROM_ABOVE)
            parameters[WEIGHTS_FROM + part] = FROM_LEFT + above
    if code_flag(coder, data, flags[_ANY_TAP], _any(parameters, FIRST_TAP, FIRST_WEIGHT)):
        for at in range(FIRST_TAP, FIRST_WEIGHT):
            parameters[at] = code_count(coder, data, flags[at], lengths[_OF_TAPS], parameters[at])
    if code_flag(coder, data, flags[_ANY_WEIGHT], _any(parameters, FIRST_WEIGHT, PARAMETERS)):
        expected = (parameters[LEVEL] >> 2) - filters.step_delta[0]
        change = code_count(
            coder, data, flags[LOG_STEP], lengths[_OF_LOG_STEP], parameters[LOG_STEP] - expected
        )
        parameters[LOG_STEP] = min(max(expected + change, LEAST_LOG_STEP), MOST_LOG_STEP)
        filters.step_delta[0] = (parameters[LEVEL] >> 2) - parameters[LOG_STEP]
        own = lengths[_OF_WEIGHTS if plane else _OF_FIRST_WEIGHTS]
        for at in range(FIRST_WEIGHT, PARAMETERS):
            if filters.terms[plane, at - FIRST_WEIGHT, 0] != VOID:
                nonzero = flags[at if plane else _FIRST_WEIGHTS]
                parameters[at] = code_count(coder, data, nonzero, own, parameters[at])


@inner
def apply_parameters(stack: Stack, filters: Filters, plane: int, parameters: np.ndarray) -> None:
    """Work out a plane's taps and weights, and from those the stack's trend."""
    taps = filters.taps[source_plane(stack.width, plane, parameters[TAPS_FROM])]
    for tap in range(TAPS):
        changed = taps[tap] + parameters[FIRST_TAP + tap]
        filters.taps[plane, tap] = min(max(changed, -LARGEST_TAP), LARGEST_TAP)
    weights = filters.weights[source_plane(stack.width, plane, parameters[WEIGHTS_FROM])]
    for term in range(TERMS):
        changed, count = weights[term], parameters[FIRST_WEIGHT + term]
        if count:
            size = measure_term(stack, filters.terms[plane, term], filters.scratch)
            changed += (count << (parameters[LOG_STEP] + WEIGHT_BITS)) // size
        filters.weights[plane, term] = min(max(changed, -LARGEST_WEIGHT), LARGEST_WEIGHT)
    sum_terms(stack, filters.terms[plane], filters.weights[plane])
