"""One pass over a tile, front by front. Encoding, decoding and fitting all run this one kernel."""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.archive.entropy.cells import mark
from lfgnn.codec.archive.entropy.distribution import (
    LARGEST_SCALE,
    SHAPES,
    SMALLEST_SCALE,
    distributions,
)
from lfgnn.codec.archive.entropy.rans import EMPTY, Coder, note_ranks, read_ranks
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor.causal_graph import LAG
from lfgnn.codec.archive.predictor.dense_layers import VALUE_BITS
from lfgnn.codec.archive.predictor.recorder import NO_RECORDER, RECORD_TAIL, Recorder, record_inputs
from lfgnn.codec.archive.predictor.sample_inputs import (
    ABSENT,
    LANE_NUMBERS,
    log2,
    pack_features,
    store_inputs,
)
from lfgnn.codec.archive.predictor.sample_network import (
    LANES,
    pack_networks,
    run_network,
    work_space,
)
from lfgnn.support.jit import inner, kernel
from lfgnn.support.simd import convert, gather, load, select, store


class Swept(NamedTuple):
    """What a pass leaves besides the ranks."""

    coder: Coder
    marks: np.ndarray
    """int16 `[height, width]` for the refiner, or empty if there is none."""


class _History(NamedTuple):
    """The latest fronts, as `[time mod depth, y mod 2, margin + y // 2]`."""

    roots: np.ndarray
    errors: np.ndarray
    margin: int
    places: np.ndarray
    """Where each edge of the front's first sample starts, as a flat index."""
    heard: np.ndarray
    ranks: np.ndarray
    """The ranks of the samples at hand."""


class Sweeper:
    """Runs a header's predictor and quantiser over tiles of ranks. Threads may share it."""

    def __init__(self, header: Header) -> None:
        assert header.predictor is not None
        self._header = header
        self._features = pack_features(header.predictor, len(header.levels))
        self._network = pack_networks(header.predictor.networks)

    def encode(
        self, ranks: np.ndarray, top: int, left: int, recorder: Recorder = NO_RECORDER
    ) -> Swept:
        """Quantise `ranks` in place, and note their intervals. The tile starts at (top, left)."""
        groups = ranks.size // LANES + 2 * (ranks.shape[1] + LAG * len(ranks))
        coder = self._coder(False, np.full(LANES, EMPTY), np.empty(2 * LANES * groups, np.int32))
        return self._run(coder, ranks, top, left, recorder)

    def decode(
        self, states: np.ndarray, words: np.ndarray, ranks: np.ndarray, top: int, left: int
    ) -> Swept:
        """Fill `ranks`. Any words are safe, and any states from `EMPTY` up."""
        coder = self._coder(True, states, np.append(words, np.int32(0)))
        return self._run(coder, ranks, top, left, NO_RECORDER)

    def _coder(self, decoding: bool, states: np.ndarray, words: np.ndarray) -> Coder:
        quantiser, count = self._header.quantiser, len(self._header.levels)
        memory = states.astype(np.int64), words, np.zeros(1, np.int64)
        return Coder(decoding, quantiser.lossy, count, quantiser, distributions(), *memory)

    def _run(
        self, coder: Coder, ranks: np.ndarray, top: int, left: int, recorder: Recorder
    ) -> Swept:
        edges = self._features.edges
        depth = 1 << int(-(edges @ [LAG, 1]).min()).bit_length()
        margin, lanes = int(np.abs(edges[:, 0]).max()) // 2 + 1, (len(ranks) + 1) // 2 + LANES
        shape = (depth, 2, lanes + 2 * margin)
        history = _History(
            np.full(shape, ABSENT, np.int32),
            np.full(shape, self._features.usual_activity, np.int32),
            margin,
            np.zeros(len(edges), np.int64),
            work_space(len(edges) * LANES),
            work_space(LANES),
        )
        values = work_space(self._network.spans[-1, 1] * LANES)
        swept = Swept(coder, np.empty(ranks.shape if self._header.refiner else (0, 0), np.int16))
        _sweep(self._features, self._network, swept, history, values, ranks, (top, left), recorder)
        return swept


@inner
def _place(history: Any, time: int, y: int) -> int:
    depth, _, length = history.roots.shape
    return ((time & (depth - 1)) * 2 + (y & 1)) * length + history.margin + (y >> 1)


