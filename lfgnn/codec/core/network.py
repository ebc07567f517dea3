"""These kernels run a dense network on `LANES` samples at once, and record what it sees.

Values are int16, two to an int32, so that one instruction does two multiply-adds in every lane.
`values[pair · LANES + lane]` holds value `2·pair` in its low half and the next in its high half.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.dense_layers import BLOCK, PHASES, WEIGHT_BITS, Networks
from lfgnn.codec.core.lanes import LANES, Lanes, times_pair
from lfgnn.support.jit import inlined, inner
from lfgnn.support.simd import load, reinterpret, splat, store


class Network(NamedTuple):
    """It holds layers in the order in which `run_network` reads them."""

    spans: np.ndarray
    """It holds start, stop and width, all counted in pairs: `[layers, 3]`."""
    weights: np.ndarray
    """It holds for each layer, block and pair of inputs, `BLOCK` pairs: int32 `[PHASES, count]`."""


def pack_networks(networks: Networks) -> Network:
    """Return the kernels' view of `networks`."""
    packed = []
    for layer in networks.weights:
        weights = np.pad(layer, [(0, 0), (0, 0), (0, -layer.shape[2] % BLOCK)])
        count, inputs, outputs = weights.shape
        blocks = weights.reshape(count, inputs // 2, 2, outputs // BLOCK, BLOCK)
        packed.append(blocks.transpose(0, 3, 1, 4, 2).reshape(count, -1))
    halves = np.ascontiguousarray(np.concatenate(packed, axis=1))
    spans = np.array(networks.spans, np.int64)
    return Network(spans // 2, np.tile(halves.view(np.int32), (PHASES // len(halves), 1)))


@inlined
def store_pair(values: np.ndarray, pair: int, low: Lanes, high: Lanes) -> None:
    """Store two vectors whose lanes fit int16."""
    store(values, pair * LANES, (low & 0xFFFF) | (high << 16))


@inlined
def _block(
    values: np.ndarray, start: int, stop: int, weights: np.ndarray, at: int
) -> tuple[Lanes, ...]:
    """Sum four outputs over the pairs `start:stop`, without the weights' fraction."""
    first = second = third = fourth = splat(np.int32(0), LANES)
    for pair in range(start, stop):
        pairs = reinterpret(load(values, pair * LANES, LANES), np.int16)
        first += times_pair(pairs, load(weights, at, 1)[0])
        second += times_pair(pairs, load(weights, at + 1, 1)[0])
        third += times_pair(pairs, load(weights, at + 2, 1)[0])
        fourth += times_pair(pairs, load(weights, at + 3, 1)[0])
        at += BLOCK
    return first >> WEIGHT_BITS, second >> WEIGHT_BITS, third >> WEIGHT_BITS, fourth >> WEIGHT_BITS


@inlined
def _rectify(total: Lanes) -> Lanes:
    return min(max(total, 0), 32767)


@inlined
def run_network(network: Network, phase: int, values: np.ndarray) -> tuple[Lanes, ...]:
    """Append the hidden values to the inputs in `values`, and return the three outputs."""
    spans, weights = network
    at, last = phase * weights.shape[1], len(spans) - 1
    for layer in range(last):
        start, stop = spans[layer, 0], spans[layer, 1]
        for block in range(spans[layer, 2] // 2):
            first, second, third, fourth = _block(values, start, stop, weights, at)
            store_pair(values, stop + 2 * block, _rectify(first), _rectify(second))
            store_pair(values, stop + 2 * block + 1, _rectify(third), _rectify(fourth))
            at += (stop - start) * BLOCK
    first, second, third, _ = _block(values, 0, spans[last, 1], weights, at)
    return first, second, third


class Recorder(NamedTuple):
    """It tells a kernel where to record what its network saw, to learn from."""

    rows: np.ndarray
    """It holds the record to fill for each sample, or −1: int32 `[height, width]`."""
    records: np.ndarray
    """It is int32 `[count, columns]`. Each starts with the network's inputs, two to a column."""


NO_RECORDER = Recorder(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.int32))


@inner
def record_inputs(
    recorder: Recorder, y: int, x: int, values: np.ndarray, lane: int, tail: int
) -> int:
    """Fill all but the last `tail` columns of a sample's record, and return its row."""
    row = recorder.rows[y, x]
    if row >= 0:
        record = recorder.records[row]
        for pair in range(len(record) - tail):
            record[pair] = values[np.uint64(pair * LANES + lane)]
    return row
