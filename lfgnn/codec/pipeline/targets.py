"""Finds the quantiser step that meets a `psnr=` or `bps=` target, in few trial encodes."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

PSNR_TOLERANCE = 0.1
BPS_TOLERANCE = 0.02
_MARGIN = 0.9
"""The share of the tolerance within which the search stops."""
_MAX_TRIALS = 12
_REFIT_OCTAVES = math.log2(1.5)
"""A search may move the step this far before the engine is fitted to the new one."""
_DB_PER_OCTAVE = 20 * math.log10(2)


class Measured(Protocol):
    """What a stream came to."""

    @property
    def psnr(self) -> float:
        """Return the PSNR in dB, at peak `2**bits − 1`."""

    @property
    def bps(self) -> float:
        """Return the bits a sample of the whole stream."""

    @property
    def max_error(self) -> int:
        """Return the largest error of a sample."""


Result = TypeVar("Result", bound=Measured)


@dataclass(frozen=True)
class Target:
    """A `psnr` or a `bps` to meet on samples of `bits` bits."""

    key: str
    value: float
    bits: int

    def miss(self, trial: Measured) -> float:
        """Return how far the trial is above the target, in tolerances."""
        if self.key == "psnr":
            return (trial.psnr - self.value) / PSNR_TOLERANCE
        return (trial.bps / self.value - 1) / BPS_TOLERANCE

    def is_kept(self, trial: Measured) -> bool:
        """Tell whether the trial is as good, or as small, as was asked."""
        return self.miss(trial) >= -1 if self.key == "psnr" else self.miss(trial) <= 1

    def warn_if_missed(self, result: Measured, lossless: bool) -> None:
        """Say what a stream has, if that is not what was asked for."""
        if abs(self.miss(result)) > 1:
            reached = f"{result.psnr:.2f} dB" if self.key == "psnr" else f"{result.bps:.4g} bps"
            has = f"is lossless, at {result.bps:.4g} bps" if lossless else f"has {reached}"
            logging.getLogger(__name__).warning(
                "no step gives %s=%s on this frame; the stream %s", self.key, self.value, has
            )

    def of_next(self, samples: int, before: int, size: int, squared: float) -> "Target":
        """Return the target for the next `samples`, after `before` took `size` and that error.

        It brings the whole back to this target, but strays from it by a factor of 2 at most.
        """
        peak = (2**self.bits - 1) ** 2
        each = self.value if self.key == "bps" else peak / 10 ** (self.value / 10)
        left = each * (before + samples) - (8 * size if self.key == "bps" else squared)
        each = _clip(left / samples, each / 2, each * 2)
        return replace(self, value=each if self.key == "bps" else 10 * math.log10(peak / each))

    def search(
        self,
        encode: Callable[[float | None, bool], Result],
        finest: float,
        start: float | None = None,
        fitting: bool = False,
    ) -> Result:
        """Return the trial nearest to the target, among those that keep it if there are any.

        `encode(step, refit)` makes a trial, which is lossless without a step. The search is the
        secant method on the step's logarithm, held inside the known bracket. It refits once at
        most, as the fit is the slow part. `fitting` says that a refit changes the engine's curve.
        """
        low, high = math.log2(finest), self.bits + 2.0
        octave = _clip(math.log2(start) if start else self._first_octave(), low, high)
        points, fits, best = dict[float, float](), list[float](), None
        for _ in range(_MAX_TRIALS):
            if refit := not fits or (len(fits) == 1 and abs(octave - fits[0]) > _REFIT_OCTAVES):
                fits.append(octave)
            trial = encode(2**octave, refit)
            if abs(self.miss(trial)) <= _MARGIN:
                return trial
            best = trial if best is None else min(best, trial, key=self._rank)
            if refit and fitting:
                points.clear()
            points[octave] = self._octaves_off(trial)
            octave = _clip(_next_octave(points), low, high)
            if any(abs(octave - tried) < 1e-3 for tried in points):
                break
        assert best is not None
        if self.miss(best) < -1 and (self.key == "psnr" or best.max_error <= 1):
            lossless = encode(None, True)  # No step is fine enough.
            return lossless if self.is_kept(lossless) else best
        return best

    def _rank(self, trial: Measured) -> tuple[bool, float]:
        return not self.is_kept(trial), abs(self.miss(trial))

    def _first_octave(self) -> float:
        if self.key == "psnr":  # A uniform quantiser's squared error is step² / 12.
            return math.log2((2**self.bits - 1) * math.sqrt(12)) - self.value / _DB_PER_OCTAVE
        return self.bits / 2 - _octaves(self.value)  # Lossless coding takes about half the bits.

    def _octaves_off(self, trial: Measured) -> float:
        """Return the octaves by which theory would coarsen the step."""
        if self.key == "psnr":
            return min((trial.psnr - self.value) / _DB_PER_OCTAVE, 4)
        return _octaves(trial.bps) - _octaves(self.value)


def _octaves(bps: float) -> float:
    """Return log₂(deviation / step) of a Gaussian source that costs `bps`."""
    return math.log2(2 ** (2 * min(bps, 64)) - 1) / 2


def _next_octave(points: dict[float, float]) -> float:
    """Guess the zero of a falling function, from its values so far, oldest first."""
    *earlier, (x, y) = points.items()
    slope = (y - earlier[-1][1]) / (x - earlier[-1][0]) if earlier else -1
    guess = x - y / _clip(slope, -8, -0.05)
    low = max((octave for octave, off in points.items() if off > 0), default=-math.inf)
    high = min((octave for octave, off in points.items() if off < 0), default=math.inf)
    if low < guess < high or math.isinf(high - low):
        return _clip(guess, x - 4, x + 4)
    return (low + high) / 2


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
