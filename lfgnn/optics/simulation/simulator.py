"""A simulated plenoptic camera or microscope, whose true grid and true views are known."""

from dataclasses import dataclass

import numpy as np

from lfgnn.io.frame import Frame
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.simulation.design import Design
from lfgnn.optics.simulation.instrument import (
    LUMINANCE,
    WHITE_LEVEL,
    Instrument,
    LightField,
    generator,
    set_up,
)
from lfgnn.optics.simulation.specimens import SPECIMENS

__all__ = ["Capture", "Design", "simulate"]
_DARK = 13


@dataclass(frozen=True, eq=False)
class Capture:
    """A simulated picture, its white image, and the truth about both."""

    frame: Frame
    white: Frame
    grid: Grid
    scene: LightField
    dark: Frame | None = None
    """A microscope's frame with no light."""

    def true_view(self, down: float, right: float, points: np.ndarray | None = None) -> np.ndarray:
        """Return linear sRGB `[..., 3]`, or luminance `[..., 1]` for a mono sensor, at exposure 1.

        (down, right) is the offset from the lenslet centres in sensor pixels. `points` `[..., 2]`
        are the (x, y) to look through; by default a raster from (0, 0), a row pitch apart.
        """
        if points is None:
            ys, xs = (np.arange(0, side, self.grid.row_pitch) for side in self.frame.shape)
            points = np.stack(np.meshgrid(xs, ys), -1)
        offsets = np.broadcast_to([right, down], points.shape)
        light = self.scene.radiance(np.moveaxis(points, -1, 0), np.moveaxis(offsets, -1, 0))
        return light @ LUMINANCE[:, None] if self.frame.bayer == "none" else light


def simulate(seed: int = 0, design: Design | None = None) -> Capture:
    """Return the capture of a random scene. One seed and design always give the same."""
    rng = generator(seed)
    instrument, scene = set_up(rng, seed, design or Design())
    return expose(rng, instrument, scene)


def expose(rng: np.random.Generator, instrument: Instrument, scene: LightField) -> Capture:
    """Take a picture of `scene`, and a white image, with noise from `rng`."""
    design, dark_rng = instrument.design, np.random.default_rng([instrument.seed, _DARK])
    picture, white, dark = [], [], []
    for rows in instrument.row_ranges():
        band = instrument.band(rng, rows)
        picture.append(instrument.read_out(rng, band, instrument.signal(band, scene)))
        white.append(instrument.read_out(rng, band, WHITE_LEVEL * band.response))
        if design.scene in SPECIMENS:
            dark.append(instrument.read_out(dark_rng, band, 0.0))
    unlit = instrument.frame(dark) if dark else None
    return Capture(
        instrument.frame(picture), instrument.frame(white), instrument.grid, scene, unlit
    )
