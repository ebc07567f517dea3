"""What ranks stand for. The coder proper is lossless, so all loss happens here.

A rank is the sample itself, or the number of its level, or the number of its dithered cell.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfgnn.codec.live.prediction import DITHER_BITS

_STEPS = 1 << DITHER_BITS


@dataclass(frozen=True, eq=False)
class Ranking:
    """What the ranks stand for. With neither `levels` nor `widths`, they are the samples."""

    bits: int
    levels: np.ndarray | None = None
    """uint16: the value of each rank."""
    widths: np.ndarray | None = None
    """Of the cells that the dither slides, in sample values: one for each rank, and one more."""
    seed: int = 0

    @property
    def dithered(self) -> bool:
        """Whether a rank's value depends on its sample's dither."""
        return self.widths is not None

    @property
    def top(self) -> int:
        """The highest rank."""
        if self.widths is not None:
            return len(self.widths) - 2
        return (1 << self.bits if self.levels is None else len(self.levels)) - 1

    @property
    def fine(self) -> int:
        """How many of the dither's bits the planes have room for."""
        return min(16 - self.top.bit_length(), DITHER_BITS) if self.dithered else 0

    @cached_property
    def edges(self) -> np.ndarray:
        """Dithered cell `u = 16·rank + 15 − dither` spans `edges[u]` up to `edges[u + 16]`."""
        assert self.widths is not None
        sixteenths = np.append(0, np.cumsum(np.repeat(self.widths, _STEPS)))
        return (sixteenths - sixteenths[_STEPS - 1] + _STEPS - 1) >> DITHER_BITS

    @cached_property
    def values(self) -> np.ndarray | None:
        """uint16, by rank or by dithered cell."""
        if self.widths is None:
            return self.levels
        cell = np.arange(_STEPS * (self.top + 1))
        last, own, later = (
            self.edges[cell + _STEPS] - 1,
            self.widths[cell >> 4],
            self.widths[(cell >> 4) + 1],
        )
        # Where cells widen, a value is more often in the low half of one than in the high half.
        bend = (later - own) * np.minimum(cell & 15, 16 - (cell & 15))
        middles = (self.edges[cell] + last + (cell & 1) >> 1) - (
            2 * bend + 3 * (7 * cell & 15) + 1
        ) // 48
        middles = np.maximum(middles, last - (later >> 1))
        return middles.clip(0, (1 << self.bits) - 1).astype(np.uint16)
