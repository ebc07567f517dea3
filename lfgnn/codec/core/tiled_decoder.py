"""The decoders of `archive`, `recording` and `live` share this. It imports no kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import ReadChunk
from lfgnn.errors import StreamError
from lfgnn.support.parallel import Progress, thread_map

DecodeTile = Callable[[int, bytes, np.ndarray], None]
"""It writes a tile into an array, given the tile's number and its chunk."""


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
