"""The paper's alignment (section III) in integers, so that every machine finds the same sites."""

import math
from dataclasses import dataclass
from functools import cached_property

from lfgnn.optics.geometry.grid import Grid

FRACTION = 32
"""Fractional bits of the affine map."""
ONE = 1 << FRACTION


@dataclass(frozen=True)
class Lattice:
    """An affine map that takes every lenslet centre to a whole-numbered site.

    Sample (x, y) goes to site `((a·x + b·y + tx) >> 32, (c·x + d·y + ty) >> 32)`. The centre of
    lenslet (row, column) is site `(column·width + (row odd)·shift, row·height)`. View
    (down, right) is the site at that offset from each centre: a `[rows, columns]` picture, with
    holes where no sample lands. The map stretches, so no two samples share a site.
    """

    width: int
    height: int
    shift: int
    rows: int
    columns: int
    matrix: tuple[int, int, int, int]
    offset: tuple[int, int]

    @classmethod
    def from_grid(cls, grid: Grid, shape: tuple[int, int]) -> "Lattice":
        """Return the lattice that covers a sensor of `shape` (height, width)."""
        cos, sin = math.cos(grid.rotation), math.sin(grid.rotation)
        # Neighbouring samples must end at least one site apart along some axis.
        stretch = 1 / max(abs(cos), abs(sin))
        multiple = 2 if grid.tiling == "hex" else 1
        width = multiple * math.ceil(grid.pitch * stretch / multiple)
        height = multiple * math.ceil(grid.row_pitch * stretch / multiple)
        along, across = ONE * width / grid.pitch, ONE * height / grid.row_pitch
        a, b, c, d = (
            int(math.copysign(math.ceil(abs(entry)), entry))
            for entry in (along * cos, along * sin, -across * sin, across * cos)
        )
        tx = ONE // 2 - round(a * grid.centre[0] + b * grid.centre[1])
        ty = ONE // 2 - round(c * grid.centre[0] + d * grid.centre[1])
        corners = [(x, y) for x in (0, shape[1] - 1) for y in (0, shape[0] - 1)]
        xs = [(a * x + b * y + tx) >> FRACTION for x, y in corners]
        ys = [(c * x + d * y + ty) >> FRACTION for x, y in corners]

        shift = width // 2 if grid.tiling == "hex" else 0
        downs, rights = zip(
            *cls(width, height, shift, 1, 1, (a, b, c, d), (0, 0)).views, strict=True
        )
        first_row = -((max(downs) - min(ys)) // height)
        first_row -= first_row % multiple
        first_column = -((max(rights) + shift - min(xs)) // width)
        rows = (max(ys) - min(downs)) // height - first_row + 1
        columns = (max(xs) - min(rights)) // width - first_column + 1
        offset = (tx - first_column * width * ONE, ty - first_row * height * ONE)
        return cls(width, height, shift, rows, columns, (a, b, c, d), offset)

    @cached_property
    def inverse(self) -> tuple[int, int, int, int]:
        """Return the matrix from sites back to the sensor, rounded down to 32 fractional bits."""
        a, b, c, d = self.matrix
        determinant, scale = a * d - b * c, ONE * ONE
        return (
            d * scale // determinant,
            -b * scale // determinant,
            -c * scale // determinant,
            a * scale // determinant,
        )

    @cached_property
    def views(self) -> tuple[tuple[int, int], ...]:
        """List every view's (down, right), in raster order. There are `width · height`."""
        cell = ((down, right) for down in range(self.height) for right in range(self.width))
        return tuple(sorted(self.nearest_view(*site) for site in cell))

    def nearest_view(self, down: int, right: int) -> tuple[int, int]:
        """Find the view that holds the sites at (down, right) from some lenslet."""
        a, b, c, d = self.inverse
        offsets = []
        for row in (down // self.height, down // self.height + 1):
            left = (right - row % 2 * self.shift) % self.width
            offsets += [(down - row * self.height, x) for x in (left - self.width, left)]
        return min(
            offsets, key=lambda o: ((a * o[1] + b * o[0]) ** 2 + (c * o[1] + d * o[0]) ** 2, o)
        )

    def is_sound(self, shape: tuple[int, int]) -> bool:
        """Tell whether these numbers from a stream are safe on a sensor of `shape`."""
        a, b, c, d = self.matrix
        sites = self.rows * self.columns * self.width * self.height
        reach = sum(shape) + 8 * max(self.width, self.height)
        return (
            all(1 <= side <= 1024 for side in (self.width, self.height))
            and self.shift * 2 in (0, self.width)
            and min(self.rows, self.columns) >= 1
            and sites <= min(4 * reach * reach, 64 * shape[0] * shape[1] + (1 << 24))
            and all(abs(entry) <= 8 * ONE for entry in self.matrix)
            and abs(a * d - b * c) >= ONE * ONE
            and all(abs(entry) < 1 << 56 for entry in self.offset)
        )
