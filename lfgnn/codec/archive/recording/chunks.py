"""A chunk holds one tile through all the pages of a group."""

import struct
import zlib

import numpy as np

from lfgnn.codec.archive.chunks import PATCH, find_patches
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor.refining import refine
from lfgnn.codec.archive.predictor.sweep import NONE_KNOWN, Tile, most_vectors
from lfgnn.codec.archive.rans import EMPTY, RansBuffer
from lfgnn.codec.archive.recording.blocks import BLOCK, CODED, FLAT, REPEATED, block_shape, spread
from lfgnn.codec.archive.recording.plan import read_plan
from lfgnn.codec.archive.recording.references import PreparedPlan, ReferencePlanes
from lfgnn.codec.core import plain
from lfgnn.codec.core.lanes import LANES
from lfgnn.codec.core.levels import to_ranks, to_values
from lfgnn.codec.core.tiles import DecodeTile, TiledDecoder, invalid_tile
from lfgnn.codec.engine import Sensor, Tables

STORED, NEW_BUFFER, DEFLATED, SAME_BUFFER, KNOWN, HUFFMAN = range(6)
"""A page's part of a chunk is of one of these kinds."""
_BUFFER_VECTORS, _BUFFER_BYTES = 1 << 15, 1 << 17
"""A buffer's states cost about 100 bytes, so small pages share one, until it is this long."""
_PLAIN = STORED, DEFLATED, HUFFMAN
_LEAST_HUFFMAN, _HUFFMAN_SHARE = 4096, 0.98
"""A Huffman code needs format version 3, so it takes so many samples and must clearly pay."""
_DEFLATE_EVERY = 16
"""A trial of deflation takes time, so it is made on few pages unless it has just paid."""


class _Walk:
    """Writing and reading a chunk share this. `out [pages, height, width]` has the pages so far."""

    def __init__(self, prepared: PreparedPlan, number: int, out: np.ndarray) -> None:
        self.plan, self.box = prepared.plan, prepared.plan.tiling.box(number)
        self.references, self.out = (
            ReferencePlanes(prepared, self.box.shape),
            out[(slice(None), *self.box.slices)],
        )

    def header(self, page: int) -> Header:
        return self.plan.fits[self.plan.pages[page].fit].header

    def tile(self, page: int, ranks: np.ndarray, blocks: np.ndarray) -> Tile:
        """Return the tile of `ranks`, whose repeated blocks are set to the decoded parent's."""
        known, shape = NONE_KNOWN, self.box.shape
        if np.any(blocks == REPEATED):
            parent = to_ranks(self.header(page).levels, self.out[self.plan.pages[page].parent])
            np.copyto(ranks, parent, where=spread(blocks == REPEATED, shape))
        if blocks.any():
            known = spread(blocks != CODED, shape).view(np.uint8)
        return Tile(ranks, self.box.top, self.box.left, known)

    def sweep(self, page: int, buffer: RansBuffer, tile: Tile) -> None:
        """Code the tile, and refine those of its samples that were not known."""
        header, indices = self.header(page), self.references.sweep(page, buffer, tile)
        if header.refiner:
            before = tile.ranks.copy()
            refine(header.refiner, tile.ranks, indices, len(header.levels))
            if len(tile.known):
                np.copyto(tile.ranks, before, where=tile.known > 0)


