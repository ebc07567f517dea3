"""The geometry of rendered views: which directions there are, and where their pixels lie."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import distance_transform_edt

from lfgnn.errors import InputError
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import ONE, Lattice

Direction = tuple[int, int]
"""A view's (down, right), counted from the central view."""

MARGIN = 2
"""Lenslets that `Raster.centres` holds beyond each side of the picture."""


@dataclass(frozen=True)
class Raster:
    """Square pixels, a row of them on each row of lenslets, over a sensor of `shape`.

    Positions are (along, across) the rows of lenslets, in sensor pixels from `grid.centre`.
    Finished pictures are turned by `turns`, so they stand as the sensor does whichever way the
    rows run.
    """

    grid: Grid
    shape: tuple[int, int]

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice.from_grid(self.grid, self.shape)

    @property
    def turns(self) -> int:
        """Return the quarter turns in the grid's rotation."""
        return round(self.grid.rotation / (math.pi / 2)) % 4

    @property
    def reach(self) -> int:
        """Views run from −reach to reach, both ways: 7 for an Illum, 4 for an F01."""
        return (max(self.lattice.width, self.lattice.height) - 1) // 2

    @property
    def step(self) -> float:
        """Return sensor pixels from one view to the next: the finer of the lattice's two steps."""
        grid, lattice = self.grid, self.lattice
        return min(grid.pitch / lattice.width, grid.row_pitch / lattice.height)

    @property
    def is_square(self) -> bool:
        """Return whether the lenslets are the pixels, with no resampling."""
        grid = self.grid
        return grid.tiling == "square" and abs(grid.pitch / grid.row_pitch - 1) < 0.02

    @property
    def size(self) -> tuple[int, int]:
        """Return a finished picture's (height, width)."""
        height, width = len(self.rows), len(self.along)
        return (width, height) if self.turns % 2 else (height, width)

    @cached_property
    def rows(self) -> np.ndarray:
        """Return the row of lenslets under each row of pixels."""
        return self._span(1, self.grid.row_pitch, on_lenslets=True).astype(np.int64)

    @cached_property
    def along(self) -> np.ndarray:
        """Return the position of each column of pixels."""
        spacing = self.grid.pitch if self.is_square else self.grid.row_pitch
        return self._span(0, spacing, on_lenslets=self.is_square) * spacing

    @cached_property
    def columns(self) -> np.ndarray:
        """Return the columns of lenslets under the picture and its margins."""
        first, last = self.along[[0, -1]] / self.grid.pitch
        return np.arange(math.floor(first) - MARGIN, math.ceil(last) + MARGIN + 1)

    @cached_property
    def centres(self) -> np.ndarray:
        """Return the (x, y) of the lenslets under picture and margins: `[rows, columns, 2]`.

        The nearest whole lenslet stands in for one that the sensor's edge cuts.
        """
        rows = np.arange(self.rows[0] - MARGIN, self.rows[-1] + MARGIN + 1)
        centres = self.grid.centres(self.columns[None, :], rows[:, None] + 0 * self.columns)
        radius = self.reach * self.step
        whole = ((centres >= radius) & (centres <= np.flip(self.shape) - 1 - radius)).all(-1)
        if not whole.any():
            raise InputError("no whole lenslet lies on this frame, so it has no views")
        nearest = distance_transform_edt(~whole, return_distances=False, return_indices=True)
        return centres[tuple(nearest)]

    @property
    def points(self) -> np.ndarray:
        """Return sensor (x, y) of a finished picture's pixels: `[height, width, 2]`."""
        positions = np.stack(np.meshgrid(self.along, self.rows * self.grid.row_pitch), -1)
        return self.upright(positions @ self._axes + self.grid.centre)

    def directions(self, reach: int | None = None) -> list[list[Direction]]:
        """Return the square of views around the central one, row by row."""
        reach = self.reach if reach is None else reach
        steps = range(-reach, reach + 1)
        return [[(down, right) for right in steps] for down in steps]

    def stored(self, view: Direction) -> Direction:
        """Return `view` in the lattice's own axes, as streams number it."""
        down, right = view
        for _ in range(self.turns):
            down, right = -right, down
        return down, right

    def offset(self, view: Direction) -> np.ndarray:
        """Return sensor (x, y) from a lenslet's centre to the place that `view` looks through."""
        return np.flip(self.stored(view)) * self.step @ self._axes

    def is_lit(self, view: Direction) -> bool:
        """Tell whether `view` lies in its own lenslet, which the square's corners do not."""
        rows, columns = np.mgrid[-1:2, -1:2]
        around = self.grid.centres(columns, rows) - self.grid.centre
        return int(np.linalg.norm(around - self.offset(view), axis=-1).argmin()) == 4

    def from_lattice(self, values: np.ndarray) -> np.ndarray:
        """Pick values `[lattice rows, lattice columns, ...]` for the lenslets of `centres`."""
        lattice = self.lattice
        sites = (self.centres @ np.reshape(lattice.matrix, (2, 2)).T + lattice.offset) / ONE - 0.5
        rows = np.rint(sites[..., 1] / lattice.height).astype(np.int64)
        columns = np.rint((sites[..., 0] - rows % 2 * lattice.shift) / lattice.width)
        return values[rows, columns.astype(np.int64)]

    def upright(self, pictures: np.ndarray) -> np.ndarray:
        """Turn pictures `[..., rows, columns, channels]` to stand as the sensor does."""
        return np.rot90(pictures, -self.turns, axes=(-3, -2))

    @property
    def _axes(self) -> np.ndarray:
        """Return the unit vectors along and across the rows, as sensor (x, y)."""
        cos, sin = math.cos(self.grid.rotation), math.sin(self.grid.rotation)
        return np.array([[cos, sin], [-sin, cos]])

    def _span(self, axis: int, spacing: float, on_lenslets: bool) -> np.ndarray:
        """Cover the sensor with positions along (0) or across (1) the rows, in `spacing`s."""
        sides = np.flip(self.shape)
        middle = self._axes[axis] @ ((sides - 1) / 2 - self.grid.centre) / spacing
        extent = sides[(axis + self.turns) % 2] / spacing
        count = max(math.floor(extent) if self.is_square else math.ceil(extent), 1)
        first = middle - (count - 1) / 2
        return (round(first) if on_lenslets else first) + np.arange(count)
