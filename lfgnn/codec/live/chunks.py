"""One tile through all the pages of a group, to and from its chunk."""

import threading
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lfgnn.codec.archive.entropy.plain import store, stored_size, unstore
from lfgnn.codec.live import distributions
from lfgnn.codec.live.header import Header
from lfgnn.codec.live.lanes import LANES
from lfgnn.codec.live.planes import Layout
from lfgnn.codec.live.prediction import Rule
from lfgnn.codec.live.ranks import look_up_ranks, look_up_values
from lfgnn.codec.live.rans import LOWEST_STATE, words_needed, write_residuals
from lfgnn.codec.live.shear import band_buffer, shear, sheared_shape, unshear
from lfgnn.codec.live.sweep import find_residuals, read_page, spare_words
from lfgnn.errors import StreamError

STORED, PREDICTED = b"\0", b"\1"


class _Workspace:
    """One thread's arrays for the tiles of one shape. Fresh memory would cost more than a page."""

    def __init__(self, header: Header, shape: tuple[int, int], pages: int) -> None:
        self.header, self.shape, self.pages = header, shape, pages
        self.layout = header.layout(shape)
        self.planes = [self.layout.allocate() for _ in range(min(header.period, pages))]
        self.rows = band_buffer(self.layout.lines)
        self.ranks, self.dither = np.zeros((2, *sheared_shape(*self.layout[:2])), np.uint16)
        self.lanes = LANES * len(self.ranks)
        self._rules = header.rules(self.layout, pages)

    def state(self, page: int) -> tuple[np.ndarray, Layout, Rule, np.ndarray, np.ndarray]:
        """The first arguments of both sweeps."""
        planes = self.planes[page % self.header.period]
        return planes, self.layout, self._rules[page], self.ranks, self.dither

    @cached_property
    def for_writing(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, entry numbers and words of a run of pages."""
        shape = min(self.header.run, self.pages), self.layout.lines, self.lanes
        residuals = np.empty(shape, np.uint16)
        return residuals, np.empty_like(residuals), np.empty(words_needed(residuals.size), "<u2")


class TileCoder:
    """Codes the tiles of one group of so many `pages`. Its methods are thread-safe."""

    def __init__(self, header: Header, pages: int) -> None:
        self._header, self._pages, self._local = header, pages, threading.local()
        self._shares = distributions.frequencies(header.roots)
        self._depth = header.ranking.top.bit_length()

    @cached_property
    def _writing_table(self) -> np.ndarray:
        return distributions.writing_table(self._shares)

    @cached_property
    def _reading_table(self) -> np.ndarray:
        return distributions.reading_table(self._shares)

    def encode(
        self, tile: int, samples: np.ndarray, places: np.ndarray | None, out: np.ndarray | None
    ) -> bytes:
        """The chunk of `tile` in the read-only `samples`. What it decodes to goes into `out`."""
        chunk, work = self.predicted(tile, samples, places, out), self._workspace(tile)
        if len(chunk) <= self._pages * self._stored_size(work):
            return chunk
        parts, ranks = [STORED], np.empty(work.shape, np.uint16)
        for _ in self._ranked_pages(work, tile, samples, places):
            unshear(ranks, (0, 0, *work.shape), work.layout.lines, work.rows, work.ranks)
            parts.append(store(ranks, self._depth))
        return b"".join(parts)

    def predicted(
        self, tile: int, samples: np.ndarray, places: np.ndarray | None, out: np.ndarray | None
    ) -> bytes:
        """As `encode`, even where storing the ranks would be shorter."""
        work, run, parts = self._workspace(tile), self._header.run, [PREDICTED]
        residuals, numbers, words = work.for_writing
        for page in self._ranked_pages(work, tile, samples, places):
            find_residuals(*work.state(page), residuals[page % run], numbers[page % run])
            if out is not None:
                self._deliver(work, tile, out[page])
            if (page + 1) % run == 0 or page + 1 == self._pages:
                lines = [a[: page % run + 1].reshape(-1, work.lanes) for a in (residuals, numbers)]
                start = write_residuals(*lines, self._writing_table, self._header.states, words)
                parts.append(words[start:].tobytes())
        return b"".join(parts)

    def decode(self, tile: int, chunk: bytes, out: np.ndarray) -> None:
        """Write `tile` into each page of `out`, which are the group's first."""
        work, body = self._workspace(tile), memoryview(chunk)[1:]
        if chunk[:1] == STORED and len(body) == self._pages * self._stored_size(work):
            self._decode_stored(work, tile, body, out)
        elif chunk[:1] != PREDICTED or len(body) % 2 or not self._sweep(work, tile, body, out):
            raise StreamError(f"tile {tile} does not decode; lfgnn encode did not write it")

    def _decode_stored(
        self, work: _Workspace, tile: int, body: memoryview, out: np.ndarray
    ) -> None:
        size = self._stored_size(work)
        for page in range(len(out)):
            ranks = unstore(bytes(body[page * size :][:size]), work.shape, self._depth)
            assert ranks is not None
            np.minimum(ranks, self._header.ranking.top, out=ranks).flags.writeable = False
            shear(ranks, (0, 0, *work.shape), work.layout.lines, work.rows, work.ranks)
            self._header.ranking.fill_dither(work.dither, page, tile)
            self._deliver(work, tile, out[page])

    def _sweep(self, work: _Workspace, tile: int, body: memoryview, out: np.ndarray) -> bool:
        """Decode a predicted chunk, and say whether it made sense."""
        length = min(len(body) // 2, len(out) * words_needed(work.layout.lines * work.lanes))
        words = np.empty(length + spare_words(work.lanes), np.uint16)
        words[:length], words[length:] = np.frombuffer(body, "<u2", length), 0
        count, cursor = self._header.states, 0
        states = np.zeros((2, count), np.uint32)
        for page in range(len(out)):
            if page % self._header.run == 0:
                if cursor + 2 * count > length:
                    return False
                states[0] = words[cursor : cursor + 2 * count].view(np.uint32)
                cursor += 2 * count
                if states[0].min() < LOWEST_STATE:
                    return False
            self._header.ranking.fill_dither(work.dither, page, tile)
            cursor = read_page(*work.state(page), self._reading_table, states, words, cursor)
            ends = (page + 1) % self._header.run == 0 or page + 1 == self._pages
            if not 0 <= cursor <= length or (ends and (states[0] != LOWEST_STATE).any()):
                return False
            self._deliver(work, tile, out[page])
        return len(out) < self._pages or 2 * cursor == len(body)

    def _ranked_pages(
        self, work: _Workspace, tile: int, samples: np.ndarray, places: np.ndarray | None
    ) -> Iterator[int]:
        """Each page's number, while `work` holds its ranks and dither."""
        ranking, box = self._header.ranking, tuple(self._header.tiling.box(tile))
        for page, mosaic in enumerate(samples):
            shear(mosaic, box, work.layout.lines, work.rows, work.ranks)
            ranking.fill_dither(work.dither, page, tile)
            if places is not None:
                look_up_ranks(work.ranks, places, work.dither, ranking.dithered)
            yield page

    def _deliver(self, work: _Workspace, tile: int, mosaic: np.ndarray) -> None:
        """Write the samples that the ranks in `work` stand for."""
        ranking, box = self._header.ranking, tuple(self._header.tiling.box(tile))
        if ranking.values is not None:
            look_up_values(work.ranks, ranking.values, work.dither, ranking.dithered)
        unshear(mosaic, box, work.layout.lines, work.rows, work.ranks)

    def _stored_size(self, work: _Workspace) -> int:
        return stored_size(work.shape[0] * work.shape[1], self._depth)

    def _workspace(self, tile: int) -> _Workspace:
        shape, own = self._header.tiling.box(tile).shape, vars(self._local).setdefault("own", {})
        if shape not in own:
            own[shape] = _Workspace(self._header, shape, self._pages)
        work: _Workspace = own[shape]
        return work
