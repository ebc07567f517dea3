"""A compact model of vignetting, which stands in for a white image.

The response of a sample at offset (u, v) in its lenslet and at place (x, y) on the sensor is

    r = Σᵢⱼ Lᵢ(y) · Lⱼ(x) · table[i, j](v, u) / 255

where `table[i, j]` is a lenslet's profile, read bilinearly, and the L are the Lagrange polynomials
through the two edges and the middle of the sensor. Along a short side there is one node, L = 1.
"""

from dataclasses import dataclass

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.frame import Frame, colour_tile
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.offsets import grid_numbers, offset_in_lenslet
from lfgnn.optics.rendering.scale import linearised
from lfgnn.optics.statistics import grey_world, sampled_rows
from lfgnn.support.jit import inner, kernel

_LENSLETS = 4096
_LONG_SIDE = 48
"""Lenslets from which on a side has three nodes."""
_TO_POWERS = {1: np.eye(3)[:, :1], 3: np.linalg.inv(np.vander([-1, 0, 1], increasing=True))}
"""From values at the nodes to the coefficients of 1, t and t²."""


@dataclass(frozen=True, eq=False)
class Shading:
    """The share of the light that reaches each sample of a sensor of `shape`."""

    grid: Grid
    shape: tuple[int, int]
    table: np.ndarray
    """uint8 `[1 or 3, 1 or 3, K, K]`: sensor down, sensor right, across and along the rows."""

    def __post_init__(self) -> None:
        size = self.table.shape
        if len(size) != 4 or not {*size[:2]} <= {1, 3} or not 2 <= size[2] == size[3] <= 64:
            raise InputError(f"a shading table cannot have the shape {size}")

    def at(self, index: np.ndarray) -> np.ndarray:
        """Return the response, 0 to 1, of the samples `y · width + x`, shaped as `index`."""
        down, right = (_TO_POWERS[nodes] for nodes in self.table.shape[:2])
        powers = np.einsum("ai,bj,ijvu->avub", down, right, self.table / 255)
        powers = np.ascontiguousarray(powers, np.float32)
        flat = np.ascontiguousarray(index, np.int64).reshape(-1)
        response = np.empty(len(flat), np.float32)
        shape = (int(self.shape[0]), int(self.shape[1]))
        _respond(grid_numbers(self.grid), _reach(self.grid), shape, powers, flat, response)
        return response.reshape(np.shape(index))


def _reach(grid: Grid) -> tuple[float, float]:
    """Return half the extent of a profile, along and across the rows: it spans a lenslet's cell."""
    return grid.pitch / 2, grid.row_pitch * (2 / 3 if grid.tiling == "hex" else 1 / 2)


@kernel
def _respond(
    grid: tuple[float, ...],
    reach: tuple[float, float],
    shape: tuple[int, int],
    powers: np.ndarray,
    index: np.ndarray,
    response: np.ndarray,
) -> None:
    size = powers.shape[1]
    middle, last = (size - 1) / 2, size - 1.001
    terms = powers.reshape(3, -1)
    on_row = np.empty(terms.shape[1], np.float32)
    y = row_start = 0
    for n in range(len(index)):
        if n == 0 or not 0 <= index[n] - row_start < shape[1]:
            y = index[n] // shape[1]
            row_start, s = y * shape[1], np.float32(2 * y / shape[0] - 1)
            for k in range(len(on_row)):
                on_row[k] = terms[0, k] + s * (terms[1, k] + s * terms[2, k])
        x = float(index[n] - row_start)
        along, across = offset_in_lenslet(grid, x, float(y))
        u, v = middle + along * (middle / reach[0]), middle + across * (middle / reach[1])
        u, v = min(u, last) if u > 0 else 0.0, min(v, last) if v > 0 else 0.0
        node, t = 3 * (int(v) * size + int(u)), x * (2 / shape[1]) - 1
        right, down = u - np.floor(u), v - np.floor(v)
        upper = _between(on_row, node, t, right)
        total = upper + down * (_between(on_row, node + 3 * size, t, right) - upper)
        response[n] = min(max(total, 0.0), 1.0)


@inner
def _between(powers: np.ndarray, node: int, t: float, share: float) -> float:
    """Return the polynomials in t of a node and of the next one, mixed."""
    a, b, c, d, e, f = (
        powers[np.uint64(node)], powers[np.uint64(node + 1)], powers[np.uint64(node + 2)],
        powers[np.uint64(node + 3)], powers[np.uint64(node + 4)], powers[np.uint64(node + 5)],
    )  # fmt: skip
    first = a + t * (b + t * c)
    return first + share * (d + t * (e + t * f) - first)


