"""One pass over a tile, front by front. Encoding, decoding and fitting all run this one kernel."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.entropy.cells import lay_cells, mark
from lfgnn.codec.archive.entropy.rans import Coder, Tape, note_ranks, read_ranks
from lfgnn.codec.archive.header import BAND_SHIFT, Header
from lfgnn.codec.archive.predictor.causal_graph import LAG
from lfgnn.codec.archive.predictor.correction import INPUTS, corrected, take_notes
from lfgnn.codec.archive.predictor.fronts import (
    OWN_ERRORS,
    OWN_PLANES,
    OWN_ROOTS,
    Fronts,
    Routes,
    aim,
    fetch_ahead,
    find_routes,
    own_place,
)
from lfgnn.codec.archive.predictor.recorder import NO_RECORDER, RECORD_TAIL, Recorder, record_inputs
from lfgnn.codec.archive.predictor.sample_inputs import (
    ABSENT,
    Features,
    distribution,
    pack_features,
    store_inputs,
)
from lfgnn.codec.core.distribution import distributions
from lfgnn.codec.core.lanes import LANES, Lanes, Mask, inlined, log2, work_space
from lfgnn.codec.core.network import Network, pack_networks, run_network
from lfgnn.codec.core.program.corrector import Corrector, is_active
from lfgnn.support.jit import bare_kernel, inner
from lfgnn.support.simd import convert, gather, mask_bits, ramp, select, splat, store

NONE_KNOWN = np.zeros((0, 0), np.uint8)
_NO_MARKS = np.zeros((0, 0), np.int16)


class Swept(NamedTuple):
    """What a pass leaves besides the ranks."""

    tape: Tape
    marks: np.ndarray
    """int16 `[height, width]` for the refiner, or empty if there is none."""


class Tile(NamedTuple):
    """The samples that a pass goes over."""

    ranks: np.ndarray
    """uint16 `[height, width]`. Decoding fills it, and lossy encoding quantises it in place."""
    top: int
    left: int
    """Its corner on the sensor."""
    known: np.ndarray = NONE_KNOWN
    """uint8 `[height, width]`, or empty: 1 where both ends have the rank already, so that it is
    heard but not coded."""


class _Work(NamedTuple):
    """For the samples at hand. The arrays are int32 `[·, LANES]`."""

    heard: np.ndarray
    values: np.ndarray
    spare: np.ndarray
    corrector: Corrector


class Sweeper:
    """Runs a header's predictor and quantiser over tiles of ranks. Threads may share it.

    Training gives a `corrector` that takes notes.
    """

    def __init__(self, header: Header, corrector: Corrector | None = None) -> None:
        assert header.predictor is not None
        self._header, self._graph = header, header.predictor.graph
        self._features = pack_features(header.predictor, len(header.levels))
        self._network = pack_networks(header.predictor.networks)
        self._routes: dict[object, Routes] = {}
        self.roots = self._features.roots
        """The root of each rank."""
        self._corrector = corrector or Corrector.of(header.program, INPUTS)

    def encode(
        self, ranks: np.ndarray, top: int, left: int, recorder: Recorder = NO_RECORDER
    ) -> Swept:
        """Quantise `ranks` in place, and note their intervals. The tile starts at (top, left)."""
        tape = Tape.blank(most_vectors(ranks.shape))
        return Swept(tape, self.run(tape, Tile(ranks, top, left), recorder=recorder))

    def decode(
        self, states: np.ndarray, words: np.ndarray, ranks: np.ndarray, top: int, left: int
    ) -> Swept:
        """Fill `ranks`. Any words are safe, and any states from `EMPTY` up."""
        tape = Tape.written(states, words)
        return Swept(tape, self.run(tape, Tile(ranks, top, left)))

    def run(
        self,
        tape: Tape,
        tile: Tile,
        fronts: Fronts | None = None,
        first_reference: int = OWN_PLANES,
        recorder: Recorder = NO_RECORDER,
    ) -> np.ndarray:
        """Go on with `tape` over `tile`, leave its roots in `fronts`, and give its marks.

        A graph's reference planes are those of `fronts` from `first_reference` on.
        """
        fronts = fronts or Fronts.latest(len(tile.ranks), self._graph)
        header, layout = self._header, (fronts.planes.shape, fronts.margin, first_reference)
        if layout not in self._routes:
            self._routes[layout] = find_routes(fronts, self._graph, first_reference)
        routes = self._routes[layout]._replace(places=self._routes[layout].places.copy())
        fronts.planes[OWN_ERRORS] = self._features.usual_activity
        quantiser, count = header.quantiser, len(header.levels)
        coder = Coder(tape, quantiser.lossy, count, quantiser, distributions())
        sizes = self._features.neighbours, self._network.spans[-1, 1], 1
        heard, values, spare = (work_space(size * LANES) for size in sizes)
        work = _Work(heard, values, spare, self._corrector.for_a_thread())
        marks = np.zeros(tile.ranks.shape, np.int16) if header.refiner else _NO_MARKS
        _sweep(self._features, self._network, coder, fronts, routes, work, tile, marks, recorder)
        return marks


def most_vectors(shape: tuple[int, ...]) -> int:
    """A bound on the vectors of samples in a tile."""
    height, width = shape
    return height * width // LANES + 2 * (width + LAG * height)


@inlined
def _collect(plane: np.ndarray, y: int, x: int, size: int) -> Lanes:
    """The `size` samples of a front from (y, x) on. The other lanes are 0."""
    width = plane.shape[1]
    lane = ramp(LANES)
    steps = min(lane, size - 1) * (2 * width - 2 * LAG) + (y * width + x)
    return select(lane < size, convert(gather(plane, steps), np.int32), 0)


@inlined
def _scatter(
    plane: np.ndarray, y: int, x: int, size: int, vector: Lanes, spare: np.ndarray
) -> None:
    store(spare, 0, vector)
    for lane in range(size):
        plane[np.uint64(y + 2 * lane), np.uint64(x - 2 * LAG * lane)] = spare[lane]


@inner
def _record(
    recorder: Recorder, y: int, x: int, size: int, values: np.ndarray, tail: tuple[Lanes, ...]
) -> None:
    for lane in range(size):
        row = record_inputs(recorder, y + 2 * lane, x - 2 * LAG * lane, values, lane, RECORD_TAIL)
        for column in range(RECORD_TAIL if row >= 0 else 0):
            recorder.records[row, column - RECORD_TAIL] = tail[column][lane]


@inlined
def _remember(
    features: Features, fronts: Fronts, slot: int, y: int, root: Lanes, error: Lanes, inside: Mask
) -> None:
    store(fronts.planes, own_place(fronts, OWN_ROOTS, slot, y), select(inside, root, ABSENT))
    error = select(inside, error, features.usual_activity)
    store(fronts.planes, own_place(fronts, OWN_ERRORS, slot, y), error)


@inlined
def _forget(features: Features, fronts: Fronts, slot: int, y: int) -> None:
    """Clear what an older front left in the rows above `y`, which have ended since."""
    end = fronts.margin + (y >> 1)
    for lane in range(end - fronts.stale, end):
        fronts.planes[OWN_ROOTS, slot, y & 1, np.uint64(lane)] = ABSENT
        fronts.planes[OWN_ERRORS, slot, y & 1, np.uint64(lane)] = features.usual_activity


@bare_kernel
def _sweep(
    features: Features,
    network: Network,
    coder: Coder,
    fronts: Fronts,
    routes: Routes,
    work: _Work,
    tile: Tile,
    marks: np.ndarray,
    recorder: Recorder,
) -> None:
    """At each time, code the even rows' samples and then the odd rows', `LANES` at once."""
    (ranks, top, left, known), (heard, values, spare, corrector) = tile, work
    corrects = is_active(corrector)
    (height, width), decoding = ranks.shape, coder.tape.decoding
    for turn in range(2 * (width + LAG * (height - 1))):
        time, first = turn >> 1, max((turn >> 1) - width + LAG, 0) // LAG
        first += (first ^ turn) & 1
        last, slot = min(time // LAG, height - 1), time % fronts.planes.shape[1]
        _forget(features, fronts, slot, first)
        aimed = False
        for y in range(first, last + 1, 2 * LANES):
            x, size = time - LAG * y, min((last - y) // 2 + 1, LANES)
            inside = active = ramp(LANES) < size
            given = splat(np.int32(0), LANES)
            if len(known) or not decoding:
                given = _collect(ranks, y, x, size)
            if len(known):
                active = inside & (_collect(known, y, x, size) == 0)
                if mask_bits(active) == 0:
                    root = gather(features.roots, given)
                    _remember(features, fronts, slot, y, root, root - root, inside)
                    continue
            if not aimed:
                aim(fronts, routes, slot, turn & 1)
                aimed = True
            fetch_ahead(fronts, routes, y >> 1)
            base, centre, spread = store_inputs(
                features, fronts.planes, routes.places, y >> 1, top + y, left + x, heard, values
            )
            phase = 2 * ((top + y) & 1) + ((left + x) & 1)
            outputs = plain = run_network(network, phase, values)
            cell = base
            if corrects:
                cell = gather(coder.quantiser.widths, base >> BAND_SHIFT)
                outputs = corrected(
                    corrector, features, values, plain, phase, log2(cell) - log2(spread)
                )
            odds = distribution(outputs, centre, spread, coder.levels)
            cells = odds[0], base, base
            if coder.lossy:
                cells = lay_cells(coder.quantiser, base, odds[0], odds[1], top + y, left + x)
            if decoding:
                rank, number = read_ranks(coder, odds, cells, active)
            else:
                low, high, rank, number = note_ranks(coder, odds, cells, active, given)
                if len(recorder.rows):
                    tail = centre, spread, given, low, high, odds[0], odds[1], odds[2]
                    _record(recorder, y, x, size, values, tail)
                if corrects and len(corrector.notes):
                    before = distribution(plain, centre, spread, coder.levels)
                    coded = given, cell, low, high, odds[0]
                    take_notes(corrector, active, coded, before, spread, plain[1])
            rank = select(active, rank, given)
            root = gather(features.roots, rank)
            _remember(features, fronts, slot, y, root, select(active, abs(root - base), 0), inside)
            if decoding or coder.lossy:
                _scatter(ranks, y, x, size, rank, spare)
            if len(marks):
                marked = select(active, mark(coder.quantiser, number, odds[1]), 0)
                _scatter(marks, y, x, size, marked, spare)
