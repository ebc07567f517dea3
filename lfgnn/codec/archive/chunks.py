"""One tile to and from its bytes."""

import numpy as np

from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.levels import rank_table
from lfgnn.codec.archive.network import LANES
from lfgnn.codec.archive.rans import EMPTY, Coder, write_words
from lfgnn.codec.archive.refine import refine
from lfgnn.codec.archive.sweep import Sweeper, Swept
from lfgnn.errors import StreamError

STORED, PREDICTED = b"\0", b"\1"
_HEAD = np.dtype([("states", "<i8", LANES), ("patches", "<u4")])
_PATCH = np.dtype([("place", "<u4"), ("rank", "<u2")])


class TileCoder:
    """Codes the tiles of one header. Threads may share it."""

    def __init__(self, header: Header) -> None:
        self._tiling, self._levels = header.tiling, header.levels
        self._ranks = rank_table(header.levels)
        self._depth = (len(header.levels) - 1).bit_length()
        self._sweeper = Sweeper(header) if header.predictor else None
        self._refiner = header.refiner

    def encode(
        self, number: int, samples: np.ndarray, limits: np.ndarray | None, out: np.ndarray | None
    ) -> bytes:
        """The chunk of a tile of `samples`. What it decodes to goes into `out`.

        A sample of rank r comes back within `limits[r]`: any that the quantiser leaves further
        off is listed with its exact rank. A tile that prediction does not shrink is stored.
        """
        box = self._tiling.box(number)
        source = decoded = samples[box.slices]
        ranks = self._ranks.take(source)
        chunk = None
        if self._sweeper:
            coded = ranks.copy()
            coder = self._refine(self._sweeper.encode(coded, box.top, box.left), coded)
            notes = coder.words[: coder.used[0]]
            words = notes[write_words(coder.states, notes) :].astype("<i4")
            patches = self._patch(ranks, coded, limits)
            head = np.array((coder.states, len(patches)), _HEAD)
            chunk = b"".join([PREDICTED, head.tobytes(), patches.tobytes(), words.tobytes()])
        if chunk is None or len(chunk) >= self.stored_size(number):
            chunk = STORED + b"".join(
                np.packbits(ranks & (1 << bit) > 0).tobytes() for bit in range(self._depth)
            )
        elif out is not None:
            decoded = self._levels.take(coded)
        if out is not None:
            out[box.slices] = decoded
        return chunk

    def stored_size(self, number: int) -> int:
        """The bytes of a tile that is stored as it is."""
        height, width = self._tiling.box(number).shape
        return len(STORED) + self._depth * -(-height * width // 8)

    def decode(self, number: int, chunk: bytes, out: np.ndarray) -> None:
        """Write a tile's samples into the mosaic `out`, or raise StreamError."""
        box = self._tiling.box(number)
        ranks = np.zeros(box.shape, np.uint16)
        if chunk[:1] == STORED:
            sound = len(chunk) == self.stored_size(number) and self._unpack(chunk[1:], ranks)
        else:
            sound = chunk[:1] == PREDICTED and self._predict(chunk[1:], ranks, box.top, box.left)
        if not sound or ranks.max() >= len(self._levels):
            raise StreamError(f"the contents of tile {number} make no sense")
        out[box.slices] = self._levels.take(ranks)

    def _refine(self, swept: Swept, ranks: np.ndarray) -> Coder:
        if self._refiner:
            refine(self._refiner, ranks, swept.marks, len(self._levels))
        return swept.coder

    def _patch(self, ranks: np.ndarray, coded: np.ndarray, limits: np.ndarray | None) -> np.ndarray:
        """Make exact the ranks in `coded` that are beyond their limits, and list them."""
        if limits is None:
            return np.empty(0, _PATCH)
        errors = self._levels.take(coded).astype(np.int32) - self._levels.take(ranks)
        places = np.flatnonzero(np.abs(errors) > limits.take(ranks))
        coded.flat[places] = ranks.flat[places]
        return np.rec.fromarrays([places, ranks.flat[places]], _PATCH)

    def _unpack(self, body: bytes, ranks: np.ndarray) -> bool:
        planes = np.frombuffer(body, np.uint8).reshape(self._depth, -(-ranks.size // 8))
        for bit, plane in enumerate(planes):
            ranks |= np.unpackbits(plane, count=ranks.size).reshape(ranks.shape) * np.uint16(
                1 << bit
            )
        return True

    def _predict(self, body: bytes, ranks: np.ndarray, top: int, left: int) -> bool:
        if not self._sweeper or len(body) < _HEAD.itemsize:
            return False
        states, count = np.frombuffer(body, _HEAD, 1)[0]
        start = _HEAD.itemsize + int(count) * _PATCH.itemsize
        if start > len(body) or (len(body) - start) % 4 or states.min() < EMPTY:
            return False
        patches = np.frombuffer(body[_HEAD.itemsize : start], _PATCH)
        words = np.frombuffer(body[start:], "<i4")
        if np.any(patches["place"] >= ranks.size):
            return False
        coder = self._refine(self._sweeper.decode(states, words, ranks, top, left), ranks)
        ranks.flat[patches["place"]] = patches["rank"]
        return bool(coder.used[0] == len(words) and np.all(coder.states == EMPTY))
