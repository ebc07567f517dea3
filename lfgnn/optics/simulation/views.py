"""Decoded views as a scene, put back behind a modelled lenslet array and sensor."""

import logging
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.errors import UsageError
from lfgnn.io.labels import Labels
from lfgnn.io.view_layouts import Views
from lfgnn.io.view_reading import read_views
from lfgnn.optics.geometry.raster import Raster
from lfgnn.optics.rendering.slicing import between
from lfgnn.optics.rendering.tone import decode_gamma
from lfgnn.optics.simulation.design import Design
from lfgnn.optics.simulation.instrument import Instrument, generator
from lfgnn.optics.simulation.simulator import Capture, expose
from lfgnn.support.jit import kernel

_log = logging.getLogger(__name__)
_FEWEST_VIEWS = 5
_PITCH_SHORTFALL = 0.71
"""A pitch that is this much under N pixels gives N×N views, as an Illum's 14.29 gives 15×15."""


@dataclass(frozen=True, eq=False)
class ViewScene:
    """The rays of `views`, so placed that `raster` renders their central pixels again.

    The outermost views of the shorter side lie at the outermost views of the raster.
    """

    views: Views
    raster: Raster

    def radiance(self, lenslets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return linear sRGB `[..., 3]` for lenslets and offsets `[2, ...]`, in pixels."""
        lenslets, offsets = np.broadcast_arrays(lenslets, offsets)
        raster, pixels, points = self.raster, self.views.pixels, self.raster.points
        counts, size = np.array(pixels.shape[:2]), np.array(pixels.shape[2:4])
        view_steps = np.stack([raster.offset((1, 0)), raster.offset((0, 1))])
        view_steps *= 2 * max(raster.reach, 1) / (counts.min() - 1)
        pixel_steps = np.stack([points[1, 0], points[0, 1]]) - points[0, 0]
        views = offsets.reshape(2, -1).T @ np.linalg.inv(view_steps) + (counts - 1) / 2
        places = (lenslets.reshape(2, -1).T - points[0, 0]) @ np.linalg.inv(pixel_steps)
        rays = np.hstack([views, places + (size - raster.size) // 2])
        levels = 1 << self.views.depth
        table = decode_gamma(np.arange(levels) / (levels - 1))
        light = np.zeros((len(rays), pixels.shape[-1]), np.float32)
        _interpolate(pixels, table, np.ascontiguousarray(rays), light)
        return np.broadcast_to(light, (len(rays), 3)).reshape(*lenslets.shape[1:], 3)


@kernel
def _interpolate(
    pixels: np.ndarray, table: np.ndarray, rays: np.ndarray, light: np.ndarray
) -> None:
    """Add to `light` the 16 pixels around each ray, weighted linearly along all four axes."""
    ends, shares = np.empty((4, 2), np.int64), np.empty((4, 2))
    for ray in range(len(rays)):
        for axis in range(4):
            ends[axis, 0], ends[axis, 1], share = between(rays[ray, axis], pixels.shape[axis])
            shares[axis, 0], shares[axis, 1] = 1 - share, share
        for corner in range(16):
            a, b, c, d = corner >> 3, corner >> 2 & 1, corner >> 1 & 1, corner & 1
            weight = shares[0, a] * shares[1, b] * shares[2, c] * shares[3, d]
            for colour in range(pixels.shape[4]):
                level = pixels[ends[0, a], ends[1, b], ends[2, c], ends[3, d], colour]
                light[ray, colour] += weight * table[level]


def simulate_views(
    views: str | os.PathLike[str] | np.ndarray,
    seed: int = 0,
    *,
    order: str | None = None,
    views_shape: tuple[int, int] | None = None,
    height: int | None = None,
    width: int | None = None,
    **design: Any,
) -> Capture:
    """Capture decoded sRGB views with a modelled camera, which has a lenslet for each pixel.

    Args:
        views: a folder or file of views, or an array `[view row, view column, y, x, colour]`.
        order, views_shape: the order and the count of the views, where the source leaves them open.
        height, width: of the sensor. A smaller one sees the middle of the views.
        design: other fields of `Design`. By default the lenslets hold as many views as there are.
    """
    rng = generator(seed)
    source = Path(views) if isinstance(views, str | os.PathLike) else np.asarray(views)
    read = read_views(source, order, views_shape and (views_shape[0], views_shape[1]))
    rows, columns, *size, colours = read.pixels.shape
    usual: dict[str, Any] = {"bayer": "none"} if colours == 1 else {}
    usual["pitch"] = max(min(rows, columns), _FEWEST_VIEWS) - _PITCH_SHORTFALL
    camera = Design(**usual | design)
    spacing = camera.grid((0, 0)).row_pitch
    # A raster counts whole square lenslets, but every row that a hex grid begins.
    rounded = math.ceil if camera.tiling == "square" else math.floor
    tallest, widest = (2 * rounded(pixels * spacing / 2) for pixels in size)
    shape = (tallest if height is None else height, widest if width is None else width)
    if shape[0] > tallest or shape[1] > widest or min(shape) < 3 * camera.pitch:
        raise UsageError(
            f"at this pitch the views fill a sensor of height={tallest} width={widest}; it may "
            "be no larger, and must hold 3 lenslets each way"
        )
    camera = replace(camera, shape=shape)
    grid = camera.grid(((shape[1] - 1) / 2, (shape[0] - 1) / 2))
    return expose(rng, Instrument(camera, grid, seed), ViewScene(read, Raster(grid, shape)))


def stand_in(path: Path, labels: Labels) -> Capture:
    """Model the raw frame of the views at `path`, for a command that wants frames, and say so."""
    told = {key: getattr(labels, key) for key in ("bayer", "bits", "black")}
    capture = simulate_views(path, **{k: value for k, value in told.items() if value is not None})
    _log.warning("%s holds decoded views, so its lenslets, sensor and noise are modelled", path)
    return capture
