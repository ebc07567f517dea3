"""From a scene to samples: the lenslets, the colour filters and the sensor."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from lfgnn.errors import UsageError
from lfgnn.io.frame import Camera, Frame
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.offsets import sensor_offsets
from lfgnn.optics.simulation.design import Design
from lfgnn.optics.simulation.scenes import Scene, make_scene
from lfgnn.optics.simulation.specimens import SPECIMENS, Specimen, make_specimen
from lfgnn.optics.statistics import colour_map

LUMINANCE = np.array([0.2126, 0.7152, 0.0722], np.float32)
WHITE_LEVEL = 0.85
_COLOUR_MATRIX = np.array([[1.7, -0.55, -0.15], [-0.3, 1.55, -0.25], [-0.05, -0.55, 1.6]])
_BAND = 1 << 17
_BLEMISHES, _COLUMNS, _PIXELS = 10, 11, 12
"""Each of these has random numbers of its own, so that it does not change the rest of a seed."""


class LightField(Protocol):
    """What a camera can look at."""

    def radiance(self, lenslets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return linear sRGB `[..., 3]` for lenslets and offsets `[2, ...]`, in pixels."""


@dataclass(frozen=True, eq=False)
class Band:
    """Some rows of the sensor, and what is the same about them in every frame."""

    rows: range
    lenslets: np.ndarray
    """`[2, rows, width]`: the (x, y) of each sample's lenslet."""
    offsets: np.ndarray
    """`[2, rows, width]`: each sample less its lenslet's centre."""
    response: np.ndarray
    """`[rows, width]`: the signal that light of 1 gives, where a signal of 1 saturates."""
    leak: np.ndarray
    """`[rows, width]`: the signal of hot pixels."""
    pattern: np.ndarray | float
    """`[rows, width]`: each pixel's own offset, as a signal."""


