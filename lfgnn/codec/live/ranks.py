"""The coder proper is lossless, so all loss lies in what the ranks stand for.

A rank is the sample itself, or the number of its level, or the number of its dithered bin.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfgnn.codec.live.prediction import DITHER_BITS

_STEPS = 1 << DITHER_BITS


@dataclass(frozen=True, eq=False)
class Ranking:
    """It says what ranks stand for. With neither `levels` nor `widths`, they are the samples."""

    bits: int
    levels: np.ndarray | None = None
    """It holds the value of each rank: uint16."""
    widths: np.ndarray | None = None
    """The dither slides bins of these widths, in sample values: one for each rank, and one more."""
    seed: int = 0

    @property
    def dithered(self) -> bool:
        """Say whether a rank's value depends on its sample's dither."""
        return self.widths is not None

    @property
    def top(self) -> int:
        """Return the highest rank."""
        if self.widths is not None:
            return len(self.widths) - 2
        return (1 << self.bits if self.levels is None else len(self.levels)) - 1

    @property
    def fine(self) -> int:
        """Return how many of the dither's bits the planes have room for."""
        return min(16 - self.top.bit_length(), DITHER_BITS) if self.dithered else 0

    @cached_property
    def edges(self) -> np.ndarray:
        """Dithered bin `u = 16·rank + 15 − dither` spans `edges[u]` up to `edges[u + 16]`."""
        assert self.widths is not None
        sixteenths = np.append(0, np.cumsum(np.repeat(self.widths, _STEPS)))
        return (sixteenths - sixteenths[_STEPS - 1] + _STEPS - 1) >> DITHER_BITS

    @cached_property
    def values(self) -> np.ndarray | None:
        """Return the uint16 value of each rank or dithered bin."""
        if self.widths is None:
            return self.levels
        number = np.arange(_STEPS * (self.top + 1))
        last = self.edges[number + _STEPS] - 1
        own, later = self.widths[number >> 4], self.widths[(number >> 4) + 1]
        # Where bins widen, a value is more often in the low half of one than in the high half.
        bend = (later - own) * np.minimum(number & 15, 16 - (number & 15))
        middles = self.edges[number] + last + (number & 1) >> 1
        middles -= (2 * bend + 3 * (7 * number & 15) + 1) // 48
        middles = np.maximum(middles, last - (later >> 1))
        return middles.clip(0, (1 << self.bits) - 1).astype(np.uint16)
