"""A sweep passes over a tile, front by front. Encoding, decoding and fitting all run it."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.header import BAND_SHIFT, Header
from lfgnn.codec.archive.predictor.correction import INPUTS, capture_outcomes, corrected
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
from lfgnn.codec.archive.predictor.sample_inputs import (
    ABSENT,
    Features,
    distribution,
    pack_features,
    store_inputs,
)
from lfgnn.codec.archive.quantiser import lay_bins, pack_index
from lfgnn.codec.archive.rans import Coder, RansBuffer, read_ranks, write_ranks
from lfgnn.codec.core.distribution import distributions
from lfgnn.codec.core.lanes import LANES, Lanes, Mask, aligned_zeros
from lfgnn.codec.core.logarithms import log2
from lfgnn.codec.core.network import (
    NO_RECORDER,
    Network,
    Recorder,
    pack_networks,
    record_inputs,
    run_network,
)
from lfgnn.codec.core.program.corrector import Corrector, is_active
from lfgnn.codec.core.wavefront import LAG
from lfgnn.support.jit import bare_kernel, inlined, inner
from lfgnn.support.simd import convert, gather, mask_bits, ramp, select, splat, store

CENTRE, SPREAD, RANK, LOW, HIGH, MEAN, SCALE, SHAPE = range(-8, 0)
"""These columns follow the inputs in a predictor's record. LOW:HIGH is the rank's bin."""
RECORD_TAIL = 8
NONE_KNOWN = np.zeros((0, 0), np.uint8)
_NO_INDICES = np.zeros((0, 0), np.int16)


class Swept(NamedTuple):
    """It holds what a pass leaves besides the ranks."""

    buffer: RansBuffer
    indices: np.ndarray
    """The refiner reads these packed indices, int16 `[height, width]`. Else they are empty."""


class Tile(NamedTuple):
    """It holds the samples that a pass goes over."""

    ranks: np.ndarray
    """Decoding fills this uint16 `[height, width]`, and lossy encoding quantises it in place."""
    top: int
    left: int
    """These give its corner on the sensor."""
    known: np.ndarray = NONE_KNOWN
    """This uint8 `[height, width]` is 1 where both ends have the rank already, so that it serves as
    context but is not coded. It may be empty."""


class _Work(NamedTuple):
    """It is the work space for the samples at hand. The arrays are int32 `[·, LANES]`."""

    gathered: np.ndarray
    values: np.ndarray
    spare: np.ndarray
    corrector: Corrector


class Sweeper:
    """It runs a header's predictor and quantiser over tiles of ranks. Threads may share it.

    Training gives a `corrector` that captures.
    """

    def __init__(self, header: Header, corrector: Corrector | None = None) -> None:
        assert header.predictor is not None
        self._header, self._graph = header, header.predictor.graph
        self._features = pack_features(header.predictor, len(header.levels))
        self._network = pack_networks(header.predictor.networks)
        self._routes: dict[object, Routes] = {}
        self.roots = self._features.roots
        """It holds the root of each rank."""
        self._corrector = corrector or Corrector.of(header.program, INPUTS)

    def encode(
        self, ranks: np.ndarray, top: int, left: int, recorder: Recorder = NO_RECORDER
    ) -> Swept:
        """Quantise `ranks` in place, and buffer their intervals. The tile starts at (top, left)."""
        buffer = RansBuffer.blank(most_vectors(ranks.shape))
        return Swept(buffer, self.run(buffer, Tile(ranks, top, left), recorder=recorder))

    def decode(
        self, states: np.ndarray, words: np.ndarray, ranks: np.ndarray, top: int, left: int
    ) -> Swept:
        """Fill `ranks`. Any words are safe, and any states from `EMPTY` up."""
        buffer = RansBuffer.written(states, words)
        return Swept(buffer, self.run(buffer, Tile(ranks, top, left)))

    def run(
        self,
        buffer: RansBuffer,
        tile: Tile,
        fronts: Fronts | None = None,
        first_reference: int = OWN_PLANES,
        recorder: Recorder = NO_RECORDER,
    ) -> np.ndarray:
        """Go on with `buffer` over `tile`, leave its roots in `fronts`, and return its indices.

        A graph's reference planes are those of `fronts` from `first_reference` on.
        """
        fronts = fronts or Fronts.latest(len(tile.ranks), self._graph)
        header, layout = self._header, (fronts.planes.shape, fronts.margin, first_reference)
        if layout not in self._routes:
            self._routes[layout] = find_routes(fronts, self._graph, first_reference)
        routes = self._routes[layout]._replace(places=self._routes[layout].places.copy())
        fronts.planes[OWN_ERRORS] = self._features.usual_activity
        quantiser, count = header.quantiser, len(header.levels)
        coder = Coder(buffer, quantiser.lossy, count, quantiser, distributions())
        sizes = self._features.neighbours, self._network.spans[-1, 1], 1
        gathered, values, spare = (aligned_zeros(size * LANES, dtype=np.int32) for size in sizes)
        work = _Work(gathered, values, spare, self._corrector.for_a_thread())
        indices = np.zeros(tile.ranks.shape, np.int16) if header.refiner else _NO_INDICES
        _sweep(self._features, self._network, coder, fronts, routes, work, tile, indices, recorder)
        return indices


def most_vectors(shape: tuple[int, ...]) -> int:
    """Return a bound on the vectors of samples in a tile."""
    height, width = shape
    return height * width // LANES + 2 * (width + LAG * height)


@inlined
def _collect(plane: np.ndarray, y: int, x: int, size: int) -> Lanes:
    """Return the `size` samples of a front from (y, x) on. The other lanes are 0."""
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
def _store_front(
    features: Features, fronts: Fronts, slot: int, y: int, root: Lanes, error: Lanes, inside: Mask
) -> None:
    store(fronts.planes, own_place(fronts, OWN_ROOTS, slot, y), select(inside, root, ABSENT))
    error = select(inside, error, features.usual_activity)
    store(fronts.planes, own_place(fronts, OWN_ERRORS, slot, y), error)


@inlined
def _clear_stale(features: Features, fronts: Fronts, slot: int, y: int) -> None:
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
    indices: np.ndarray,
    recorder: Recorder,
) -> None:
    """At each time, code the even rows' samples and then the odd rows', `LANES` at once."""
    (ranks, top, left, known), (gathered, values, spare, corrector) = tile, work
    corrects = is_active(corrector)
    (height, width), decoding = ranks.shape, coder.buffer.decoding
    for half_step in range(2 * (width + LAG * (height - 1))):
        time, first = half_step >> 1, max((half_step >> 1) - width + LAG, 0) // LAG
        first += (first ^ half_step) & 1
        last, slot = min(time // LAG, height - 1), time % fronts.planes.shape[1]
        _clear_stale(features, fronts, slot, first)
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
                    _store_front(features, fronts, slot, y, root, root - root, inside)
                    continue
            if not aimed:
                aim(fronts, routes, slot, half_step & 1)
                aimed = True
            fetch_ahead(fronts, routes, y >> 1)
            base, centre, spread = store_inputs(
                features, fronts.planes, routes.places, y >> 1, top + y, left + x, gathered, values
            )
            phase = 2 * ((top + y) & 1) + ((left + x) & 1)
            outputs = plain = run_network(network, phase, values)
            bin_width = base
            if corrects:
                bin_width = gather(coder.quantiser.widths, base >> BAND_SHIFT)
                edges = features.near, features.neighbours
                coarseness = log2(bin_width) - log2(spread)
                outputs = corrected(corrector, edges, values, plain, phase, coarseness)
            parameters = distribution(outputs, centre, spread, coder.levels)
            bins = parameters[0], base, base
            if coder.lossy:
                bins = lay_bins(
                    coder.quantiser, base, parameters[0], parameters[1], top + y, left + x
                )
            if decoding:
                rank, index = read_ranks(coder, parameters, bins, active)
            else:
                low, high, rank, index = write_ranks(coder, parameters, bins, active, given)
                if len(recorder.rows):
                    tail = (
                        centre,
                        spread,
                        given,
                        low,
                        high,
                        parameters[0],
                        parameters[1],
                        parameters[2],
                    )
                    _record(recorder, y, x, size, values, tail)
                if corrects and len(corrector.captured):
                    before = distribution(plain, centre, spread, coder.levels)
                    coded = given, bin_width, low, high, parameters[0]
                    capture_outcomes(corrector, active, coded, before, spread, plain[1])
            rank = select(active, rank, given)
            root = gather(features.roots, rank)
            _store_front(
                features, fronts, slot, y, root, select(active, abs(root - base), 0), inside
            )
            if decoding or coder.lossy:
                _scatter(ranks, y, x, size, rank, spare)
            if len(indices):
                packed = select(active, pack_index(coder.quantiser, index, parameters[1]), 0)
                _scatter(indices, y, x, size, packed, spare)
