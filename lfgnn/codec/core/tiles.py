"""Tiles are rectangles of the sensor. Each is one chunk, and decodes alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LONGEST_SIDE = 4096
_USUAL_SHAPE = (1024, 2048)


class Box(NamedTuple):
    """It spans rows `top:bottom` of columns `left:right`."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        """Return the height and the width."""
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        """Return the index of the box in a mosaic."""
        return slice(self.top, self.bottom), slice(self.left, self.right)


@dataclass(frozen=True)
class Tiling:
    """It numbers tiles of shape `tile` row by row. Those at the right and bottom may be smaller."""

    shape: tuple[int, int]
    tile: tuple[int, int]

    @classmethod
    def even(cls, shape: tuple[int, int], largest: tuple[int, int] = _USUAL_SHAPE) -> "Tiling":
        """Return the fewest tiles within `largest`, all of about one size, with even sides."""
        height, width = (
            2 * _ceiling(side, 2 * _ceiling(side, limit))
            for side, limit in zip(shape, largest, strict=True)
        )
        return cls(shape, (height, width))

    @property
    def columns(self) -> int:
        """A row has this many tiles."""
        return _ceiling(self.shape[1], self.tile[1])

    def __len__(self) -> int:
        return _ceiling(self.shape[0], self.tile[0]) * self.columns

    def box(self, number: int) -> Box:
        """Return where a tile lies."""
        (height, width), (row, column) = self.tile, divmod(number, self.columns)
        bottom, right = (row + 1) * height, (column + 1) * width
        return Box(
            row * height, column * width, min(bottom, self.shape[0]), min(right, self.shape[1])
        )

    def number(self, y: np.ndarray | int, x: np.ndarray | int) -> np.ndarray:
        """Return the tile that holds each sample (y, x)."""
        return np.asarray(y // self.tile[0] * self.columns + x // self.tile[1])


def _ceiling(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
