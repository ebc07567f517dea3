"""From the quality that a user asks for to a quantiser, and to a limit on each error."""

import math
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.archive.fit.noise import Noise
from lfgnn.codec.archive.header import BAND_SHIFT, BANDS, GRADE_SHIFT, GRADES, Quantiser
from lfgnn.codec.archive.predictor.sample_levels import root_table
from lfgnn.errors import UsageError

_WIDEST = 65535
_STRONGEST_PULL = 0.35


def check_quality(**settings: float | None) -> None:
    """Refuse settings that conflict, or that are no size."""
    given = {name: value for name, value in settings.items() if value is not None}
    if len(given) > 1:
        raise UsageError(f"{' and '.join(given)} both set the quality; give only one")
    for name, value in given.items():
        if not (math.isfinite(value) and value >= 0):
            raise UsageError(f"{name}={value} is out of range; give a number from 0 up")


@dataclass(frozen=True, eq=False)
class Quality:
    """How coarsely each rank may be coded."""

    levels: np.ndarray
    widths: np.ndarray
    """The width of the cells around each rank, in ranks: at least 1."""
    limits: np.ndarray | None = None
    """The largest error at each rank, in sample values, if there is one."""
    caution: np.ndarray | None = None
    """Where limits vary: for each predicted rank, the lowest one whose width to respect."""

    @classmethod
    def stepped(cls, levels: np.ndarray, step: float) -> "Quality":
        """The least mean squared error for its size, at about `step` sample values a cell."""
        gaps = np.gradient(levels.astype(float)) if len(levels) > 1 else np.ones(1)
        return cls(levels, (step / gaps).clip(1, _WIDEST))

    @classmethod
    def bounded(cls, levels: np.ndarray, bound: float | np.ndarray) -> "Quality":
        """No error above `bound`, which is one number or one for each level."""
        limits = np.broadcast_to(np.minimum(bound, _WIDEST), levels.shape).astype(np.int32)
        ranks = np.arange(len(levels))
        up = np.searchsorted(levels, levels + limits, "right") - 1 - ranks
        down = ranks - np.searchsorted(levels, levels - limits)
        # No error can lead past either end.
        up = np.where(ranks + up == ranks[-1], np.maximum(up, down), up)
        down = np.where(ranks == down, np.maximum(up, down), down)
        return cls(levels, np.minimum(2.0 * np.minimum(up, down) + 1, _WIDEST), limits)

    @classmethod
    def within_noise(cls, levels: np.ndarray, noise: Noise, deviations: float) -> "Quality":
        """No error above so many standard deviations of the noise at the sample's own level."""
        deviation = noise.deviation(levels)
        bounded = cls.bounded(levels, deviations * deviation)
        # A sample may be this much darker than its prediction, and so have a tighter limit.
        darker = levels - 3 * deviation - 0.05 * np.maximum(levels - noise.knee, 0)
        return cls(levels, bounded.widths, bounded.limits, np.searchsorted(levels, darker))

    @property
    def lossless(self) -> bool:
        """Whether every cell is one rank."""
        return bool(self.widths.max() == 1)

    @property
    def usual_width(self) -> float:
        """The width of most cells."""
        return float(np.median(self.widths))

    @property
    def refinable(self) -> bool:
        """Whether decoded samples may leave the middle of their cells, and have room to."""
        return self.limits is None and self.usual_width > 1.5

    @property
    def unit(self) -> int:
        """See `Refiner.unit`."""
        return round(16 * self.usual_width)

    def quantiser(self, black: int) -> Quantiser:
        """The quantiser for a predictor whose roots start at rank `black`."""
        if self.lossless:
            return Quantiser.lossless()
        count = len(self.widths)
        starts = np.searchsorted(root_table(count, black), np.arange(BANDS + 1) << BAND_SHIFT)
        firsts = np.minimum(starts[:-1], count - 1)
        lasts = np.maximum(starts[1:], firsts + 1)
        firsts = firsts if self.caution is None else self.caution[firsts]
        summary = np.mean if self.limits is None else np.min
        widths = np.array([summary(self.widths[a:b]) for a, b in zip(firsts, lasts, strict=True)])
        scales = 2 ** ((np.arange(GRADES) + 0.5) * (1 << GRADE_SHIFT) / 16) / 256
        # Where a cell is wide against the scale, its samples crowd towards the mean: to first
        # order, by this share of its width. A bounded error needs the cell's middle.
        crowding = (self.usual_width / scales) ** 2 / 12 * (self.limits is None)
        pulls = _STRONGEST_PULL * np.tanh(crowding / _STRONGEST_PULL)
        weights = crowding / (1 + crowding) * 127 / 256
        return Quantiser(
            *(np.rint(256 * part).astype(np.int32) for part in (widths, pulls, weights))
        )