def fit_shading(frame: Frame, grid: Grid, white: Frame | None = None) -> Shading:
    """Return the shading of `white`, or else the profile that the frame's own lenslets share.

    A picture cannot tell dark corners from a dark scene, so its estimate keeps them.
    """
    size = int(np.clip(np.ceil(grid.pitch), 7, 15)) | 1
    nodes = [3 if side >= _LONG_SIDE * grid.pitch else 1 for side in frame.shape]
    centres = grid.scattered_centres(frame.shape, np.hypot(*_reach(grid)) + 1, _LENSLETS)
    flat = Shading(grid, frame.shape, np.full((1, 1, 2, 2), 255, np.uint8))
    if len(centres) == 0:
        return flat
    profiles, clipped = _profiles(linearised(white or frame), grid, centres, size)
    level = profiles.mean((1, 2)).clip(0)
    if level.max() == 0:
        return flat
    weights = np.ones_like(level)
    if white is None:
        weights = level / (level + level.mean()) * np.where(clipped, 0.01, 1)
        profiles /= level.clip(1e-3 * level.mean())[:, None, None]
        # A hot pixel or a lone bead is no part of what the lenslets share.
        tops = profiles.max((1, 2))
        weights[tops > 3 * np.quantile(tops[weights >= np.median(weights)], 0.5)] *= 1e-3
    table = _sharpen(_fit_field(profiles, weights, centres, frame.shape, nodes), grid)
    top = np.percentile(table, 95, (2, 3), keepdims=True)
    table /= (top if white is None else top.max()).clip(1e-6)
    return Shading(grid, frame.shape, np.rint(255 * table.clip(0, 1)).astype(np.uint8))


def _profiles(
    frame: Frame, grid: Grid, centres: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each lenslet's grey picture `[count, size, size]`, and tell which are clipped."""
    steps = np.linspace(-1, 1, size, dtype=np.float32)
    along, across = steps * _reach(grid)[0], steps[:, None] * _reach(grid)[1]
    cos, sin = np.cos(grid.rotation), np.sin(grid.rotation)
    x = (centres[:, 0, None, None] + (cos * along - sin * across)).astype(np.float32)
    y = (centres[:, 1, None, None] + (sin * along + cos * across)).astype(np.float32)
    left, top = x.astype(np.int32), y.astype(np.int32)
    x -= left
    y -= top
    gains = grey_world(sampled_rows(frame), frame.bayer)[colour_tile(frame.bayer)].ravel()
    pages, height, width = frame.pages.shape
    page = (np.arange(len(centres)) % pages)[:, None, None]
    corner, phase = (page * height + top) * width + left, (top & 1) * 2 + (left & 1)
    profiles, clipped = np.zeros_like(x), np.zeros(len(centres), bool)
    for down, right in np.ndindex(2, 2):
        samples = frame.samples.take(corner + (down * width + right))
        clipped |= samples.max((1, 2)) >= frame.saturation
        share = (x if right else 1 - x) * (y if down else 1 - y)
        share *= gains.take(phase ^ (2 * down + right))
        profiles += share * (samples - np.float32(frame.camera.black))
    return profiles, clipped


def _fit_field(
    profiles: np.ndarray,
    weights: np.ndarray,
    centres: np.ndarray,
    shape: tuple[int, int],
    nodes: list[int],
) -> np.ndarray:
    """Fit the profiles at the nodes by least squares, drawn to their mean in scarce light."""
    down, right = (
        np.vander(2 * place / side - 1, 3, increasing=True) @ _TO_POWERS[count]
        for place, side, count in zip(centres.T[::-1], shape, nodes, strict=True)
    )
    basis = (down[:, :, None] * right[:, None]).reshape(len(centres), -1)
    values = profiles.reshape(len(centres), -1)
    mean = weights @ values / weights.sum()
    weighted = basis.T * weights
    normal = weighted @ basis + 5e-4 * weights.sum() * np.eye(basis.shape[1])
    table = mean + np.linalg.solve(normal, weighted @ (values - mean))
    return table.reshape(*nodes, *profiles.shape[1:])


def _sharpen(table: np.ndarray, grid: Grid) -> np.ndarray:
    """Undo most of the blur of reading the sensor and then the table bilinearly."""
    for axis, reach in zip((3, 2), _reach(grid), strict=True):
        step = 2 * reach / (table.shape[axis] - 1)
        edges = [(1, 1) if other == axis else (0, 0) for other in range(4)]
        curvature = np.diff(np.pad(table, edges, "reflect"), 2, axis)
        table = table - curvature * (1 + 1 / max(step, 0.7) ** 2) / 9
    return table
