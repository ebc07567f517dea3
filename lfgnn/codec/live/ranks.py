"""From samples to ranks and back. The coder proper is lossless, so all loss happens here.

A rank is the sample itself, or the number of its level, or the number of its dithered cell.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfgnn.codec.live.prediction import DITHER_BITS
from lfgnn.support.jit import kernel
from lfgnn.support.simd import convert, ramp, reinterpret, store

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
        """uint16, for `look_up_values`."""
        if self.widths is None:
            return self.levels
        cell = np.arange(_STEPS * (self.top + 1))
        middles = (self.edges[cell] + self.edges[cell + _STEPS] - 1 + (cell & 1)) >> 1
        return middles.clip(0, (1 << self.bits) - 1).astype(np.uint16)

    def fill_dither(self, dither: np.ndarray, page: int, tile: int) -> None:
        """Set a sheared page's dither, if there is any."""
        if self.dithered:
            _fill_dither(dither, ((self.seed + page) * 0x9E3779B1 + tile * 0x85EBCA77) % 2**32)


@kernel
def _fill_dither(dither: np.ndarray, key: int) -> None:
    """Each hash of 32 bits serves two neighbouring lanes."""
    for at in range(0, dither.size, 32):
        mixed = (convert(ramp(16), np.uint32) + (at >> 1)) * 0xC2B2AE3D ^ key
        mixed = (mixed ^ mixed >> 16) * 0x7FEB352D
        mixed = (mixed ^ mixed >> 15) * 0x846CA68B
        store(dither, at, reinterpret(mixed ^ mixed >> 16, np.uint16) >> (16 - DITHER_BITS))


@kernel
def look_up_ranks(page: np.ndarray, places: np.ndarray, dither: np.ndarray, dithered: bool) -> None:
    """Turn sheared samples into ranks. `places`, uint32 `[65536]`, are in 16ths of a rank."""
    flat, shifts = page.reshape(-1), dither.reshape(-1)
    for at in range(len(flat)):
        flat[at] = places[flat[at]] + (shifts[at] if dithered else np.uint16(0)) >> DITHER_BITS


@kernel
def look_up_values(
    page: np.ndarray, values: np.ndarray, dither: np.ndarray, dithered: bool
) -> None:
    """Turn sheared ranks into samples. Any rank is safe."""
    flat, shifts, last = page.reshape(-1), dither.reshape(-1), len(values) - 1
    for at in range(len(flat)):
        cell = np.int64(flat[at])
        if dithered:
            cell = (cell << DITHER_BITS) + (np.int64(shifts[at]) ^ _STEPS - 1)
        flat[at] = values[np.uint64(min(cell, last))]


@kernel
def mark_used(samples: np.ndarray, used: np.ndarray) -> None:
    """Set `used[value]`, uint8 `[65536]`, for each value among the flat `samples`."""
    for value in samples:
        used[value] = 1
