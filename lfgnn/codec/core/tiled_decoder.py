"""What the decoders of `archive`, `recording` and `live` share. It imports no kernel."""

from collections.abc import Sequence

import numpy as np

from lfgnn.codec.core.tiles import Tiling


class TiledDecoder:
    """All but `decode` of an `engine.Decoder` whose chunks are tiles that need no other."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling

    @property
    def chunk_count(self) -> int:
        """How many tiles the mosaic has."""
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
