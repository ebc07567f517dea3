"""From a value for each lenslet to square pixels.

Interpolating along each row alone turns fine upright detail into zippers, because neighbouring hex
rows alias it in opposite phase. So a pixel is the best linear estimate (kriging) from
four lenslets in each of three rows, under a covariance of exp(−d² / 2σ²) plus noise.
"""

import functools

import numpy as np

from lfgnn.optics.geometry.raster import MARGIN, Raster
from lfgnn.support.jit import kernel

_ROWS, _COLUMNS = 3, 4
_SIGMA = 0.6
"""In lenslet pitches."""
_NOISE = 0.1


def to_pixels(values: np.ndarray, raster: Raster) -> np.ndarray:
    """Return pictures `[views, height, width, channels]` from `[rows, columns, views, channels]`.

    The first two axes of `values` are those of `raster.centres`. All is float32.
    """
    rows, columns, views, channels = values.shape
    if raster.is_square:
        first = round(raster.along[0] / raster.grid.pitch) - raster.columns[0]
        inside = values[MARGIN:-MARGIN, first : first + len(raster.along)]
        return np.ascontiguousarray(raster.upright(np.moveaxis(inside, 2, 0)))
    pictures = np.empty((views, len(raster.rows), len(raster.along), channels), np.float32)
    flat = np.ascontiguousarray(values, np.float32).reshape(rows, columns, -1)
    _interpolate(flat[MARGIN - 1 :], *kriging_taps(raster), pictures)
    return np.ascontiguousarray(raster.upright(pictures))


def light_to_pixels(light: np.ndarray, raster: Raster) -> np.ndarray:
    """Run `to_pixels` on square roots, or an edge's dark side would ring. `light` is used up."""
    roots = to_pixels(np.sqrt(light.clip(0, out=light), out=light), raster)
    return np.square(roots.clip(0, out=roots), out=roots)


@functools.lru_cache(maxsize=4)
def kriging_taps(raster: Raster) -> tuple[np.ndarray, np.ndarray]:
    """Return, for the two rows of pixels that all others repeat, the first column `[2, width, 3]`
    that is read in each of three rows of lenslets, and the weights `[2, width, 3, 4]`.
    """
    grid = raster.grid
    steps = np.arange(_ROWS) - 1
    odd = (raster.rows[0] + np.arange(2)[:, None, None] + steps) % 2
    along = raster.along[:, None] / grid.pitch - odd * (0.5 if grid.tiling == "hex" else 0.0)
    first = np.floor(along).astype(np.int64) - 1
    x = (first - along)[..., None] + np.arange(_COLUMNS)
    y = steps[:, None] * grid.row_pitch / grid.pitch
    weights = _kriging((x + 1j * y).reshape(*x.shape[:2], -1))
    return first - raster.columns[0], weights.reshape(x.shape).astype(np.float32)


def _kriging(places: np.ndarray) -> np.ndarray:
    """Find weights `[..., n]` that estimate the value at 0 from `places`, exactly on a plane."""

    def covariance(distance: np.ndarray) -> np.ndarray:
        return np.exp(-(np.abs(distance) ** 2) / (2 * _SIGMA**2))

    *batch, n = places.shape
    planes = np.stack([np.ones(places.shape), places.real, places.imag], -1)
    system, wanted = np.zeros((*batch, n + 3, n + 3)), np.zeros((*batch, n + 3, 1))
    system[..., :n, :n] = covariance(places[..., None] - places[..., None, :]) + _NOISE * np.eye(n)
    system[..., :n, n:], system[..., n:, :n] = planes, planes.swapaxes(-1, -2)
    wanted[..., :n, 0], wanted[..., n, 0] = covariance(places), 1
    return np.linalg.solve(system, wanted)[..., :n, 0]


@kernel
def _interpolate(
    values: np.ndarray, first: np.ndarray, weights: np.ndarray, pictures: np.ndarray
) -> None:
    views, height, width, channels = pictures.shape
    total = np.empty(views * channels, np.float32)
    for y in range(height):
        for x in range(width):
            total[:] = 0
            for row in range(_ROWS):
                column, weight = first[y & 1, x, row], weights[y & 1, x, row]
                w0, w1, w2, w3 = weight[0], weight[1], weight[2], weight[3]
                near = values[y + row, column : column + _COLUMNS]
                for k in range(len(total)):
                    total[k] += (
                        w0 * near[0, k] + w1 * near[1, k] + w2 * near[2, k] + w3 * near[3, k]
                    )
            for view in range(views):
                for channel in range(channels):
                    pictures[view, y, x, channel] = total[view * channels + channel]