class ChunkWriter(_Walk):
    """It writes one chunk. For lossless coding, `out` may be the samples themselves."""

    def __init__(
        self, prepared: PreparedPlan, number: int, samples: np.ndarray, out: np.ndarray
    ) -> None:
        super().__init__(prepared, number, out)
        self._samples, self._lossy = samples[(slice(None), *self.box.slices)], out is not samples
        self._vectors = most_vectors(self.box.shape)
        self._buffer = RansBuffer.blank(max(self._vectors, _BUFFER_VECTORS))
        self._parts: list[bytes] = []
        self._buffer_part: int | None = None
        self._buffer_bytes, self._deflated = 0.0, False
        self.kinds: list[int] = []
        """It holds the kind of each page that is written."""

    def write(self, blocks: np.ndarray, limits: list[np.ndarray | None]) -> bytes:
        """Return the chunk, given the kinds of whole pages' blocks and each fit's error limits."""
        rows, columns = block_shape(self.box.shape)
        blocks = blocks[:, self.box.top // BLOCK :, self.box.left // BLOCK :]
        blocks, kinds, flats = blocks[:, :rows, :columns].copy(), self.kinds, []
        for page, own in enumerate(blocks):
            ranks = to_ranks(self.header(page).levels, self._samples[page])
            kinds.append(self._page(page, ranks, own, limits[self.plan.pages[page].fit]))
            own *= kinds[-1] not in _PLAIN
            flats.append(ranks[::BLOCK, ::BLOCK][own == FLAT].astype("<u2").tobytes())
        self._end_buffer()
        outline = zlib.compress(b"".join([bytes(kinds), blocks.tobytes(), *flats]))
        return b"".join([_counted(outline), *self._parts])

    def _page(
        self, page: int, ranks: np.ndarray, blocks: np.ndarray, limits: np.ndarray | None
    ) -> int:
        """Write a page in the shortest way, and return its kind."""
        header, tile = self.header(page), self.tile(page, ranks.copy(), blocks)
        if blocks.all():
            return self._finish(page, KNOWN, b"", tile.ranks)
        if self._buffer.room < self._vectors or self._buffer_bytes > _BUFFER_BYTES:
            self._end_buffer()
        start, size = int(self._buffer.used[0]), np.inf
        if header.predictor:
            self.sweep(page, self._buffer, tile)
            patches = find_patches(header.levels, ranks, tile.ranks, limits)
            size = self._buffer.bits_since(start) / 8 + patches.nbytes
            size += 8 * LANES * (self._buffer_part is None) * (page == len(self._samples) - 1)
        if shorter := self._plainly(page, ranks, size):
            self._buffer.used[0] = start
            return self._finish(page, *shorter, ranks)
        kind = SAME_BUFFER
        if self._buffer_part is None:
            kind, self._buffer_part = NEW_BUFFER, len(self._parts)
            self._parts.append(b"")
        self._buffer_bytes += size
        part = _counted(patches.tobytes()) if header.quantiser.lossy else b""
        return self._finish(page, kind, part, tile.ranks, not (len(patches) or header.refiner))

    def _plainly(self, page: int, ranks: np.ndarray, size: float) -> tuple[int, bytes] | None:
        """Return the page without prediction, if that takes under `size` bytes."""
        depth, best = _depth(self.header(page)), None
        if plain.stored_size(ranks.size, depth) <= size:
            best = STORED, plain.store(ranks, depth)
            size = len(best[1])
        due = self.plan.pages[page].age == 1 or page % _DEFLATE_EVERY == 1
        if (due or best or self._deflated) and plain.may_deflate_to(ranks, int(size)):
            deflated = _counted(plain.deflate(ranks))
            best = (DEFLATED, deflated) if len(deflated) < size else best
            size = min(size, len(deflated))
        self._deflated = best is not None
        if ranks.size >= _LEAST_HUFFMAN and plain.huffman_bytes(ranks, depth) < size:
            coded = _counted(plain.huffman(ranks, depth))
            best = (HUFFMAN, coded) if len(coded) < _HUFFMAN_SHARE * size else best
        return best

    def _finish(
        self, page: int, kind: int, part: bytes, ranks: np.ndarray, as_swept: bool = False
    ) -> int:
        self._parts.append(part)
        self.references.keep(page, None if as_swept else ranks)
        if self._lossy:
            self.out[page] = to_values(self.header(page).levels, ranks)
        return kind

    def _end_buffer(self) -> None:
        if self._buffer_part is not None:
            states, words = self._buffer.finish()
            self._parts[self._buffer_part] = states.astype("<i8").tobytes() + _counted(
                words.tobytes()
            )
        self._buffer_part, self._buffer_bytes = None, 0.0


class ChunkReader(_Walk):
    """It reads as many pages of one chunk as `out` has. Any bytes are safe."""

    def __init__(self, prepared: PreparedPlan, number: int, chunk: bytes, out: np.ndarray) -> None:
        super().__init__(prepared, number, out)
        self._number, self._rest = number, memoryview(chunk)
        self._buffer: RansBuffer | None = None

    def read(self) -> None:
        """Fill the tile's place in `out`, or raise StreamError."""
        kinds, blocks, flats = self._outline()
        for page in range(len(self.out)):
            levels = self.header(page).levels
            ranks, as_swept = self._page(page, kinds[page], blocks[page], flats[page])
            self._expect(ranks.max() < len(levels))
            self.references.keep(page, None if as_swept else ranks)
            self.out[page] = to_values(levels, ranks)
        if len(self.out) == len(kinds):
            self._expect(not self._rest and (self._buffer is None or self._buffer.used_up))

    def _outline(self) -> tuple[bytes, np.ndarray, list[np.ndarray]]:
        """Return the kind of each page, those of its blocks, and the ranks of its flat ones."""
        pages, (rows, columns) = len(self.plan.pages), block_shape(self.box.shape)
        end, reader = pages + pages * rows * columns, zlib.decompressobj()
        try:
            outline = reader.decompress(self._take_counted(), 3 * end)
        except zlib.error:
            outline = b""
        self._expect(reader.eof and not reader.unused_data and len(outline) >= end)
        blocks = np.frombuffer(outline[pages:end], np.uint8).reshape(pages, rows, columns)
        ends = np.cumsum(np.count_nonzero(blocks == FLAT, axis=(1, 2)))
        self._expect(blocks.max() <= REPEATED and len(outline) == end + 2 * ends[-1])
        return outline[:pages], blocks, np.split(np.frombuffer(outline[end:], "<u2"), ends[:-1])

    def _page(
        self, page: int, kind: int, blocks: np.ndarray, flats: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Return a page's ranks, and whether they are just as its sweep left them."""
        header, shape = self.header(page), self.box.shape
        if kind in _PLAIN:
            if kind == STORED:
                size = plain.stored_size(shape[0] * shape[1], _depth(header))
                ranks = plain.unstore(self._take(size), shape, _depth(header))
            elif kind == DEFLATED:
                ranks = plain.inflate(self._take_counted(), shape)
            else:
                ranks = plain.unhuffman(self._take_counted(), shape, _depth(header))
            self._expect(ranks is not None and not blocks.any())
            assert ranks is not None
            return ranks, False
        self._expect(flats.max(initial=0) < len(header.levels))
        self._expect(self.plan.pages[page].parent is not None or REPEATED not in blocks)
        filled = np.zeros(blocks.shape, np.uint16)
        filled[blocks == FLAT] = flats
        ranks = spread(filled, shape) if filled.any() else np.zeros(shape, np.uint16)
        tile = self.tile(page, ranks, blocks)
        if kind == KNOWN:
            self._expect(blocks.all())
            return ranks, False
        if kind == NEW_BUFFER:
            self._begin_buffer()
        self._expect(kind in (NEW_BUFFER, SAME_BUFFER) and self._buffer and header.predictor)
        assert self._buffer is not None
        self.sweep(page, self._buffer, tile)
        listed = self._take_counted(PATCH.itemsize) if header.quantiser.lossy else b""
        patches = np.frombuffer(listed, PATCH)
        self._expect(np.all(patches["place"] < ranks.size))
        ranks.flat[patches["place"]] = patches["rank"]
        return ranks, not (len(patches) or header.refiner)

    def _begin_buffer(self) -> None:
        self._expect(self._buffer is None or self._buffer.used_up)
        states = np.frombuffer(self._take(8 * LANES), "<i8")
        self._expect(states.min() >= EMPTY)
        self._buffer = RansBuffer.written(states, np.frombuffer(self._take_counted(4), "<i4"))

    def _take_counted(self, multiple: int = 1) -> bytes:
        (size,) = struct.unpack("<I", self._take(4))
        self._expect(size % multiple == 0)
        return self._take(size)

    def _take(self, size: int) -> bytes:
        self._expect(size <= len(self._rest))
        part, self._rest = self._rest[:size], self._rest[size:]
        return bytes(part)

    def _expect(self, holds: object) -> None:
        if not holds:
            raise invalid_tile(self._number)


class RecordingDecoder(TiledDecoder):
    """It decodes one group of pages. A chunk is a tile through all of them."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        self._prepared = PreparedPlan(read_plan(sensor, tables))
        super().__init__(self._prepared.plan.tiling)

    def _tile_decoder(self, out: np.ndarray) -> DecodeTile:
        return lambda tile, chunk, out: ChunkReader(self._prepared, tile, chunk, out).read()

    def _threads(self, asked: int | None) -> int:
        return self._prepared.threads(asked)


def _counted(part: bytes) -> bytes:
    return struct.pack("<I", len(part)) + part


def _depth(header: Header) -> int:
    return (len(header.levels) - 1).bit_length()