@dataclass(frozen=True, eq=False)
class Instrument:
    """One camera of a design, with its own grid and flaws."""

    design: Design
    grid: Grid
    seed: int

    @property
    def dtype(self) -> type:
        """Return the type of its samples."""
        return np.uint8 if self.design.bits == 8 else np.uint16

    def row_ranges(self) -> list[range]:
        """Return the sensor, cut into pieces that fit the processor's cache."""
        height, width = self.design.shape
        step = max(_BAND // width, 1)
        return [range(height)[top : top + step] for top in range(0, height, step)]

    def band(self, rng: np.random.Generator, rows: range) -> Band:
        """Return these rows, with uneven gain and hot pixels drawn from `rng`."""
        design, width = self.design, self.design.shape[1]
        offsets = sensor_offsets(self.grid, rows, width)
        lenslets = np.stack(np.meshgrid(np.arange(width), rows)).astype(np.float32) - offsets
        response = _vignetting(design, lenslets, offsets)
        if design.blemish:
            response *= self._blemishes(lenslets, offsets)
        response *= 1 + 0.006 * design.noise * rng.standard_normal(response.shape, np.float32)
        if design.bayer != "none":
            response /= np.array(design.gains, np.float32)[colour_map(design.bayer, rows, width)]
        heat = 0.4 * min(design.exposure, 1) if design.scene in SPECIMENS else 0.4
        leak = (rng.random(response.shape, np.float32) < 2e-5 * design.noise) * np.float32(heat)
        return Band(rows, lenslets, offsets, response, leak, self._pattern(rows))

    def signal(self, band: Band, scene: LightField, shift: float = 0.0) -> np.ndarray:
        """Return what `scene`, moved `shift` pixels right, gives in a band: `[rows, width]`."""
        design = self.design
        lenslets = band.lenslets - np.array([shift, 0], np.float32)[:, None, None]
        light = scene.radiance(lenslets, band.offsets)
        if design.bayer != "none":
            colours = colour_map(design.bayer, band.rows, design.shape[1])
            filters = np.linalg.inv(_COLOUR_MATRIX).astype(np.float32).take(colours, 0)
            light = np.einsum("yxc,yxc->yx", light, filters)
        else:
            light = light[..., 0] if isinstance(scene, Specimen) else light @ LUMINANCE
        return design.exposure * light * band.response

    def levels(self, band: Band, signal: np.ndarray | float) -> np.ndarray:
        """Return the mean level of a signal, before rounding and clipping."""
        return self._level(signal + band.leak + band.pattern)

    def spread(self, band: Band, signal: np.ndarray | float) -> np.ndarray:
        """Return the standard deviation of a signal's shot and read noise, as a signal."""
        design = self.design
        shot = (signal + band.leak).clip(0) / design.full_well
        return design.noise * np.sqrt(shot + (design.read_noise / design.full_well) ** 2)

    def read_out(
        self, rng: np.random.Generator, band: Band, signal: np.ndarray | float
    ) -> np.ndarray:
        """Return the samples of a signal, with fresh noise."""
        noise = self.spread(band, signal) * rng.standard_normal(band.leak.shape, np.float32)
        levels, step = (
            self._level(signal + band.leak + noise + band.pattern),
            self.design.level_step,
        )
        if step > 1:
            levels = np.rint(levels / step).clip(0, self.design.top // step) * step
        return np.rint(levels).clip(0, self.design.top).astype(self.dtype)

    def frame(self, bands: list[np.ndarray]) -> Frame:
        """Return the frame of the samples of every band."""
        return Frame(np.concatenate(bands), self.design.bits, self.design.bayer, self.camera)

    @cached_property
    def camera(self) -> Camera:
        """Return what its files tell. A microscope's tell nothing, not even the offset.

        As in a real camera's metadata, the stated pitch is a little off and the centre wrong.
        """
        design, grid = self.design, self.grid
        if design.scene in SPECIMENS:
            return Camera()
        is_colour, (x, y) = design.bayer != "none", grid.centre
        stated = (grid.pitch * 1.0005, grid.row_pitch * 1.0005, grid.rotation, x + 3, y - 2)
        return Camera(
            black=design.black_level,
            saturation=design.top,
            gains=design.gains if is_colour else None,
            colour_matrix=tuple(_COLOUR_MATRIX.ravel().tolist()) if is_colour else None,
            serial=f"SIM{self.seed:08d}",
            model="simulated",
            zoom_step=0,
            focus_step=0,
            lenslets=stated if grid.tiling == "hex" else None,
        )

    def _level(self, signal: np.ndarray) -> np.ndarray:
        return self.design.black_level + signal * (self.design.top - self.design.black_level)

    def _pattern(self, rows: range) -> np.ndarray | float:
        """Each pixel has an offset of its own, and so has each column's amplifier."""
        design, width = self.design, self.design.shape[1]
        if not design.pattern:
            return 0.0
        columns = np.random.default_rng([self.seed, _COLUMNS]).standard_normal(width, np.float32)
        rng = np.random.default_rng([self.seed, _PIXELS, rows.start])
        pixels = rng.standard_normal((len(rows), width), np.float32)
        return design.pattern / design.full_well * (0.96 * pixels + 0.28 * columns)

    def _blemishes(self, lenslets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Draw a gain for each lenslet, times ripples across the aperture that all share."""
        rng = np.random.default_rng([self.seed, _BLEMISHES])
        places = self.grid.places(np.moveaxis(lenslets, 0, -1))
        column, row = np.moveaxis(np.floor(places + 0.25).astype(int) % 251, -1, 0)
        total = rng.standard_normal((251, 251), np.float32)[row, column]
        for across, down, phase in rng.normal(0, 10, (4, 3)).astype(np.float32):
            angle = (across * offsets[0] + down * offsets[1]) / self.design.pitch + phase
            total += np.cos(angle)
        return np.exp(self.design.blemish * total)


def set_up(
    rng: np.random.Generator, seed: int, design: Design
) -> tuple[Instrument, Scene | Specimen]:
    """Return a camera of `design`, and a scene in front of it."""
    height, width = design.shape
    x, y = np.array([width, height]) / 2 + rng.uniform(-0.5, 0.5, 2) * design.pitch
    make = make_specimen if design.scene in SPECIMENS else make_scene
    scene = make(rng, design.scene, design.shape, design.pitch, design.depth)
    return Instrument(design, design.grid((float(x), float(y))), seed), scene


def generator(seed: int) -> np.random.Generator:
    """Return the random numbers of a seed that the user gave."""
    if seed < 0:
        raise UsageError("seed must not be negative")
    return np.random.default_rng(seed)


def _vignetting(design: Design, lenslets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return a soft, slightly domed disc, which dims to a cat's eye towards the corners."""
    middle = np.array(design.shape[::-1], np.float32)[:, None, None] / 2
    field = (lenslets - middle) / np.float32(math.hypot(*design.shape) / 2)
    place = offsets / np.float32(design.pitch)
    squared = (place**2).sum(0)
    radius = np.sqrt(squared + design.falloff * (place * field).sum(0) ** 2)
    edge = ((design.aperture / 2 - radius) / max(design.softness, 1e-3) + 0.5).clip(0, 1)
    disc = design.stray + (1 - design.stray) * edge**2 * (3 - 2 * edge) * (1 - 0.8 * squared)
    if design.field_stop is not None:
        inside = design.field_stop * min(design.shape) / 2 - np.hypot(*(lenslets - middle))
        disc *= (inside / design.pitch + 0.5).clip(0, 1)
    return disc * (1 - design.falloff * (field**2).sum(0)).clip(0)
