"""Decodes the tiles of a group."""

from collections.abc import Sequence

import numpy as np

from lfgnn.codec.core.tiled_decoder import TiledDecoder
from lfgnn.codec.engine import ReadChunk, Sensor, Tables
from lfgnn.codec.live.chunks import TileReader
from lfgnn.codec.live.header import read_header
from lfgnn.support.parallel import Progress, thread_map


class LiveDecoder(TiledDecoder):
    """Decodes one group of pages."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        header = read_header(sensor, tables)
        super().__init__(header.tiling)
        self._header, self._pages = header, sensor.pages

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
