"""Decodes the tiles of an archive stream."""

from collections.abc import Sequence

import numpy as np

from lfgnn.codec.archive.entropy.chunks import TileCoder
from lfgnn.codec.archive.header_tables import read_header
from lfgnn.codec.core.tiled_decoder import TiledDecoder
from lfgnn.codec.engine import ReadChunk, Sensor, Tables
from lfgnn.support.parallel import Progress, thread_map


class ArchiveDecoder(TiledDecoder):
    """Decodes one mosaic."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        header = read_header(sensor, tables)
        super().__init__(header.tiling)
        self._coder = TileCoder(header)

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write the samples of the tiles `chunks` into `out`."""
        thread_map(
            lambda tile: self._coder.decode(tile, read(tile), out), chunks, threads, progress
        )
