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
_DB_PER_OCTAVE = 20 * math.log10(2)


class Measured(Protocol):
    """What a stream came to."""

    @property
    def psnr(self) -> float:
        """In dB at peak `2**bits − 1`."""

    @property
    def bps(self) -> float:
        """Of the whole stream."""


class Trial(Measured, Protocol):
    """What one encode of a search came to."""

    @property
    def refitted(self) -> bool:
        """Whether the model was fitted anew, which puts earlier trials on another curve."""


Result = TypeVar("Result", bound=Trial)


@dataclass(frozen=True)
class Target:
    """A `psnr` or a `bps` to meet on samples of `bits` bits."""

    key: str
    value: float
    bits: int

    def miss(self, trial: Measured) -> float:
        """How far the trial is above the target, in tolerances."""
        if self.key == "psnr":
            return (trial.psnr - self.value) / PSNR_TOLERANCE
        return (trial.bps / self.value - 1) / BPS_TOLERANCE

    def is_kept(self, trial: Measured) -> bool:
        """Whether the trial is as good, or as small, as was asked."""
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
        """The target for the next `samples`, after `before` took `size` bytes and that error.

        It brings the whole back to this target, but strays from it by a factor of 2 at most.
        """
        peak = (2**self.bits - 1) ** 2
        each = self.value if self.key == "bps" else peak / 10 ** (self.value / 10)
        left = each * (before + samples) - (8 * size if self.key == "bps" else squared)
        each = _clip(left / samples, each / 2, each * 2)
        return replace(self, value=each if self.key == "bps" else 10 * math.log10(peak / each))

    def search(
        self, encode: Callable[[float], Result], finest: float, start: float | None = None
    ) -> Result:
        """The trial nearest to the target, among those that keep it if there are any.

        It is the secant method on the step's logarithm, held inside the known bracket.
        """
        ends = math.log2(finest), self.bits + 2.0
        first = math.log2(start) if start else self._first_octave()
        octave, points, best = _clip(first, *ends), dict[float, float](), None
        for _ in range(_MAX_TRIALS):
            trial = encode(2**octave)
            best = trial if best is None else min(best, trial, key=self._rank)
            if abs(self.miss(trial)) <= _MARGIN:
                return trial
            if trial.refitted:
                points.clear()
            points[octave] = self._octaves_off(trial)
            octave = _clip(_next_octave(points), *ends)
            if any(abs(octave - tried) < 1e-3 for tried in points):
                break
        assert best is not None
        return best

    def _rank(self, trial: Trial) -> tuple[bool, float]:
        return not self.is_kept(trial), abs(self.miss(trial))

    def _first_octave(self) -> float:
        if self.key == "psnr":  # A uniform quantiser's squared error is step² / 12.
            return math.log2((2**self.bits - 1) * math.sqrt(12)) - self.value / _DB_PER_OCTAVE
        return self.bits / 2 - _octaves(self.value)  # Lossless coding takes about half the bits.

    def _octaves_off(self, trial: Trial) -> float:
        """By how many octaves theory would coarsen the step."""
        if self.key == "psnr":
            return min((trial.psnr - self.value) / _DB_PER_OCTAVE, 4)
        return _octaves(trial.bps) - _octaves(self.value)


def _octaves(bps: float) -> float:
    """log₂(deviation / step) of a source that costs `bps`, by the Gaussian channel's formula."""
    return math.log2(2 ** (2 * min(bps, 64)) - 1) / 2


def _next_octave(points: dict[float, float]) -> float:
    """The next guess at the zero of a falling function, from its values so far, oldest first."""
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
