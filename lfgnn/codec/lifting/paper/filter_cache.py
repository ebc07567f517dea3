"""Filters that were derived already, shared by all threads without a lock.

A filter is a header row (mask, mode, band starts) and a row for each node. A writer claims rows
with an atomic add, fills them, and only then publishes their number in a hash table's slot. Two
threads may derive the same filter at once, or overwrite a slot: that costs time, and nothing else.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from lfgnn.codec.lifting.layout import MODES, SITES
from lfgnn.codec.lifting.paper.filters import derive_filters
from lfgnn.codec.lifting.paper.tensor import derive_stencil
from lfgnn.codec.lifting.state import NODE_COUNT, Patch, Settings, Work
from lfgnn.support.jit import inner, kernel
from lfgnn.support.kernels.intrinsics import element_address
from lfgnn.support.simd import load, prefetch, reinterpret, row, set_row, splat, store

STENCIL = MODES
"""The mode under which a mask's gradient stencil is kept."""
_SLOTS, _MOST_ROWS = 1 << 19, 1 << 22
_PROBES = 8


class FilterCache(NamedTuple):
    slots: np.ndarray
    """int64 `[2ⁿ]`: the header's row, or 0."""
    rows: np.ndarray
    """int64 `[capacity, 4]`. The very first entry counts the rows that were claimed."""

    @property
    def is_full(self) -> bool:
        return bool(self.rows[0, 0] + SITES + 2 > len(self.rows))


_latest: dict[bytes, FilterCache] = {}


def cache_for(key: bytes) -> FilterCache:
    """Return the cache of the graphs that `key` stands for. Its memory is touched only as it fills.

    The latest cache is kept, for the next frame of that camera or the next view of that stream.
    """
    cache = _latest.get(key)
    if cache is None or cache.is_full:
        cache = FilterCache(np.zeros(_SLOTS, np.int64), np.zeros((_MOST_ROWS, 4), np.int64))
        _latest.clear()
        _latest[key] = cache
    return cache


@intrinsic
def _acquire(typing: Any, array: Any, index: Any) -> Any:
    return types.int64(array, types.int64), lambda c, b, s, v: b.load_atomic(
        element_address(c, b, s.args[0], v[0], v[1]), "acquire", 8
    )


@intrinsic
def _publish(typing: Any, array: Any, index: Any, value: Any) -> Any:
    return types.int64(array, types.int64, types.int64), lambda c, b, s, v: b.atomic_rmw(
        "xchg", element_address(c, b, s.args[0], v[0], v[1]), v[2], "release"
    )


@intrinsic
def _claim(typing: Any, array: Any, index: Any, value: Any) -> Any:
    return types.int64(array, types.int64, types.int64), lambda c, b, s, v: b.atomic_rmw(
        "add", element_address(c, b, s.args[0], v[0], v[1]), v[2], "monotonic"
    )


@inner
def _slot(mask: int, mode: int, probe: int) -> int:
    mixed = (mask ^ (mask >> 31)) * 0x2545F4914F6CDD1D + mode * 0x1E3779B97F4A7C15
    return ((mixed >> 44) + probe) & (_SLOTS - 1)


@inner
def prefetch_filters(cache: FilterCache, mask: int, mode: int, count: int) -> None:
    """Start to bring a filter of `count` nodes into the cache, some time before it is fetched."""
    first = _acquire(cache.slots, _slot(mask, mode, np.int64(0)))
    for line in range(0, count + 2, 2):
        prefetch(cache.rows, 4 * (first + line))


@inner
def fetch_filters(
    cache: FilterCache, settings: Settings, work: Work, mask: int, mode: int, patch: Patch
) -> None:
    """Give `patch` the filters of (mask, mode), deriving them if the cache lacks them."""
    for probe in range(_PROBES):
        slot = _slot(mask, mode, probe)
        first = _acquire(cache.slots, slot)
        if first == 0:
            break
        if cache.rows[first, 0] == mask and cache.rows[first, 1] == mode:
            _copy_out(cache.rows, first, patch)
            return
    if mode == STENCIL:
        derive_stencil(settings, mask, patch)
    else:
        derive_filters(settings, work, mask, mode, patch)
    count = np.int64(patch.starts[NODE_COUNT])
    first = _claim(cache.rows, 0, count + 1) + 1
    if first + count < len(cache.rows):
        cache.rows[first, 0], cache.rows[first, 1] = mask, mode
        cache.rows[first, 2] = reinterpret(load(patch.starts, 0, 8), np.int64)[0]
        for node in range(count):
            store(cache.rows, 4 * (first + 1 + node), reinterpret(row(patch.nodes, node), np.int64))
        _publish(cache.slots, slot, first)


@inner
def _copy_out(rows: np.ndarray, first: int, patch: Patch) -> None:
    store(patch.starts, 0, reinterpret(splat(rows[first, 2], 1), np.uint8))
    for node in range(patch.starts[NODE_COUNT]):
        set_row(patch.nodes, node, reinterpret(load(rows, 4 * (first + 1 + node), 4), np.int16))


@kernel
def derive_each(
    settings: np.ndarray, work: np.ndarray, patch: np.ndarray, keys: np.ndarray, nodes: np.ndarray
) -> None:
    """Derive, for training, the `nodes [count, 16]` of each key (mask, mode, number in `settings`).

    `settings` holds SETTINGS records, and `work` and `patch` one record each, as scratch space.
    """
    first = 0
    for mask, mode, number in keys:
        derive_filters(settings[number], work[0], mask, mode, patch[0])
        for node in range(patch[0].starts[NODE_COUNT]):
            store(nodes, 16 * (first + node), row(patch[0].nodes, node))
        first += patch[0].starts[NODE_COUNT]
