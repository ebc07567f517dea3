"""Decodes the tiles of a group of pages."""

from collections.abc import Sequence

import numpy as np

from lfgnn.codec.archive.recording.chunks import ChunkReader
from lfgnn.codec.archive.recording.memory import Lines
from lfgnn.codec.archive.recording.plan import read_plan
from lfgnn.codec.core.tiled_decoder import TiledDecoder
from lfgnn.codec.engine import ReadChunk, Sensor, Tables
from lfgnn.support.parallel import Progress, thread_map


class RecordingDecoder(TiledDecoder):
    """An `engine.Decoder` whose chunks are tiles through all the pages of a group."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        self._lines = Lines(read_plan(sensor, tables))
        super().__init__(self._lines.plan.tiling)

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write the tiles `chunks` of the group's first `len(out)` pages into `out`."""

        def decode_tile(tile: int) -> None:
            ChunkReader(self._lines, tile, read(tile), out).read()

        thread_map(decode_tile, chunks, self._lines.threads(threads), progress)
