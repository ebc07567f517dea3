"""One pass over a tile, front by front. Encoding, decoding and fitting all run this one kernel."""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.archive.cells import Quantiser
from lfgnn.codec.archive.distribution import (
    LARGEST_SCALE,
    SHAPES,
    SMALLEST_SCALE,
    distributions,
)
from lfgnn.codec.archive.features import ABSENT, log2, pack_features, store_inputs
from lfgnn.codec.archive.graph import LAG
from lfgnn.codec.archive.network import LANES, pack_network, run_network
from lfgnn.codec.archive.predictor import VALUE_BITS, Predictor
from lfgnn.codec.archive.rans import EMPTY, STATES, Coder, note_front, read_front
from lfgnn.codec.simd import convert, store
from lfgnn.jit import inner, kernel

CENTRE, SPREAD, RANK, MEAN, SCALE, SHAPE = range(-6, 0)
"""The last columns of a record. The columns before them hold the network's inputs in pairs."""
RECORD_TAIL = 6


class Recorder(NamedTuple):
    """Asks a pass for what the network saw and said."""

    rows: np.ndarray
    """int32 `[height, width]`: the record to fill for each sample, or −1."""
    records: np.ndarray
    """int32 `[count, inputs / 2 + RECORD_TAIL]`."""


class _History(NamedTuple):
    """The latest fronts, as `[time mod depth, y mod 2, margin + y // 2]`."""

    roots: np.ndarray
    errors: np.ndarray
    margin: int
    places: np.ndarray
    """Where each edge of the front's first sample starts, as a flat index."""
    heard: np.ndarray


class _Front(NamedTuple):
    """The samples of one time and one row parity, from the top down."""

    bases: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    shapes: np.ndarray
    ranks: np.ndarray


_NO_RECORDER = Recorder(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.int32))


class Sweeper:
    """Runs one predictor and quantiser over tiles of ranks. Threads may share it."""

    def __init__(self, predictor: Predictor, quantiser: Quantiser, level_count: int) -> None:
        self._features = pack_features(predictor, level_count)
        self._network = pack_network(predictor)
        self._quantiser = quantiser
        self._tables = distributions()

    def encode(
        self, ranks: np.ndarray, top: int, left: int, recorder: Recorder = _NO_RECORDER
    ) -> Coder:
        """Quantise `ranks` in place, and note their intervals. The tile starts at (top, left)."""
        states, notes = np.full(STATES, EMPTY, np.int64), np.empty(2 * ranks.size, np.uint32)
        return self._run(
            Coder(False, states, notes, np.zeros(2, np.int64)), ranks, top, left, recorder
        )

    def decode(
        self, states: np.ndarray, words: np.ndarray, ranks: np.ndarray, top: int, left: int
    ) -> bool:
        """Fill `ranks`, and tell whether that used up the states and the words exactly."""
        padded = np.append(words, np.uint32(0))
        coder = Coder(True, states.astype(np.int64), padded, np.zeros(2, np.int64))
        self._run(coder, ranks, top, left, _NO_RECORDER)
        return bool(coder.counters[1] == len(words) and np.all(coder.states == EMPTY))

    def _run(
        self, coder: Coder, ranks: np.ndarray, top: int, left: int, recorder: Recorder
    ) -> Coder:
        edges = self._features.edges
        depth = 1 << int(-(edges @ [LAG, 1]).min()).bit_length()
        margin, lanes = int(np.abs(edges[:, 0]).max()) // 2 + 1, (len(ranks) + 1) // 2 + LANES
        shape = (depth, 2, lanes + 2 * margin)
        history = _History(
            np.full(shape, ABSENT, np.int32),
            np.full(shape, self._features.usual_activity, np.int32),
            margin,
            np.zeros(len(edges), np.int64),
            _aligned(len(edges) * LANES),
        )
        front = _Front(*(_aligned(lanes) for _ in _Front._fields))
        values = _aligned(self._network.spans[-1, 1] * LANES)
        model = (self._features, self._network, self._quantiser, self._tables)
        _sweep(*model, coder, history, front, values, ranks, top, left, recorder)
        return coder