@inner
def _begin_front(features: Any, history: Any, time: int, y: int) -> None:
    """Point the edges at this front's neighbours, and clear the oldest front to make room."""
    for edge in range(len(features.edges)):
        dy, dx = features.edges[edge, 0], features.edges[edge, 1]
        history.places[edge] = _place(history, time + LAG * dy + dx, y + dy)
    slot = time & (len(history.roots) - 1)
    roots, errors = history.roots[slot, y & 1], history.errors[slot, y & 1]
    for at in range(len(roots)):
        roots[at], errors[at] = ABSENT, features.usual_activity


@inner
def _distribution(outputs: Any, centre: Any, spread: Any, count: int) -> Any:
    """The mean in 256ths of a rank, the scale class and the shape."""
    shift, widening, shape = outputs
    change = convert(shift, np.int64) * convert(spread, np.int64) >> VALUE_BITS
    return (
        convert(min(max(change + convert(centre, np.int64), -count << 8), count << 9), np.int32),
        min(max((log2(spread) + widening) >> 4, SMALLEST_SCALE), LARGEST_SCALE),
        min(max((shape >> 6) + SHAPES // 2, 0), SHAPES - 1),
    )


@inner
def _record(recorder: Any, y: int, x: int, size: int, values: Any, tail: Any) -> None:
    for lane in range(size):
        row = record_inputs(recorder, y + 2 * lane, x - 2 * LAG * lane, values, lane, RECORD_TAIL)
        for column in range(RECORD_TAIL if row >= 0 else 0):
            recorder.records[row, column - RECORD_TAIL] = tail[column][lane]


@inner
def _scatter(plane: Any, y: int, x: int, size: int, vector: Any, spare: Any) -> None:
    store(spare, 0, vector)
    for lane in range(size):
        plane[np.uint64(y + 2 * lane), np.uint64(x - 2 * LAG * lane)] = spare[lane]


@inner
def _remember(features: Any, history: Any, place: int, rank: Any, base: Any, active: Any) -> None:
    root = gather(features.roots, rank)
    store(history.roots, place, select(active, root, ABSENT))
    store(history.errors, place, select(active, abs(root - base), features.usual_activity))


@kernel
def _sweep(
    features: Any,
    network: Any,
    swept: Any,
    history: Any,
    values: Any,
    ranks: Any,
    corner: Any,
    recorder: Any,
) -> None:
    """At each time, code the even rows' samples and then the odd rows', `LANES` at once."""
    (height, width), (top, left), (coder, marks) = ranks.shape, corner, swept
    for turn in range(2 * (width + LAG * (height - 1))):
        time, first = turn >> 1, max((turn >> 1) - width + LAG, 0) // LAG
        first += (first ^ turn) & 1
        last = min(time // LAG, height - 1)
        _begin_front(features, history, time, first)
        for y in range(first, last + 1, 2 * LANES):
            x, lane, size = time - LAG * y, (y - first) // 2, min((last - y) // 2 + 1, LANES)
            active = load(LANE_NUMBERS, 0, LANES) < size
            for at in range(0 if coder.decoding else size):
                history.ranks[at] = ranks[np.uint64(y + 2 * at), np.uint64(x - 2 * LAG * at)]
            base, centre, spread = store_inputs(features, history, lane, top + y, left + x, values)
            outputs = run_network(network, 2 * ((top + y) & 1) + ((left + x) & 1), values)
            mean, scale, shape = _distribution(outputs, centre, spread, coder.levels)
            if coder.decoding:
                rank, number = read_ranks(coder, base, mean, scale, shape, active)
            else:
                true = select(active, load(history.ranks, 0, LANES), 0)
                low, high, (rank, number) = note_ranks(
                    coder, base, mean, scale, shape, active, true
                )
                if len(recorder.rows):
                    tail = centre, spread, true, low, high, mean, scale, shape
                    _record(recorder, y, x, size, values, tail)
            _remember(features, history, _place(history, time, y), rank, base, active)
            if coder.decoding or coder.lossy:
                _scatter(ranks, y, x, size, rank, history.ranks)
            if len(marks):
                _scatter(marks, y, x, size, mark(coder.quantiser, number, scale), history.ranks)
