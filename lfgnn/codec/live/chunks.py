"""A chunk holds one tile through all the pages of a group."""

import math
import threading
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import read_only
from lfgnn.codec.core.plain import store, stored_size, unstore
from lfgnn.codec.core.tiles import DecodeTile, TiledDecoder, invalid_tile
from lfgnn.codec.engine import Sensor, Tables
from lfgnn.codec.live import distributions
from lfgnn.codec.live.header import MOST_FILTERS, Header, read_header
from lfgnn.codec.live.planes import LANES
from lfgnn.codec.live.rans import words_needed
from lfgnn.codec.live.staging import Stage, restage
from lfgnn.codec.live.sweep import Scratch, TileSetup, read_tile, spare_words, write_tile

STORED, PREDICTED = b"\0", b"\1"


class _Workspace(NamedTuple):
    """A thread keeps these for tiles of one shape. Fresh memory would cost more than a page."""

    setup: TileSetup
    stage: Stage
    lanes: int


class _Tiles:
    """Writing and reading the tiles of a group of so many `pages` share this."""

    def __init__(
        self, header: Header, pages: int, table: np.ndarray, places: np.ndarray | None
    ) -> None:
        self._header, self._pages, self._table, self._places = header, pages, table, places
        self._depth, self._schedule = header.ranking.top.bit_length(), header.schedule(pages)
        self._local = threading.local()

    def _workspace(self, tile: int) -> _Workspace:
        header, box, own = self._header, self._header.tiling.box(tile), vars(self._local)
        if (name := f"work{box.shape}") not in own:
            layout = header.layout(box.shape)
            first, second, third = (header.rules(layout) * MOST_FILTERS)[:MOST_FILTERS]
            planes = layout.allocate(int(self._schedule[:, 0].max()) + 1)
            states, rules = np.zeros((2, header.states), np.uint32), (first, second, third)
            setup = TileSetup(
                layout, planes, rules, self._schedule, header.run, self._table, states
            )
            own[name] = setup, Stage.of(layout.height, layout.lines, header.ranking, self._places)
        setup, stage = own[name]
        return _Workspace(setup, stage.at(box, tile), LANES * len(stage.ranks))

    def _stored_size(self, tile: int) -> int:
        """Return the stored size of one page."""
        return stored_size(math.prod(self._header.tiling.box(tile).shape), self._depth)

    def _plain(self, stage: Stage, tile: int) -> Stage:
        """Return `stage`, for an array that holds the tile's ranks and nothing else."""
        box = (0, 0, *self._header.tiling.box(tile).shape)
        return stage._replace(box=box, places=stage.places[:0], values=stage.values[:0])


class TileWriter(_Tiles):
    """It codes the tiles of `samples [pages, height, width]`, from any threads.

    `places` are those of `Stage`. What the tiles decode to goes into `out`, if there is one.
    """

    def __init__(
        self, header: Header, samples: np.ndarray, places: np.ndarray | None, out: np.ndarray | None
    ) -> None:
        table = distributions.writing_table(distributions.frequencies(header.roots))
        super().__init__(header, len(samples), table, places)
        self._samples, self._out = samples, np.empty((0, 0, 0), np.uint16) if out is None else out

    def encode(self, tile: int) -> bytes:
        """Return the shorter kind of chunk."""
        return self.predicted(tile, self._pages * self._stored_size(tile)) or self.stored(tile)

    def predicted(self, tile: int, most: int) -> bytes | None:
        """Return the predicted chunk, unless its words take more than `most` bytes."""
        (setup, stage, lanes), own = self._workspace(tile), vars(self._local)
        if (name := f"scratch{stage.lines, lanes, most}") not in own:
            shape = min(setup.run, self._pages) * stage.lines, lanes
            residuals, numbers = np.empty((2, *shape), np.uint16)
            words, chunk = (np.empty(n, np.uint16) for n in (words_needed(numbers.size), most // 2))
            own[name] = Scratch(residuals, numbers, np.empty(lanes, np.uint32), words), chunk
        scratch, chunk = own[name]
        length = write_tile(setup, stage, self._samples, scratch, chunk, self._out)
        return None if length < 0 else b"".join([PREDICTED, chunk[:length].data])

    def stored(self, tile: int) -> bytes:
        """Return the stored chunk."""
        stage, parts = self._workspace(tile).stage, [STORED]
        ranks = np.empty(self._header.tiling.box(tile).shape, np.uint16)
        for page, mosaic in enumerate(self._samples):
            restage(stage, mosaic, page, self._plain(stage, tile), ranks)
            parts.append(store(ranks, self._depth))
            if len(self._out):
                restage(stage, mosaic, page, stage, self._out[page])
        return b"".join(parts)


class TileReader(_Tiles):
    """It decodes the tiles of a group of so many `pages`, from any threads."""

    def __init__(self, header: Header, pages: int) -> None:
        table = distributions.reading_table(distributions.frequencies(header.roots))
        super().__init__(header, pages, table, None)

    def decode(self, tile: int, chunk: bytes, out: np.ndarray) -> None:
        """Write `tile` into each page of `out`, which are the group's first."""
        kind, body = chunk[:1], memoryview(chunk)[1:]
        if kind == STORED and len(body) == self._pages * self._stored_size(tile):
            self._stored(tile, body, out)
        elif kind != PREDICTED or len(body) % 2 or not self._predicted(tile, body, out):
            raise invalid_tile(tile)

    def _stored(self, tile: int, body: memoryview, out: np.ndarray) -> None:
        stage, size = self._workspace(tile).stage, self._stored_size(tile)
        for page, mosaic in enumerate(out):
            shape = self._header.tiling.box(tile).shape
            ranks = unstore(bytes(body[page * size :][:size]), shape, self._depth)
            assert ranks is not None
            ranks = read_only(np.minimum(ranks, self._header.ranking.top))
            restage(self._plain(stage, tile), ranks, page, stage, mosaic)

    def _predicted(self, tile: int, body: memoryview, out: np.ndarray) -> bool:
        """Decode a predicted chunk, and say whether it was valid."""
        setup, stage, lanes = self._workspace(tile)
        length = min(len(body) // 2, len(out) * words_needed(stage.lines * lanes))
        words = np.empty(length + spare_words(lanes), np.uint16)
        words[:length], words[length:] = np.frombuffer(body, "<u2", length), 0
        read = read_tile(setup, stage, words, length, out)
        return bool(read >= 0 and (len(out) < self._pages or 2 * read == len(body)))


class LiveDecoder(TiledDecoder):
    """It decodes one group of pages."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        self._header, self._pages = read_header(sensor, tables), sensor.pages
        super().__init__(self._header.tiling)

    def _tile_decoder(self, out: np.ndarray) -> DecodeTile:
        """The kernels write straight into `out`, so it is checked here."""
        fits = out.shape[1:] == self._tiling.shape and len(out) <= self._pages
        if not (fits and out.dtype == np.uint16 and out.flags.c_contiguous and out.flags.writeable):
            raise ValueError(f"cannot decode this group into {out.dtype} of shape {out.shape}")
        return TileReader(self._header, self._pages).decode
