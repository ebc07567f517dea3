"""Which sample lies on each site of a view: the exact inverse of the lattice's map."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.io.frame import colour_tile
from lfgnn.optics.geometry.lattice import FRACTION, ONE, Lattice
from lfgnn.support.jit import inner, kernel

EMPTY = -1
"""The colour and the index of a site that no sample lands on."""


class Sites(NamedTuple):
    """Where a view's samples come from."""

    index: np.ndarray  # type: ignore[assignment]
    """`y · width + x` on the sensor, or EMPTY: int64 `[rows, columns]`."""
    colours: np.ndarray
    """RED, GREEN, BLUE or EMPTY: int8 `[rows, columns]`."""
    subpixel: np.ndarray
    """The sample's true place less its site's, as (down, right) in 1/64 site: int8 `[..., 2]`."""


@dataclass(frozen=True, eq=False)
class View:
    """The raw samples of one view, a site for each lenslet. Odd hex rows lie half a site right."""

    samples: np.ndarray
    """`[rows, columns]`, zero on empty sites."""
    colours: np.ndarray
    """0 red, 1 green or mono, 2 blue, −1 empty: `[rows, columns]`."""

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.samples, dtype=dtype, copy=copy)


def view_sites(
    lattice: Lattice, shape: tuple[int, int], bayer: str, view: tuple[int, int]
) -> Sites:
    """Return the sites at offset `view` = (down, right) from every lenslet centre."""
    size = (lattice.rows, lattice.columns)
    sites = Sites(np.empty(size, np.int64), np.empty(size, np.int8), np.empty((*size, 2), np.int8))
    cell = (lattice.width, lattice.height, lattice.shift)
    forward = (*lattice.matrix, *lattice.offset)
    planes = (sites.index, sites.colours, sites.subpixel.reshape(lattice.rows, -1))
    _find_samples(forward, lattice.inverse, cell, tuple(shape), colour_tile(bayer), view, *planes)
    return sites


def gather_view(samples: np.ndarray, sites: Sites) -> View:
    """Return the view that `sites` picks from a mosaic `[height, width]`."""
    picked = samples.reshape(-1)[sites.index]
    picked[sites.index == EMPTY] = 0
    return View(picked, sites.colours)


def scatter_view(view: np.ndarray, sites: Sites, samples: np.ndarray) -> None:
    """Put a view's samples `[rows, columns]` back into a C-contiguous mosaic."""
    _scatter(view.astype(samples.dtype, copy=False), sites.index, samples.reshape(-1))


@kernel
def _scatter(view: np.ndarray, index: np.ndarray, samples: np.ndarray) -> None:
    for row in range(index.shape[0]):
        for column in range(index.shape[1]):
            if index[row, column] != EMPTY:
                samples[index[row, column]] = view[row, column]


@kernel
def _find_samples(
    forward: tuple[int, ...],
    inverse: tuple[int, ...],
    cell: tuple[int, ...],
    shape: tuple[int, ...],
    tile: np.ndarray,
    view: tuple[int, int],
    index: np.ndarray,
    colours: np.ndarray,
    subpixel: np.ndarray,
) -> None:
    width, height, shift = cell
    packed = tile[0, 0] | tile[0, 1] << 2 | tile[1, 0] << 4 | tile[1, 1] << 6
    for row in range(index.shape[0]):
        first, v = (row & 1) * shift + view[1], row * height + view[0]
        left, top = site_on_sensor(forward, inverse, first, v)
        indices, kinds, subpixels = index[row], colours[row], subpixel[row]
        for column in range(len(indices)):
            along = column * width
            x, y = left + inverse[0] * along, top + inverse[2] * along
            found, px, py, du, dv = _sample_on_site(forward, x, y, first + along, v)
            found &= (px >= 0) & (px < shape[1]) & (py >= 0) & (py < shape[0])
            missing = np.int64(found) - 1  # All ones, which is EMPTY.
            indices[column] = (py * shape[1] + px) | missing
            kinds[column] = packed >> (4 * (py & 1) + 2 * (px & 1)) & 3 | missing
            subpixels[2 * column] = ((dv >> (FRACTION - 6)) - 32) & ~missing
            subpixels[2 * column + 1] = ((du >> (FRACTION - 6)) - 32) & ~missing


@inner
def site_on_sensor(
    forward: tuple[int, ...], inverse: tuple[int, ...], u: int, v: int
) -> tuple[int, int]:
    """Return the sensor's (x, y) under the middle of site (u, v), with 32 fractional bits."""
    du, dv = u * ONE + ONE // 2 - forward[4], v * ONE + ONE // 2 - forward[5]
    x = _times(inverse[0], du) + _times(inverse[1], dv)
    return x, _times(inverse[2], du) + _times(inverse[3], dv)


@inner
def _times(factor: int, value: int) -> int:
    """Return the product of two numbers with 32 fractional bits, without leaving 64 bits."""
    return factor * (value >> FRACTION) + ((factor * ((value & (ONE - 1)) >> 16)) >> 16)


@inner
def _sample_on_site(
    forward: tuple[int, ...], x: int, y: int, u: int, v: int
) -> tuple[bool, int, int, int, int]:
    """Find which of the four samples around (x, y) maps to site (u, v), and where in it."""
    a, b, c, d, tx, ty = forward
    left, top = x >> FRACTION, y >> FRACTION
    du, dv = a * left + b * top + tx - u * ONE, c * left + d * top + ty - v * ONE
    hit1 = ((du + a) | (dv + c)) >> FRACTION == 0
    hit2 = ((du + b) | (dv + d)) >> FRACTION == 0
    hit3 = ((du + a + b) | (dv + c + d)) >> FRACTION == 0
    right, down = int(hit1 | hit3), int(hit2 | hit3)
    du, dv = du + a * right + b * down, dv + c * right + d * down
    return (du | dv) >> FRACTION == 0, left + right, top + down, du, dv
