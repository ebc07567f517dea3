"""A chunk holds one tile, which is predicted, stored or deflated."""

import numpy as np

from lfgnn.codec.archive.header import Header, read_header
from lfgnn.codec.archive.predictor.refining import refine
from lfgnn.codec.archive.predictor.sweep import Sweeper
from lfgnn.codec.archive.rans import EMPTY
from lfgnn.codec.core import plain
from lfgnn.codec.core.lanes import LANES
from lfgnn.codec.core.levels import to_ranks, to_values
from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.tiles import Box, DecodeTile, TiledDecoder, invalid_tile
from lfgnn.codec.engine import ReadChunk, Sensor, Tables

STORED, PREDICTED, DEFLATED = b"\0", b"\1", b"\2"
PATCH = np.dtype([("place", "<u4"), ("rank", "<u2")])
_HEAD = np.dtype([("states", "<i8", LANES), ("patches", "<u4")])


class TileCoder:
    """It codes the tiles of one header. Threads may share it."""

    def __init__(self, header: Header, corrector: Corrector | None = None) -> None:
        self._tiling, self._levels, self._refiner = header.tiling, header.levels, header.refiner
        self._depth = (len(header.levels) - 1).bit_length()
        self._sweeper = Sweeper(header, corrector) if header.predictor else None

    def encode(
        self, number: int, samples: np.ndarray, limits: np.ndarray | None, out: np.ndarray | None
    ) -> bytes:
        """Return the shortest chunk of a tile of `samples`, and put what it decodes to in `out`."""
        box = self._tiling.box(number)
        ranks = to_ranks(self._levels, samples[box.slices])
        options = [self.predict(ranks, box, limits)] if self._sweeper else []
        stored = len(STORED) + plain.stored_size(ranks.size, self._depth)
        shortest = min([stored, *(len(chunk) for chunk, _ in options)])
        if shortest == stored:
            options.insert(0, (STORED + plain.store(ranks, self._depth), ranks))
        if plain.may_deflate_to(ranks, shortest):
            options.append((DEFLATED + plain.deflate(ranks), ranks))
        chunk, decoded = min(options, key=lambda option: len(option[0]))
        if out is not None:
            out[box.slices] = to_values(self._levels, decoded)
        return chunk

    def predict(
        self, ranks: np.ndarray, box: Box, limits: np.ndarray | None
    ) -> tuple[bytes, np.ndarray]:
        """Return a tile as a predicted chunk, and the ranks that this decodes to.

        A sample of rank r comes back within `limits[r]`: any that the quantiser leaves further
        off is listed with its exact rank.
        """
        assert self._sweeper is not None
        coded = ranks.copy()
        buffer, indices = self._sweeper.encode(coded, box.top, box.left)
        self._refine(coded, indices)
        states, words = buffer.finish()
        patches = find_patches(self._levels, ranks, coded, limits)
        head = np.array((states, len(patches)), _HEAD)
        return b"".join([PREDICTED, head.tobytes(), patches.tobytes(), words.tobytes()]), coded

    def decode(self, number: int, chunk: bytes, out: np.ndarray) -> None:
        """Write a tile's samples into the mosaic `out`, or raise StreamError."""
        box, kind, body, ranks = self._tiling.box(number), chunk[:1], chunk[1:], None
        if kind == PREDICTED:
            ranks = self._read_predicted(body, box)
        elif kind == STORED:
            ranks = plain.unstore(body, box.shape, self._depth)
        elif kind == DEFLATED:
            ranks = plain.inflate(body, box.shape)
        if ranks is None or ranks.max() >= len(self._levels):
            raise invalid_tile(number)
        out[box.slices] = to_values(self._levels, ranks)

    def _refine(self, ranks: np.ndarray, indices: np.ndarray) -> None:
        if self._refiner:
            refine(self._refiner, ranks, indices, len(self._levels))

    def _read_predicted(self, body: bytes, box: Box) -> np.ndarray | None:
        if not self._sweeper or len(body) < _HEAD.itemsize:
            return None
        states, count = np.frombuffer(body, _HEAD, 1)[0]
        start = _HEAD.itemsize + int(count) * PATCH.itemsize
        if start > len(body) or (len(body) - start) % 4 or states.min() < EMPTY:
            return None
        patches = np.frombuffer(body[_HEAD.itemsize : start], PATCH)
        words, ranks = np.frombuffer(body[start:], "<i4"), np.zeros(box.shape, np.uint16)
        buffer, indices = self._sweeper.decode(states, words, ranks, box.top, box.left)
        if not buffer.used_up or np.any(patches["place"] >= ranks.size):
            return None
        self._refine(ranks, indices)
        ranks.flat[patches["place"]] = patches["rank"]
        return ranks


class ArchiveDecoder(TiledDecoder):
    """It decodes one mosaic."""

    family = "archive"

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        header = self._header = read_header(sensor, tables)
        super().__init__(header.tiling)
        self._coder = TileCoder(header)

    @property
    def spacing(self) -> float:
        """Return the gap between the levels where they are closest."""
        levels = self._header.levels.astype(float)
        return float(np.gradient(levels).min()) if len(levels) > 1 else 1

    def step(self, read: ReadChunk) -> float:
        """Return the width of the widest bins, which lie where the levels are closest."""
        quantiser = self._header.quantiser
        return float(quantiser.widths.max() / 256 * self.spacing) if quantiser.lossy else 0

    def _tile_decoder(self, out: np.ndarray) -> DecodeTile:
        return self._coder.decode


def find_patches(
    levels: np.ndarray, ranks: np.ndarray, coded: np.ndarray, limits: np.ndarray | None
) -> np.ndarray:
    """Make exact the ranks in `coded` that are beyond their limits, and list them."""
    if limits is None:
        return np.empty(0, PATCH)
    errors = to_values(levels, coded).astype(np.int32) - to_values(levels, ranks)
    places = np.flatnonzero(np.abs(errors) > limits.take(ranks))
    coded.flat[places] = ranks.flat[places]
    return np.rec.fromarrays([places, ranks.flat[places]], PATCH)
