"""The pass that corrects a lossy tile after it is decoded.

A quantised sample is known only to its cell. The samples after it say more: if one that was
predicted from it came as a surprise, it was probably off too. A small network weighs that up.
"""

from typing import Any

import numpy as np

from lfgnn.codec.archive.entropy.cells import GRADE_BITS
from lfgnn.codec.archive.header import Refiner
from lfgnn.codec.archive.predictor.dense_layers import UNIT
from lfgnn.codec.archive.predictor.recorder import NO_RECORDER, Recorder, record_inputs
from lfgnn.codec.archive.predictor.sample_network import (
    LANES,
    pack_networks,
    run_network,
    store_pair,
    work_space,
)
from lfgnn.support.jit import inner, kernel
from lfgnn.support.simd import load, reinterpret, splat

_STRETCH = 2 * LANES
"""The columns that one vector of samples of one phase spans."""


def refine(
    refiner: Refiner,
    ranks: np.ndarray,
    marks: np.ndarray,
    level_count: int,
    recorder: Recorder = NO_RECORDER,
) -> None:
    """Correct `ranks` in place. `marks` is what `sweep` left; both start at phase 0."""
    edges = np.concatenate([refiner.around, refiner.later])
    margin = int(np.abs(edges).max())
    padding = [(margin, margin), (margin, margin + _STRETCH)]
    planes = np.pad(ranks, padding, "reflect"), np.pad(marks, padding)
    places = (edges + margin) @ [planes[0].shape[1], 1]
    around, later = np.split(places, [len(refiner.around)])
    sizes = margin * (planes[0].shape[1] + 1), refiner.unit, usual_grade(refiner.unit), level_count
    network = pack_networks(refiner.networks)
    values = work_space(network.spans[-1, 1] * LANES)
    _refine(network, planes, around, later, sizes, values, ranks, recorder)


def usual_grade(unit: int) -> int:
    """About the grade of a scale that is as large as a cell."""
    return 2 * unit.bit_length() + 7


@inner
def _every_other(plane: Any, at: int) -> Any:
    """Every other 16-bit number, in the high half of its lane."""
    return reinterpret(load(plane, at, _STRETCH), np.int32) << 16


@inner
def _rank(ranks: Any, at: int) -> Any:
    return _every_other(ranks, at) >> 16 & 0xFFFF


@inner
def _rise(ranks: Any, at: int, own: Any, reciprocal: int) -> Any:
    return min(max((_rank(ranks, at) - own) * reciprocal >> 8, -32767), 32767)


@inner
def _surprise(marks: Any, at: int) -> Any:
    return _every_other(marks, at) >> (16 + GRADE_BITS) << 2


@inner
def _store_inputs(planes: Any, around: Any, later: Any, sizes: Any, at: int, values: Any) -> Any:
    (ranks, marks), (middle, unit, usual, _) = planes, sizes
    own, reciprocal = _rank(ranks, at + middle), np.uint32(1 << 18) // np.uint32(unit)
    for pair in range(len(around) // 2):
        low = _rise(ranks, at + around[2 * pair], own, reciprocal)
        store_pair(values, pair, low, _rise(ranks, at + around[2 * pair + 1], own, reciprocal))
    for pair in range(len(later) // 2):
        low, high = (
            _surprise(marks, at + later[2 * pair]),
            _surprise(marks, at + later[2 * pair + 1]),
        )
        store_pair(values, len(around) // 2 + pair, low, high)
    surprise, pair = _surprise(marks, at + middle), (len(around) + len(later)) // 2
    grade = _every_other(marks, at + middle) >> 16 & ((1 << GRADE_BITS) - 1)
    store_pair(values, pair, surprise, abs(surprise))
    store_pair(values, pair + 1, (grade - usual) << 6, splat(np.int32(UNIT), LANES))
    return own


@kernel
def _refine(
    network: Any,
    planes: Any,
    around: Any,
    later: Any,
    sizes: Any,
    values: Any,
    out: Any,
    recorder: Any,
) -> None:
    (height, width), (_, unit, _, count) = out.shape, sizes
    for row in range(2 * height):
        y = row >> 1
        for x in range(row & 1, width, _STRETCH):
            own = _store_inputs(planes, around, later, sizes, y * planes[0].shape[1] + x, values)
            correction = min(max(run_network(network, row & 3, values)[0], -UNIT), UNIT)
            rank: Any = min(max(own + ((correction * unit + 2048) >> 12), 0), count - 1)
            for lane in range(min((width - x + 1) // 2, LANES)):
                out[y, np.uint64(x + 2 * lane)] = rank[lane]
                if len(recorder.rows):
                    record_inputs(recorder, y, x + 2 * lane, values, lane, 0)
