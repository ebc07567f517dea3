"""A plane's parameters are fitted just before it is coded, when all its terms are known.

The model is a regression whose errors are alike from lenslet to lenslet. A rough fit of the weights
gives the taps and each site's deviation. Behind those the weights are chosen, and then the taps.
"""

import math

import numpy as np

from lfgnn.codec.sectors import filters
from lfgnn.codec.sectors.filters import (
    PARAMETERS,
    TAP_BITS,
    TAPS,
    Filters,
    apply_parameters,
    expected_level,
)
from lfgnn.codec.sectors.fit.moments import (
    BATCH,
    keep_present,
    shift_residuals,
    sum_products,
    weigh_sites,
)
from lfgnn.codec.sectors.fit.selection import choose
from lfgnn.codec.sectors.stack import RUNNING, STEP, Stack, inside
from lfgnn.codec.sectors.terms import TERMS, VOID, WEIGHT_BITS, measure_terms
from lfgnn.support.jit import kernel

_NOISE = 0.2 * STEP**2
"""A lossy residual, as the decoder knows it, is off by this variance."""
_LEAST_LOSSY, _LEAST_LOSSLESS = 0.6 * STEP, 0.3 * STEP
"""Below these deviations a smaller error saves no more bits."""
_SILENT, _BITS_A_STEP_BEYOND = 1.5 * STEP, 11
"""A lossy residual is worth an index from this size on, and so many bits for each step more."""
_BITS_A_PLANE, _BITS_A_ZERO = 8, 0.004
_ROUGH_SITES = 1000
_TAP_RIDGE = 30 * np.eye(TAPS)
_NO_TAPS, _AS_IT_IS = np.zeros(0), np.ones(1)


class PlaneFitter:
    """It chooses the parameters of one chunk's planes."""

    def __init__(self, stack: Stack, known: Filters, lossless: bool) -> None:
        self._stack, self._filters, self._lossless = stack, known, lossless
        picture = stack.trend.shape
        self._pictures = np.zeros((TERMS + 1, *picture), np.int32)
        self._shifted = np.zeros((TAPS + 1, *picture), np.int32)
        self._mask = np.zeros(picture, np.int32)
        self._errors, self._weights = np.zeros((2, *picture))
        self._batch = np.zeros((TERMS + 2, BATCH))
        self._taps = np.zeros(TAPS)

    def fit(self, plane: int, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the next plane's parameters, and `true [rows, columns]` less its trend."""
        stack, known, parameters = self._stack, self._filters, np.zeros(PARAMETERS, np.int64)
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
        parameters[filters.WEIGHTS_FROM], parameters[filters.LOG_STEP] = (
            choice.start,
            choice.log_step,
        )
        parameters[filters.FIRST_WEIGHT + live] = choice.counts
        _set_trend(stack, known, plane, parameters)

        pictures[-1] -= stack.trend * self._mask
        shift_residuals(stack, pictures[-1:], _AS_IT_IS, self._shifted)
        if self._needs_indices(pictures[-1], present.size):
            choice = choose(self._tap_moments(), taps / (1 << TAP_BITS), -TAP_BITS)
            parameters[filters.TAPS_FROM] = choice.start
            parameters[filters.FIRST_TAP : filters.FIRST_WEIGHT] = choice.counts
            self._taps = (taps[choice.start] + choice.counts) / (1 << TAP_BITS)
            expected = _expected_level(known.levels, stack.width, plane)
            parameters[filters.LEVEL] = self._level(int(present.sum()), expected)
        return parameters, inside(stack, pictures)[-1]

    def _needs_indices(self, residuals: np.ndarray, sites: int) -> bool:
        """Say whether the trend alone is not exact, or leaves errors that are worth their bits."""
        if self._lossless:
            return bool(np.abs(residuals).max() >= STEP // 2)
        beyond = np.maximum(np.abs(residuals) - _SILENT, 0).sum() / STEP
        return bool(_BITS_A_STEP_BEYOND * beyond > _BITS_A_PLANE + _BITS_A_ZERO * sites)

    def _fit_roughly(self, pictures: np.ndarray) -> None:
        """Set the taps and the sites' weights, from a fit of all terms to some of the sites."""
        stack = self._stack
        np.divide(self._mask, stack.magnitudes[RUNNING] + 256, out=self._weights)
        moments = self._moments(pictures, self._taps, stack.present[0].size // _ROUGH_SITES | 1)
        ridge = np.diag(1e-9 + 1e-7 * moments.diagonal()[:-1])
        weights = np.linalg.solve(moments[:-1, :-1] + ridge, moments[-1, :-1])
        shift_residuals(stack, pictures, np.append(-weights, 1), self._shifted)
        self._weigh()
        moments = self._tap_moments()
        self._taps = np.linalg.solve(moments[:-1, :-1] + _TAP_RIDGE, moments[-1, :-1])
        self._weigh()

    def _weigh(self) -> float:
        stack, residuals = self._stack, self._shifted[TAPS:]
        least = _LEAST_LOSSLESS if self._lossless else _LEAST_LOSSY
        return float(
            weigh_sites(
                stack, residuals, self._mask, self._taps, least, self._errors, self._weights
            )
        )

    def _moments(self, pictures: np.ndarray, taps: np.ndarray, stride: int = 1) -> np.ndarray:
        moments = np.zeros((len(pictures), len(pictures)))
        sum_products(self._stack, pictures, taps, self._weights, stride, self._batch, moments)
        return moments

    def _tap_moments(self) -> np.ndarray:
        moments = self._moments(self._shifted, _NO_TAPS)
        if not self._lossless:
            moments.flat[: -1 : TAPS + 2] += _NOISE * np.square(self._weights).sum()
        return moments

    def _level(self, count: int, expected: int) -> int:
        """Return the errors' level, or `expected`, which costs less, if it is nearly as good."""
        level = 4 * math.log2(self._weigh() / count + 1e-9) - 8
        level = expected if abs(level - expected) < 0.5 + 8 / math.sqrt(count) else round(level)
        return min(max(level, 1), filters.HIGHEST_LEVEL)


@kernel
def _set_trend(stack: Stack, known: Filters, plane: int, parameters: np.ndarray) -> None:
    apply_parameters(stack, known, plane, parameters)


@kernel
def _expected_level(levels: np.ndarray, width: int, plane: int) -> int:
    return expected_level(levels, width, plane)
