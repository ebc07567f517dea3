"""Decodes bands of deflated samples, until the network takes over."""

import zlib
from collections.abc import Sequence

import numpy as np

from lfgnn.codec.engine import ReadChunk, Sensor, Tables
from lfgnn.parallel import Progress


class ArchiveDecoder:
    """See `engine.Decoder`."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        self.width = sensor.shape[1]
        self.chunk_count = -(-sensor.shape[0] // 256)

    def name(self, chunk: int) -> str:
        return f"tile {chunk}"

    def needs(self, chunk: int) -> Sequence[int]:
        return ()

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        return np.unique(wanted // self.width // 256).tolist()

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        for chunk in chunks:
            band = np.frombuffer(zlib.decompress(read(chunk)), "<u2")
            out[chunk * 256 : chunk * 256 + 256] = band.reshape(-1, self.width)
