"""Decoded tiles, kept for whoever asks next."""

from collections import OrderedDict
from collections.abc import Hashable

import numpy as np

from lfgnn.support.locks import ThreadLock

CACHE_BYTES = 1 << 29
"""This is the default of `lfgnn.open`. The commands keep only the latest group."""
_OVERHEAD = 512
"""An entry takes about this many bytes besides its samples."""


class TileCache:
    """Holds at most `limit` bytes, and drops what was used longest ago. Threads may share one.

    The tiles of the latest group stay in any case, since a page is only reached through those
    before it in its group.
    """

    def __init__(self, limit: int = 0) -> None:
        self.limit, self._lock = limit, ThreadLock()
        self._tiles: OrderedDict[tuple[Hashable, int], np.ndarray] = OrderedDict()
        self._size = 0

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return TileCache, (self.limit,)

    def get(self, group: Hashable, tile: int) -> np.ndarray | None:
        """Return the first pages of a tile, which the caller must not change."""
        with self._lock():
            if (found := self._tiles.get((group, tile))) is not None:
                self._tiles.move_to_end((group, tile))
            return found

    def put(self, group: Hashable, tile: int, samples: np.ndarray) -> None:
        """Keep `samples`, for which `make_room` was called."""
        with self._lock():
            self._drop((group, tile))
            self._tiles[group, tile] = samples
            self._size += samples.nbytes + _OVERHEAD

    def make_room(self, group: Hashable, size: int) -> None:
        """Drop tiles of other groups until `size` more bytes fit."""
        with self._lock():
            for _ in range(len(self._tiles)):
                if self._size + size <= self.limit:
                    return
                oldest = next(iter(self._tiles))
                self._tiles.move_to_end(oldest) if oldest[0] == group else self._drop(oldest)

    def clear(self) -> None:
        """Drop all tiles."""
        with self._lock():
            self._tiles, self._size = OrderedDict(), 0

    def _drop(self, key: tuple[Hashable, int]) -> None:
        if (samples := self._tiles.pop(key, None)) is not None:
            self._size -= samples.nbytes + _OVERHEAD
