"""The quality that a user asks for becomes a quantiser, and a limit on each error."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.archive.header import BAND_SHIFT, BANDS, GRADE_SHIFT, GRADES, Quantiser
from lfgnn.codec.core.levels import root_table
from lfgnn.codec.engine import Options
from lfgnn.codec.fit.noise import Noise
from lfgnn.errors import UsageError

_WIDEST = 65535
_LARGEST_OFFSET = 0.35
_CLEARANCE = 2.5
"""A sample's dithered bin must be whole within this many deviations of its prediction."""


def check_quality(**settings: float | None) -> None:
    """Refuse settings that conflict, or that are no size."""
    given = {name: value for name, value in settings.items() if value is not None}
    if len(given) > 1:
        raise UsageError(f"{' and '.join(given)} both set the quality; give only one")
    for name, value in given.items():
        if not (math.isfinite(value) and value >= 0):
            raise UsageError(f"{name}={value} is out of range; give a number from 0 up")


def choose_quality(
    samples: np.ndarray, levels: np.ndarray, options: Options, noise: Noise | None
) -> "Quality":
    """Return the quality that `options` ask for, for a mosaic or a group with this `noise`."""
    if options.noise is not None and noise is not None:
        # Frames that are kept in separate files must not share their dither either.
        seed = zlib.crc32(samples.reshape(-1, *samples.shape[-2:])[0], options.first_page)
        return Quality.within_noise(levels, noise, options.noise, seed % ((1 << 31) - 1) + 1)
    if options.max_error:
        return Quality.bounded(levels, options.max_error)
    return Quality.stepped(levels, options.step or 1)


def levels_with_room(
    levels: np.ndarray, bits: int, options: Options, noise: Noise | None
) -> np.ndarray:
    """Extend `levels` at their usual gap as far as dithered bins reach and `bits` allow."""
    if not options.noise or noise is None or len(levels) < 2:
        return levels
    deviations = options.noise + _CLEARANCE
    gap, low, high = int(np.median(np.diff(levels))), int(levels[0]), int(levels[-1])
    down, up = np.minimum(deviations * noise.deviation(levels[[0, -1]]), _WIDEST).astype(int)
    below = np.arange(low - gap, max(low - down, 0) - 1, -gap)[::-1]
    above = np.arange(high + gap, min(high + up, (1 << bits) - 1) + 1, gap)
    return np.concatenate([below, levels, above]).astype(np.uint16)


@dataclass(frozen=True, eq=False)
class Quality:
    """It says how coarsely each rank may be coded."""

    levels: np.ndarray
    widths: np.ndarray
    """It holds the width of the bins around each rank, in ranks: at least 1."""
    limits: np.ndarray | None = None
    """It holds the largest error at each rank, in sample values, if there is one."""
    caution: np.ndarray | None = None
    """Where limits vary, a predicted rank respects the widths from this lower rank on."""
    room: np.ndarray | None = None
    """It holds, for each predicted rank, the widest bin that will seldom reach past the levels."""
    dither: int = 0
    """See `Quantiser.dither`."""

    @classmethod
    def stepped(cls, levels: np.ndarray, step: float) -> "Quality":
        """Aim at the least mean squared error for the size, with bins of about `step` values."""
        gaps = np.gradient(levels.astype(float)) if len(levels) > 1 else np.ones(1)
        return cls(levels, (step / gaps).clip(1, _WIDEST))

    @classmethod
    def bounded(cls, levels: np.ndarray, bound: float | np.ndarray) -> "Quality":
        """Allow no error above `bound`, which is one number or one for each level."""
        limits = np.broadcast_to(np.minimum(bound, _WIDEST), levels.shape).astype(np.int32)
        ranks = np.arange(len(levels))
        up = np.searchsorted(levels, levels + limits, "right") - 1 - ranks
        down = ranks - np.searchsorted(levels, levels - limits)
        # No error can lead past either end.
        up = np.where(ranks + up == ranks[-1], np.maximum(up, down), up)
        down = np.where(ranks == down, np.maximum(up, down), down)
        return cls(levels, np.minimum(2.0 * np.minimum(up, down) + 1, _WIDEST), limits)

    @classmethod
    def within_noise(
        cls, levels: np.ndarray, noise: Noise, deviations: float, dither: int
    ) -> "Quality":
        """Allow no error above so many standard deviations of the noise at the sample's level.

        The bins are dithered, so that errors average out. A bin that reaches past the first or
        the last level would not give that, so bins narrow where samples come near those.
        """
        deviation, ranks = noise.deviation(levels), np.arange(len(levels))
        bounded = cls.bounded(levels, deviations * deviation)
        # A sample may be this much darker than its prediction, and so have a tighter limit.
        darker = levels - 3 * deviation - 0.05 * np.maximum(levels - noise.knee, 0)
        below = np.searchsorted(levels, levels - _CLEARANCE * deviation)
        above = ranks[-1] + 1 - np.searchsorted(levels, levels + _CLEARANCE * deviation, "right")
        room = 2.0 * np.minimum(below, above) + 1
        caution = np.searchsorted(levels, darker)
        return cls(levels, bounded.widths, bounded.limits, caution, room, dither)

    @property
    def lossless(self) -> bool:
        """Say whether every bin is one rank."""
        return bool(self.widths.max() == 1)

    @property
    def usual_width(self) -> float:
        """Return the width of most bins."""
        return float(np.median(self.widths))

    @property
    def refinable(self) -> bool:
        """Say whether decoded samples may leave the middle of their bins, and have room to."""
        return self.limits is None and self.usual_width > 1.5

    @property
    def unit(self) -> int:
        """See `Refiner.unit`."""
        return round(16 * self.usual_width)

    def quantiser(self, black: int) -> Quantiser:
        """Return the quantiser for a predictor whose roots start at rank `black`."""
        if self.lossless:
            return Quantiser.lossless()
        count = len(self.widths)
        starts = np.searchsorted(root_table(count, black), np.arange(BANDS + 1) << BAND_SHIFT)
        firsts = np.minimum(starts[:-1], count - 1)
        lasts = np.maximum(starts[1:], firsts + 1)
        # The first band also has all ranks below black, but hardly any prediction lies there.
        bands = zip(np.clip(black, firsts, lasts - 1), lasts, strict=True)
        room = [_WIDEST if self.room is None else self.room[a:b].min() for a, b in bands]
        firsts = firsts if self.caution is None else self.caution[firsts]
        summary = np.mean if self.limits is None else np.min
        widths = np.array([summary(self.widths[a:b]) for a, b in zip(firsts, lasts, strict=True)])
        widths = np.minimum(widths, room)
        scales = 2 ** ((np.arange(GRADES) + 0.5) * (1 << GRADE_SHIFT) / 16) / 256
        # Where a bin is wide against the scale, its samples crowd towards the mean: to first
        # order, by this share of its width. A bounded error needs the bin's middle.
        crowding = (self.usual_width / scales) ** 2 / 12 * (self.limits is None)
        offsets = _LARGEST_OFFSET * np.tanh(crowding / _LARGEST_OFFSET)
        weights = crowding / (1 + crowding) * 127 / 256
        parts = [np.rint(256 * part).astype(np.int32) for part in (widths, offsets, weights)]
        return Quantiser(parts[0], parts[1], parts[2], self.dither if parts[0].max() > 256 else 0)