def _aligned(count: int) -> np.ndarray:
    """int32 zeros that start on a cache line."""
    spare = np.zeros(count + 16, np.int32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]


@inner
def _place(history: Any, time: int, y: int) -> int:
    depth, _, length = history.roots.shape
    return ((time & (depth - 1)) * 2 + (y & 1)) * length + history.margin + (y >> 1)


@inner
def _predict(
    features: Any, network: Any, history: Any, front: Any, values: Any, lane: int, y: int, x: int
) -> Any:
    """Write the distributions of `LANES` samples to the front. Gives their centre and spread."""
    base, centre, spread = store_inputs(features, history, lane, y, x, values)
    shift, widening, shape = run_network(network, 2 * (y & 1) + (x & 1), values)
    mean = convert(shift, np.int64) * convert(spread, np.int64) >> VALUE_BITS
    top = len(features.roots) << 8
    mean = min(max(mean + convert(centre, np.int64), -top), 2 * top)
    scale = min(max((log2(spread) + widening) >> 4, SMALLEST_SCALE), LARGEST_SCALE)
    store(front.bases, lane, base)
    store(front.means, lane, convert(mean, np.int32))
    store(front.scales, lane, scale)
    store(front.shapes, lane, min(max((shape >> 6) + SHAPES // 2, 0), SHAPES - 1))
    return centre, spread


@inner
def _record(record: Any, front: Any, values: Any, lane: int, centre: int, spread: int) -> None:
    for pair in range(len(record) - RECORD_TAIL):
        record[pair] = values[np.uint64(pair * LANES + lane % LANES)]
    record[CENTRE], record[SPREAD], record[RANK] = centre, spread, front.ranks[lane]
    record[MEAN], record[SCALE] = front.means[lane], front.scales[lane]
    record[SHAPE] = front.shapes[lane]


@inner
def _remember(features: Any, history: Any, front: Any, time: int, y: int, size: int) -> None:
    """Put the front in the place of the oldest one."""
    slot = time & (len(history.roots) - 1)
    roots, errors = history.roots[slot, y & 1], history.errors[slot, y & 1]
    for at in range(len(roots)):
        roots[at], errors[at] = ABSENT, features.usual_activity
    for lane in range(size):
        at = np.uint64(history.margin + (y >> 1) + lane)
        root = features.roots[np.uint32(front.ranks[lane])]
        roots[at], errors[at] = root, abs(root - front.bases[lane])


@kernel
def _sweep(
    features: Any,
    network: Any,
    quantiser: Any,
    tables: Any,
    coder: Any,
    history: Any,
    front: Any,
    values: Any,
    ranks: Any,
    top: int,
    left: int,
    recorder: Any,
) -> None:
    (height, width), edges, count = ranks.shape, features.edges, len(features.roots)
    for turn in range(2 * (width + LAG * (height - 1))):
        time, y = turn >> 1, max((turn >> 1) - width + LAG, 0) // LAG
        y += (y ^ turn) & 1
        x, size = time - LAG * y, (min(time // LAG, height - 1) - y) // 2 + 1
        for edge in range(len(edges)):
            dy, dx = edges[edge, 0], edges[edge, 1]
            history.places[edge] = _place(history, time + LAG * dy + dx, y + dy)
        for lane in range(0 if coder.decoding else size):
            front.ranks[lane] = ranks[np.uint64(y + 2 * lane), np.uint64(x - 2 * LAG * lane)]
        for first in range(0, size, LANES):
            down, right = top + y + 2 * first, left + x - 2 * LAG * first
            centre, spread = _predict(features, network, history, front, values, first, down, right)
            for lane in range(first, min(first + LANES, size) if len(recorder.rows) else 0):
                row, at = recorder.rows[y + 2 * lane, x - 2 * LAG * lane], lane - first
                if row >= 0:
                    _record(recorder.records[row], front, values, lane, centre[at], spread[at])
        if coder.decoding:
            read_front(coder, tables, quantiser, count, front, size)
        else:
            note_front(coder, tables, quantiser, count, front, size)
        for lane in range(size):
            ranks[np.uint64(y + 2 * lane), np.uint64(x - 2 * LAG * lane)] = front.ranks[lane]
        _remember(features, history, front, time, y, size)
