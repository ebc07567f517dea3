"""Fits each plane's recipe just before it is coded, when all its terms are known exactly.

The model is a regression whose errors are alike from lenslet to lenslet. A rough fit of the weights
gives the taps and each site's deviation. Behind those the weights are chosen, and then the taps.
"""

import math

import numpy as np

from lfgnn.codec.sectors import filters
from lfgnn.codec.sectors.filters import (
    RECIPE,
    TAP_BITS,
    TAPS,
    Filters,
    expected_level,
    follow_recipe,
)
from lfgnn.codec.sectors.fit.moments import (
    BATCH,
    keep_present,
    shift_rests,
    sum_products,
    weigh_sites,
)
from lfgnn.codec.sectors.fit.selection import choose
from lfgnn.codec.sectors.stack import RUNNING, STEP, Stack, inside
from lfgnn.codec.sectors.terms import TERMS, VOID, WEIGHT_BITS, measure_terms
from lfgnn.support.jit import kernel

_NOISE = 0.2 * STEP**2
"""The variance by which a lossy rest, as the decoder knows it, is off."""
_LEAST_LOSSY, _LEAST_LOSSLESS = 0.6 * STEP, 0.3 * STEP
"""Deviations below which a smaller error saves no more bits."""
_SILENT, _BITS_A_STEP_BEYOND = 1.5 * STEP, 11
"""A lossy rest is worth an index from this size on, and so many bits for each step more."""
_BITS_A_PLANE, _BITS_A_ZERO = 8, 0.004
_ROUGH_SITES = 1000
_TAP_RIDGE = 30 * np.eye(TAPS)
_NO_TAPS, _AS_IT_IS = np.zeros(0), np.ones(1)


class PlaneFitter:
    """Chooses the recipes of one chunk."""

    def __init__(self, stack: Stack, known: Filters, lossless: bool) -> None:
        self._stack, self._filters, self._lossless = stack, known, lossless
        picture = stack.trend.shape
        self._pictures = np.zeros((TERMS + 1, *picture), np.int32)
        self._shifted = np.zeros((TAPS + 1, *picture), np.int32)
        self._mask = np.zeros(picture, np.int32)
        self._errors, self._trust = np.zeros((2, *picture))
        self._batch = np.zeros((TERMS + 2, BATCH))
        self._taps = np.zeros(TAPS)

    def recipe(self, plane: int, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A recipe for the next plane's values `true [rows, columns]`, and those less its trend."""
        stack, known, recipe = self._stack, self._filters, np.zeros(RECIPE, np.int64)
        present, live = stack.present[plane], np.flatnonzero(known.terms[plane, :, 0] != VOID)
        sizes, pictures = np.ones(len(live) + 1, np.int64), self._pictures[: len(live) + 1]
        measure_terms(stack, known.terms[plane, live], pictures, sizes)
        inside(stack, pictures)[-1], inside(stack, self._mask)[:] = true, present
        keep_present(stack, self._mask, pictures)
        self._fit_roughly(pictures)

        starts = [filters.source_plane.py_func(stack.width, plane, start) for start in range(3)]
        weights, taps = known.weights[starts][:, live], known.taps[starts]
        moments = self._moments(pictures, self._taps) / (sizes * sizes[:, None].astype(float))
        choice = choose(moments, weights * (sizes[:-1] / (1 << WEIGHT_BITS)))
        recipe[filters.WEIGHTS_FROM], recipe[filters.GRAIN] = choice.start, choice.grain
        recipe[filters.FIRST_WEIGHT + live] = choice.counts
        _set_trend(stack, known, plane, recipe)

        pictures[-1] -= stack.trend * self._mask
        shift_rests(stack, pictures[-1:], _AS_IT_IS, self._shifted)
        if self._needs_indices(pictures[-1], present.size):
            choice = choose(self._tap_moments(), taps / (1 << TAP_BITS), -TAP_BITS)
            recipe[filters.TAPS_FROM] = choice.start
            recipe[filters.FIRST_TAP : filters.FIRST_WEIGHT] = choice.counts
            self._taps = (taps[choice.start] + choice.counts) / (1 << TAP_BITS)
            expected = _expected_level(known.levels, stack.width, plane)
            recipe[filters.LEVEL] = self._level(int(present.sum()), expected)
        return recipe, inside(stack, pictures)[-1]

    def _needs_indices(self, rests: np.ndarray, sites: int) -> bool:
        """Whether the trend alone is not exact, or leaves errors that are worth their bits."""
        if self._lossless:
            return bool(np.abs(rests).max() >= STEP // 2)
        beyond = np.maximum(np.abs(rests) - _SILENT, 0).sum() / STEP
        return bool(_BITS_A_STEP_BEYOND * beyond > _BITS_A_PLANE + _BITS_A_ZERO * sites)

    def _fit_roughly(self, pictures: np.ndarray) -> None:
        """Set the taps and the trust, from a fit of all terms to some of the sites."""
        stack = self._stack
        np.divide(self._mask, stack.magnitudes[RUNNING] + 256, out=self._trust)
        moments = self._moments(pictures, self._taps, stack.present[0].size // _ROUGH_SITES | 1)
        ridge = np.diag(1e-9 + 1e-7 * moments.diagonal()[:-1])
        weights = np.linalg.solve(moments[:-1, :-1] + ridge, moments[-1, :-1])
        shift_rests(stack, pictures, np.append(-weights, 1), self._shifted)
        self._weigh()
        moments = self._tap_moments()
        self._taps = np.linalg.solve(moments[:-1, :-1] + _TAP_RIDGE, moments[-1, :-1])
        self._weigh()

    def _weigh(self) -> float:
        least, rests = _LEAST_LOSSLESS if self._lossless else _LEAST_LOSSY, self._shifted[TAPS:]
        state = self._errors, self._trust
        return float(weigh_sites(self._stack, rests, self._mask, self._taps, least, *state))

    def _moments(self, pictures: np.ndarray, taps: np.ndarray, stride: int = 1) -> np.ndarray:
        moments = np.zeros((len(pictures), len(pictures)))
        sum_products(self._stack, pictures, taps, self._trust, stride, self._batch, moments)
        return moments

    def _tap_moments(self) -> np.ndarray:
        moments = self._moments(self._shifted, _NO_TAPS)
        if not self._lossless:
            moments.flat[: -1 : TAPS + 2] += _NOISE * np.square(self._trust).sum()
        return moments

    def _level(self, count: int, expected: int) -> int:
        """The level of the errors, or `expected`, which costs less, if that is nearly as good."""
        level = 4 * math.log2(self._weigh() / count + 1e-9) - 8
        level = expected if abs(level - expected) < 0.5 + 8 / math.sqrt(count) else round(level)
        return min(max(level, 1), filters.HIGHEST_LEVEL)


@kernel
def _set_trend(stack: Stack, known: Filters, plane: int, recipe: np.ndarray) -> None:
    follow_recipe(stack, known, plane, recipe)


@kernel
def _expected_level(levels: np.ndarray, width: int, plane: int) -> int:
    return expected_level(levels, width, plane)
