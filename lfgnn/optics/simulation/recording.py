"""Simulated recordings, whose pages are made on demand and in any order."""

import numpy as np

from lfgnn.errors import UsageError
from lfgnn.io.frame import Frame
from lfgnn.io.stack import Stack
from lfgnn.optics.simulation.design import Design
from lfgnn.optics.simulation.instrument import WHITE_LEVEL, generator, set_up
from lfgnn.optics.simulation.specimens import Specimen

MAX_FRAMES = 1 << 24
_PAGE, _FLASH, _WHITE, _DARK = 20, 21, 22, 23
"""Each of these has random numbers of its own."""
_FLASH_CHANCE, _FADING, _MEMORY = 0.04, 0.85, 48
"""A cell flashes on that share of the pages, and keeps that much of its glow from page to page.
After `_MEMORY` pages nothing is left of it."""


class Recording:
    """`frames` pages of one scene, each with fresh noise over the sensor's fixed pattern.

    A flash adds `flash` times its own brightness to a specimen's bead or cell, and then fades.
    The scene moves `drift` lenslets to the right on each page.
    """

    def __init__(
        self,
        seed: int = 0,
        design: Design | None = None,
        frames: int = 16,
        flash: float = 1.0,
        drift: float = 0.0,
    ) -> None:
        if not 1 <= frames <= MAX_FRAMES:
            raise UsageError(f"frames must be 1 to {MAX_FRAMES:,}")
        if not (0 <= flash <= 1000 and abs(drift) <= 1000):
            raise UsageError("flash must be 0 to 1000, and drift -1000 to 1000")
        self.design, self.frames = design or Design.microscope(), frames
        self._seed, self._flash, self._drift = seed, flash, drift
        rng = generator(seed)
        self._instrument, self._scene = set_up(rng, seed, self.design)
        self.grid = self._instrument.grid
        self._bands = [self._instrument.band(rng, rows) for rows in self._instrument.row_ranges()]
        self._still: list[np.ndarray] | None = None

    def page(self, number: int) -> np.ndarray:
        """Return the samples of a page, counted from 0: `[height, width]`."""
        return self._expose(self._signals(number), _PAGE, number).samples

    def true_page(self, number: int) -> np.ndarray:
        """Return the mean of a page's samples, fixed pattern included, before they are clipped."""
        return np.concatenate(
            list(map(self._instrument.levels, self._bands, self._signals(number)))
        )

    def true_noise(self, number: int) -> np.ndarray:
        """Return the standard deviation of a page's samples before they are rounded, in levels."""
        spreads = map(self._instrument.spread, self._bands, self._signals(number))
        return np.concatenate(list(spreads)) * (self.design.top - self.design.black_level)

    def white(self) -> Frame:
        """Return a frame of an even field of light."""
        return self._expose([WHITE_LEVEL * band.response for band in self._bands], _WHITE)

    def dark(self) -> Frame:
        """Return a frame with no light."""
        return self._expose([0 * band.response for band in self._bands], _DARK)

    def stack(self) -> Stack:
        """Return the pages, made when they are read. `.frame()` of it holds them all."""
        design = self.design
        return Stack(
            shape=(self.frames, *design.shape),
            dtype=np.dtype(self._instrument.dtype).name,
            bits=design.bits,
            read=lambda start, stop: np.stack([self.page(n) for n in range(start, stop)]),
            bayer=design.bayer,
            camera=self._instrument.camera,
        )

    def _expose(self, signals: list[np.ndarray], *stream: int) -> Frame:
        rng, instrument = np.random.default_rng([self._seed, *stream]), self._instrument
        pairs = zip(self._bands, signals, strict=True)
        return instrument.frame([instrument.read_out(rng, *pair) for pair in pairs])

    def _signals(self, number: int) -> list[np.ndarray]:
        if not 0 <= number < self.frames:
            raise IndexError(f"there is no page {number} among {self.frames}")
        if self._still is not None:
            return self._still
        scene, shift = self._scene, self._drift * number * self.design.pitch
        if self._flash and isinstance(scene, Specimen):
            scene = scene.lit(self._glow(number, scene.bodies.owners.max() + 1))
        signals = [self._instrument.signal(band, scene, shift) for band in self._bands]
        if scene is self._scene and not self._drift:
            self._still = signals
        return signals

    def _glow(self, number: int, cells: int) -> np.ndarray:
        """Return how bright each cell is on a page, where 1 is at rest."""
        glow = np.zeros(cells)
        for time in range(number, number + _MEMORY):
            draws = np.random.default_rng([self._seed, _FLASH, time]).random(cells)
            glow = _FADING * glow + (draws < _FLASH_CHANCE)
        return 1 + self._flash * glow
