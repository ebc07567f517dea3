"""What a chunk says about each plane before its values: its filters, and its level.

A plane's mean has two parts. The trend is a weighted sum of `terms`. What the trend leaves is
alike under neighbouring lenslets, so a few taps predict that from the sites before. Weights and
taps are coded as counts, which change those of an earlier plane or start from zero.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.layered.numbers import COUNT_TALLIES, code_count, code_flag, new_tallies
from lfgnn.codec.layered.stack import Stack
from lfgnn.codec.layered.terms import TERMS, VOID, WEIGHT_BITS, measure_terms, sum_terms
from lfgnn.codec.lifting.rangecoder import Channel
from lfgnn.support.jit import kernel

TAP_SITES = ((0, -1), (0, -2), (-1, -1), (-1, 0), (-1, 1), (-2, 0))
TAPS = len(TAP_SITES)
TAP_BITS = 5
LARGEST_TAP = 2 << TAP_BITS
LARGEST_WEIGHT = (1 << 31) - 1
HIGHEST_LEVEL = 76
FINEST_GRAIN, COARSEST_GRAIN = -6, 16

AFRESH, FROM_LEFT, FROM_ABOVE = range(3)
"""Where weights or taps start from."""

LEVEL, GRAIN, WEIGHTS_FROM, TAPS_FROM, FIRST_TAP = range(5)
FIRST_WEIGHT = FIRST_TAP + TAPS
RECIPE = FIRST_WEIGHT + TERMS
"""A recipe is int64 `[RECIPE]`: all the numbers that are coded for one plane. Level 0 says that
every value equals its mean. One count of a weight changes the trend by about `2**grain` units."""

_OF_LEVEL, _OF_GRAIN, _OF_TAPS, _OF_WEIGHTS, _OF_FIRST_WEIGHTS = range(5)


class Filter(NamedTuple):
    """What the loop over a plane needs besides the trend."""

    taps: np.ndarray
    """int64 `[TAPS]`, with `TAP_BITS` fractional bits."""
    magnitude: int
    """About the mean magnitude of the plane's errors, in units, or 0 if it has none."""


def magnitude_of(level: int) -> int:
    """About `2**(level / 4 + 2)`, or 0 for level 0."""
    return (16, 19, 23, 27)[level & 3] << (level >> 2) >> 2 if level else 0


