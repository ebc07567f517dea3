"""Tiles are rectangles of the sensor. Each is one chunk, and decodes alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.engine import ReadChunk
from lfgnn.errors import StreamError
from lfgnn.support.parallel import Progress, thread_map

LONGEST_SIDE = 4096
_USUAL_SHAPE = (1024, 2048)
DecodeTile = Callable[[int, bytes, np.ndarray], None]
"""It writes a tile into an array, given the tile's number and its chunk."""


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


class TiledDecoder(ABC):
    """This is an `engine.Decoder` whose chunks are tiles that need no other."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling

    @abstractmethod
    def _tile_decoder(self, out: np.ndarray) -> DecodeTile:
        """Return the function that decodes tiles into `out`."""

    def _threads(self, asked: int | None) -> int | None:
        return asked

    @property
    def tiling(self) -> Tiling:
        """Return where the chunks lie."""
        return self._tiling

    @property
    def chunk_count(self) -> int:
        """Return how many tiles the mosaic has."""
        return len(self._tiling)

    def name(self, chunk: int) -> str:
        """Return the tile, with its place as `region=` would give it."""
        box = self._tiling.box(chunk)
        return f"tile {chunk} [{box.top},{box.left},{box.shape[0]},{box.shape[1]}]"

    def needs(self, chunk: int) -> Sequence[int]:
        """A tile needs no other chunk."""
        return ()

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        """Return the tiles that hold the samples `wanted`, given as `y · width + x`."""
        tiles = self._tiling.number(*np.divmod(wanted, self._tiling.shape[1]))
        return np.flatnonzero(np.bincount(tiles)).tolist()

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write the tiles `chunks` into `out`, which is a mosaic or the group's first pages."""
        if not all(0 <= tile < len(self._tiling) for tile in chunks):
            raise ValueError(f"this group has only {len(self._tiling)} tiles")
        decode, threads = self._tile_decoder(out), self._threads(threads)
        thread_map(lambda tile: decode(tile, read(tile), out), chunks, threads, progress)


def invalid_tile(number: int) -> StreamError:
    """Return the error for a chunk that passes its checksum and still does not decode."""
    return StreamError(f"tile {number} is invalid; lfgnn encode did not write it")
