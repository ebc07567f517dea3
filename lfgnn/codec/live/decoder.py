"""Decodes the tiles of a group."""

from collections.abc import Sequence

import numpy as np

from lfgnn.codec.engine import ReadChunk, Sensor, Tables
from lfgnn.codec.live.chunks import TileReader
from lfgnn.codec.live.header import read_header
from lfgnn.support.parallel import Progress, thread_map


class LiveDecoder:
    """An `engine.Decoder` whose chunks are tiles, none of which needs another."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        header = read_header(sensor, tables)
        self._tiling, self._header, self._pages = header.tiling, header, sensor.pages

    @property
    def chunk_count(self) -> int:
        """How many tiles a page has."""
        return len(self._tiling)

    def name(self, chunk: int) -> str:
        """The tile, with its place as `region=` would give it."""
        box = self._tiling.box(chunk)
        return f"tile {chunk} [{box.top},{box.left},{box.shape[0]},{box.shape[1]}]"

    def needs(self, chunk: int) -> Sequence[int]:
        """No other chunk."""
        return ()

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        """The tiles that hold the samples `wanted`, given as `y · width + x`."""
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
        """Write the tiles `chunks` of the group's first pages into `out [count, height, width]`."""
        fits = out.shape[1:] == self._tiling.shape and len(out) <= self._pages
        if not (fits and out.dtype == np.uint16 and out.flags.c_contiguous and out.flags.writeable):
            raise ValueError(f"cannot decode this group into {out.dtype} of shape {out.shape}")
        if not all(0 <= tile < len(self._tiling) for tile in chunks):
            raise ValueError(f"this group has only {len(self._tiling)} tiles")
        coder = TileReader(self._header, self._pages)
        thread_map(lambda tile: coder.decode(tile, read(tile), out), chunks, threads, progress)
