"""Where a sample lies behind its lenslet, in floats: for shading and simulation, not for coding."""

import math

import numpy as np

from lfgnn.optics.geometry.grid import Grid
from lfgnn.support.jit import inner, kernel


def grid_numbers(grid: Grid) -> tuple[float, ...]:
    """Return the grid as kernels take it."""
    shift = 0.5 if grid.tiling == "hex" else 0.0
    turn = (math.cos(grid.rotation), math.sin(grid.rotation))
    return tuple(map(float, (grid.pitch, grid.row_pitch, shift, *turn, *grid.centre)))


@inner
def offset_in_lenslet(grid: tuple[float, ...], x: float, y: float) -> tuple[float, float]:
    """Return (x, y) less the nearest lenslet centre, in pixels along and across the rows."""
    pitch, row_pitch, shift, cos, sin, x0, y0 = grid
    along = (cos * (x - x0) + sin * (y - y0)) * (1 / pitch)
    across = (cos * (y - y0) - sin * (x - x0)) * (1 / row_pitch)
    row = np.floor(across)
    above = along - shift * row
    below = above - shift
    u0, v0 = (above - np.rint(above)) * pitch, (across - row) * row_pitch
    u1, v1 = (below - np.rint(below)) * pitch, v0 - row_pitch
    return (u0, v0) if u0 * u0 + v0 * v0 <= u1 * u1 + v1 * v1 else (u1, v1)


def sensor_offsets(grid: Grid, rows: range, width: int) -> np.ndarray:
    """Return each sample's (right, down) from its lenslet: float32 `[2, rows, width]`."""
    offsets = np.empty((2, len(rows), width), np.float32)
    _sensor_offsets(grid_numbers(grid), rows.start, offsets)
    return offsets


@kernel
def _sensor_offsets(grid: tuple[float, ...], top: int, offsets: np.ndarray) -> None:
    cos, sin = grid[3], grid[4]
    for y in range(offsets.shape[1]):
        for x in range(offsets.shape[2]):
            along, across = offset_in_lenslet(grid, float(x), float(top + y))
            offsets[0, y, x] = cos * along - sin * across
            offsets[1, y, x] = sin * along + cos * across
