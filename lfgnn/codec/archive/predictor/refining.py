"""The refiner corrects a lossy tile after it is decoded.

A quantised sample is known only to its bin. The samples after it say more: if one that was
predicted from it has a large index, it was probably off too. A small network weighs that up.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.header import Refiner
from lfgnn.codec.archive.quantiser import GRADE_BITS
from lfgnn.codec.core.dense_layers import UNIT
from lfgnn.codec.core.lanes import LANES, Lanes, aligned_zeros
from lfgnn.codec.core.network import (
    NO_RECORDER,
    Network,
    Recorder,
    pack_networks,
    record_inputs,
    run_network,
    store_pair,
)
from lfgnn.support.jit import bare_kernel, inlined
from lfgnn.support.simd import load, reinterpret, splat

_STRETCH = 2 * LANES
"""One vector of samples of one phase spans this many columns."""


class _Surround(NamedTuple):
    """It holds a decoded tile with a margin, and where a sample's edges lead in it."""

    ranks: np.ndarray
    indices: np.ndarray
    """The two are uint16 and int16, and have one shape."""
    own: int
    """It is the flat index of the tile's first sample."""
    around: np.ndarray
    later: np.ndarray
    """It holds the flat indices of that sample's neighbours: int64."""
    unit: int
    usual_grade: int


def refine(
    refiner: Refiner,
    ranks: np.ndarray,
    indices: np.ndarray,
    level_count: int,
    recorder: Recorder = NO_RECORDER,
) -> None:
    """Correct `ranks` in place. `indices` is what `sweep` left; both start at phase 0."""
    edges = np.concatenate([refiner.around, refiner.later])
    margin = int(np.abs(edges).max())
    padding = [(margin, margin), (margin, margin + _STRETCH)]
    padded, unit = np.pad(ranks, padding, "reflect"), refiner.unit
    around, later = np.split((edges + margin) @ [padded.shape[1], 1], [len(refiner.around)])
    own = margin * (padded.shape[1] + 1)
    surround = _Surround(
        padded, np.pad(indices, padding), own, around, later, unit, usual_grade(unit)
    )
    network = pack_networks(refiner.networks)
    values = aligned_zeros(network.spans[-1, 1] * LANES, dtype=np.int32)
    _refine(network, surround, level_count, values, ranks, recorder)


def usual_grade(unit: int) -> int:
    """Return about the grade of a scale that is as large as a bin."""
    return 2 * unit.bit_length() + 7


@inlined
def _every_other(plane: np.ndarray, at: int) -> Lanes:
    """Return every other 16-bit number, in the high half of its lane."""
    return reinterpret(load(plane, at, _STRETCH), np.int32) << 16


@inlined
def _rank(ranks: np.ndarray, at: int) -> Lanes:
    return _every_other(ranks, at) >> 16 & 0xFFFF


@inlined
def _rise(ranks: np.ndarray, at: int, own: Lanes, reciprocal: int) -> Lanes:
    return min(max((_rank(ranks, at) - own) * reciprocal >> 8, -32767), 32767)


@inlined
def _weighted_index(indices: np.ndarray, at: int) -> Lanes:
    return _every_other(indices, at) >> (16 + GRADE_BITS) << 2


@inlined
def _store_inputs(surround: _Surround, at: int, values: np.ndarray) -> Lanes:
    """Fill the start of `values` for samples from flat index `at` on, and return their ranks."""
    ranks, indices, middle, around, later, unit, usual = surround
    own, reciprocal = _rank(ranks, at + middle), np.uint32(1 << 18) // np.uint32(unit)
    for pair in range(len(around) // 2):
        low = _rise(ranks, at + around[2 * pair], own, reciprocal)
        store_pair(values, pair, low, _rise(ranks, at + around[2 * pair + 1], own, reciprocal))
    for pair in range(len(later) // 2):
        low = _weighted_index(indices, at + later[2 * pair])
        high = _weighted_index(indices, at + later[2 * pair + 1])
        store_pair(values, len(around) // 2 + pair, low, high)
    index, pair = _weighted_index(indices, at + middle), (len(around) + len(later)) // 2
    grade = _every_other(indices, at + middle) >> 16 & ((1 << GRADE_BITS) - 1)
    store_pair(values, pair, index, abs(index))
    store_pair(values, pair + 1, (grade - usual) << 6, splat(np.int32(UNIT), LANES))
    return own


@bare_kernel
def _refine(
    network: Network,
    surround: _Surround,
    count: int,
    values: np.ndarray,
    out: np.ndarray,
    recorder: Recorder,
) -> None:
    """Write the corrected ranks, of which there are `count`, to `out [height, width]`."""
    (height, width), unit = out.shape, surround.unit
    for row in range(2 * height):
        y = row >> 1
        for x in range(row & 1, width, _STRETCH):
            own = _store_inputs(surround, y * surround.ranks.shape[1] + x, values)
            correction = min(max(run_network(network, row & 3, values)[0], -UNIT), UNIT)
            rank: Lanes = min(max(own + ((correction * unit + 2048) >> 12), 0), count - 1)
            for lane in range(min((width - x + 1) // 2, LANES)):
                out[y, np.uint64(x + 2 * lane)] = rank[lane]
                if len(recorder.rows):
                    record_inputs(recorder, y, x + 2 * lane, values, lane, 0)
