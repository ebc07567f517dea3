"""Filters that were derived already, shared by all threads without a lock.

A filter is a header row (mask, mode, band starts) and a row for each node. A writer claims rows
with an atomic add, fills them, and only then publishes their number in a hash table's slot. Two
threads may derive the same filter at once, or overwrite a slot: that costs time, and nothing else.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from lfgnn.codec.lifting.filters import derive_filters
from lfgnn.codec.lifting.layout import MODES, SITES
from lfgnn.codec.lifting.records import Record
from lfgnn.codec.lifting.tensor import derive_stencil
from lfgnn.codec.simd import load, reinterpret, row, set_row, splat, store
from lfgnn.jit import inner, kernel

STENCIL = MODES
"""The mode under which a mask's gradient stencil is kept."""
_MOST_ROWS = 1 << 22
_PROBES = 8


class Bank(NamedTuple):
    slots: np.ndarray
    """int64 `[2ⁿ]`: the header's row, or 0."""
    rows: np.ndarray
    """int64 `[capacity, 4]`. The very first entry counts the rows that were claimed."""

    @property
    def is_full(self) -> bool:
        return bool(self.rows[0, 0] + SITES + 2 > len(self.rows))


def empty_bank(sites: int) -> Bank:
    """A bank for pictures with this many sites in all. Memory is touched only as it fills."""
    rows = min(3 * sites + 2 * SITES, _MOST_ROWS)
    return Bank(np.zeros(1 << (rows // 8).bit_length(), np.int64), np.zeros((rows, 4), np.int64))


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(
        context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]]
    )


@intrinsic
def _acquire(typing: Any, array: Any, index: Any) -> Any:
    return types.int64(array, types.int64), lambda c, b, s, v: b.load_atomic(
        _element(c, b, s, v), "acquire", 8
    )


@intrinsic
def _publish(typing: Any, array: Any, index: Any, value: Any) -> Any:
    return types.int64(array, types.int64, types.int64), lambda c, b, s, v: b.atomic_rmw(
        "xchg", _element(c, b, s, v), v[2], "release"
    )


@intrinsic
def _claim(typing: Any, array: Any, index: Any, value: Any) -> Any:
    return types.int64(array, types.int64, types.int64), lambda c, b, s, v: b.atomic_rmw(
        "add", _element(c, b, s, v), v[2], "monotonic"
    )


@inner
def fetch_filters(
    bank: Bank, settings: Record, work: Record, mask: int, mode: int, patch: Record
) -> None:
    """Give `patch` the filters of (mask, mode), deriving them if the bank lacks them."""
    slot = ((mask ^ (mask >> 31)) * 0x2545F4914F6CDD1D + mode * 0x1E3779B97F4A7C15) >> 40
    for _ in range(_PROBES):
        slot = (slot + 1) & (len(bank.slots) - 1)
        first = _acquire(bank.slots, slot)
        if first == 0:
            break
        if bank.rows[first, 0] == mask and bank.rows[first, 1] == mode:
            _copy_out(bank.rows, first, patch)
            return
    if mode == STENCIL:
        derive_stencil(settings, mask, patch)
    else:
        derive_filters(settings, work, mask, mode, patch)
    count = np.int64(patch.starts[7])
    first = _claim(bank.rows, 0, count + 1) + 1
    if first + count < len(bank.rows):
        bank.rows[first, 0], bank.rows[first, 1] = mask, mode
        bank.rows[first, 2] = reinterpret(load(patch.starts, 0, 8), np.int64)[0]
        for node in range(count):
            store(bank.rows, 4 * (first + 1 + node), reinterpret(row(patch.nodes, node), np.int64))
        _publish(bank.slots, slot, first)


@inner
def _copy_out(rows: np.ndarray, first: int, patch: Record) -> None:
    store(patch.starts, 0, reinterpret(splat(rows[first, 2], 1), np.uint8))
    for node in range(patch.starts[7]):
        set_row(patch.nodes, node, reinterpret(load(rows, 4 * (first + 1 + node), 4), np.int16))


@kernel
def derive_each(
    settings: np.ndarray, work: np.ndarray, patch: np.ndarray, keys: np.ndarray, nodes: np.ndarray
) -> None:
    """For training: the rows of each (mask, mode, number in `settings`), one after another."""
    first = 0
    for mask, mode, number in keys:
        derive_filters(settings[number], work[0], mask, mode, patch[0])
        for node in range(patch[0].starts[7]):
            store(nodes, 16 * (first + node), row(patch[0].nodes, node))
        first += patch[0].starts[7]