class Filters:
    """The filters of one chunk's planes, in order."""

    def __init__(self, stack: Stack, terms: np.ndarray) -> None:
        self._stack, self._terms = stack, terms
        self._weights = np.zeros((len(terms) + 1, TERMS), np.int64)
        self._taps = np.zeros((len(terms) + 1, TAPS), np.int64)
        self._levels = np.zeros(len(terms) + 1, np.int64)
        self._tallies = new_tallies(RECIPE + 5), new_tallies(5, COUNT_TALLIES)
        self._finesse = np.zeros(1, np.int64)
        self._scratch = np.zeros((1, *stack.trend.shape), np.int32)

    def _sources(self, plane: int) -> list[int]:
        """The planes that AFRESH, FROM_LEFT and FROM_ABOVE name. Plane −1 is all zeros."""
        width = self._stack.width
        return [-1, plane - 1 if plane % width else -1, max(plane - width, -1)]

    def starts(self, plane: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights `[3, TERMS]` and the taps `[3, TAPS]` that `plane` can start from."""
        return self._weights[self._sources(plane)], self._taps[self._sources(plane)]

    def expected_level(self, plane: int) -> int:
        """The level from which that of `plane` is counted."""
        known = [int(self._levels[other]) for other in self._sources(plane) if other >= 0]
        return sum(known) // max(len(known), 1)

    def code(self, channel: Channel, plane: int, recipe: np.ndarray) -> None:
        """Write a plane's recipe, or read it into `recipe`, which must then be zeros."""
        live, expected = self._terms[plane, :, 0] != VOID, self.expected_level(plane)
        state = *self._tallies, self._finesse
        _code_recipe(channel.coder, channel.data, state, live, expected, plane == 0, recipe)

    def read(self, channel: Channel, plane: int) -> Filter:
        """Read a plane's recipe, and set the stack's trend."""
        recipe = np.zeros(RECIPE, np.int64)
        self.code(channel, plane, recipe)
        changed = np.flatnonzero(recipe[FIRST_WEIGHT:])
        sizes = np.ones(len(changed), np.int64)
        if len(changed):
            measure_terms(self._stack, self._terms[plane, changed], self._scratch, sizes)
        self.set_trend(plane, recipe, sizes, changed)
        return self.filter(plane, recipe)

    def set_trend(
        self, plane: int, recipe: np.ndarray, sizes: np.ndarray, measured: np.ndarray
    ) -> None:
        """Work out a plane's weights, and from them the stack's trend.

        `sizes` are those of the terms `measured`, which include all that have a count.
        """
        terms, weights = self._terms[plane], self._weights[plane]
        weights[:] = self._weights[self._sources(plane)[recipe[WEIGHTS_FROM]]]
        counts = recipe[FIRST_WEIGHT:][measured]
        weights[measured] += (counts << (recipe[GRAIN] + WEIGHT_BITS)) // sizes
        weights[:] = np.minimum(np.maximum(weights, -LARGEST_WEIGHT), LARGEST_WEIGHT)
        used = (weights != 0) & (terms[:, 0] != VOID)
        sum_terms(self._stack, terms[used], weights[used])

    def filter(self, plane: int, recipe: np.ndarray) -> Filter:
        """Work out a plane's taps and magnitude."""
        taps = self._taps[self._sources(plane)[recipe[TAPS_FROM]]] + recipe[FIRST_TAP:FIRST_WEIGHT]
        self._taps[plane] = np.minimum(np.maximum(taps, -LARGEST_TAP), LARGEST_TAP)
        self._levels[plane] = recipe[LEVEL]
        return Filter(self._taps[plane], magnitude_of(int(recipe[LEVEL])))


@kernel
def _code_recipe(
    coders: np.ndarray,
    data: np.ndarray,
    state: tuple[np.ndarray, np.ndarray, np.ndarray],
    live: np.ndarray,
    expected_level: int,
    first: bool,
    recipe: np.ndarray,
) -> None:
    """`state` is a tally for each number and five more, those of lengths, and the last finesse."""
    coder, (flags, lengths, finesse) = coders[0], state
    change = recipe[LEVEL] - expected_level
    change = code_count(coder, data, flags[LEVEL], lengths[_OF_LEVEL], change)
    recipe[LEVEL] = min(max(expected_level + change, 0), HIGHEST_LEVEL)
    for part in range(2):
        source = recipe[WEIGHTS_FROM + part]
        if code_flag(coder, data, flags[WEIGHTS_FROM + part], source != AFRESH):
            above = code_flag(coder, data, flags[RECIPE + part], source == FROM_ABOVE)
            recipe[WEIGHTS_FROM + part] = FROM_LEFT + above
    if code_flag(coder, data, flags[RECIPE + 2], recipe[FIRST_TAP:FIRST_WEIGHT].any()):
        for at in range(FIRST_TAP, FIRST_WEIGHT):
            recipe[at] = code_count(coder, data, flags[at], lengths[_OF_TAPS], recipe[at])
    if code_flag(coder, data, flags[RECIPE + 3], recipe[FIRST_WEIGHT:].any()):
        expected = (recipe[LEVEL] >> 2) - finesse[0]
        change = code_count(coder, data, flags[GRAIN], lengths[_OF_GRAIN], recipe[GRAIN] - expected)
        recipe[GRAIN] = min(max(expected + change, FINEST_GRAIN), COARSEST_GRAIN)
        finesse[0] = (recipe[LEVEL] >> 2) - recipe[GRAIN]
        own = lengths[_OF_FIRST_WEIGHTS if first else _OF_WEIGHTS]
        for at in range(FIRST_WEIGHT, RECIPE):
            if live[at - FIRST_WEIGHT]:
                nonzero = flags[RECIPE + 4 if first else at]
                recipe[at] = code_count(coder, data, nonzero, own, recipe[at])
