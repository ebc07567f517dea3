"""Any pages of one track, or parts of them, from the groups and chunks that hold them."""

import bisect
import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.tiles import Box, TiledDecoder, Tiling
from lfgnn.codec.engine import Decoder
from lfgnn.codec.stream.directory import Directory, LostError
from lfgnn.codec.stream.packing import invalid
from lfgnn.codec.stream.pages.cache import TileCache
from lfgnn.codec.stream.pages.groups import CodedGroup, OpenGroup, StoredFile, StoredPage
from lfgnn.errors import UsageError
from lfgnn.support.lazy import Numbers, taken
from lfgnn.support.locks import ThreadLock

_BAND = 1 << 22
"""How many samples of a window are looked up at a time."""
_WHOLE = -1
"""In the cache, this tile stands for all chunks of a group."""


class _Layout(NamedTuple):
    """How a group is cut. Its lock keeps two threads from decoding the same tiles."""

    pages: range
    chunks: int
    tiling: Tiling | None
    lock: ThreadLock


def open_tracks(directory: Directory, cache: TileCache) -> list["TrackReader"]:
    """Return a reader for each track of a stream."""
    stored, tracks = StoredFile(directory), directory.header.tracks
    firsts = accumulate((each.pages for each in tracks[:-1]), initial=0)
    return [TrackReader(directory, stored, n, first, cache) for n, first in enumerate(firsts)]


class TrackReader:
    """Track `number` of a stream, whose first page is `first` among those of all tracks."""

    def __init__(
        self, directory: Directory, stored: StoredFile, number: int, first: int, cache: TileCache
    ) -> None:
        self.directory, self.track = directory, directory.header.tracks[number]
        self._stored, self._number, self._first, self._cache = stored, number, first, cache
        self._latest: OpenGroup | None = None
        self._layouts, self._lock = list[_Layout](), ThreadLock()
        role = "the white image" if number == directory.header.white else f"stack {number}"
        self._of_track = f" of {role}" if number else ""

    def group(self, page: int) -> OpenGroup:
        """Open the group that holds `page`. The latest is kept, with what it has derived."""
        if not 0 <= page < self.track.pages:
            raise UsageError(f"page {page} is outside the stream's 0 to {self.track.pages - 1}")
        latest = self._latest
        if latest is None or page not in latest.pages:
            latest = self._latest = self._open(page)
        return latest

    def decoder(self, page: int) -> Decoder:
        """Return the engine's decoder for the group of `page`."""
        return self.group(page).decoder

    def names(self, pages: range) -> str:
        """Return these pages, as a person would call them."""
        span = f"page {pages[0]}" if len(pages) == 1 else f"pages {pages[0]} to {pages[-1]}"
        return span + self._of_track

    def window(
        self, pages: Numbers, rows: Numbers, columns: Numbers, threads: int | None
    ) -> np.ndarray:
        """Return the samples at these numbers, none empty: `[pages, rows, columns]`."""
        self._layout(pages[0])  # Invalid tables are refused before the samples are allocated.
        out, done = np.empty((len(pages), len(rows), len(columns)), self.track.dtype), 0
        while done < len(pages):
            layout = self._layout(pages[done])
            at, inside = within(pages, layout.pages.start, layout.pages.stop)
            chunks = self._chunks(layout, rows, columns)
            for box, samples in self._tiles(layout, chunks, int(inside[-1]) + 1, threads):
                down, ys = within(rows, box.top, box.bottom)
                across, xs = within(columns, box.left, box.right)
                out[at, down, across] = taken(samples, (inside, ys, xs))
            done = at.stop
        return out

    def samples_at(self, page: int, index: np.ndarray, threads: int | None) -> np.ndarray:
        """Return a page that is right at every `index` = y · width + x."""
        layout, chunks = self._layout(page), self.decoder(page).chunks_holding(index)
        out, inside = np.zeros(self.track.shape[-2:], self.track.dtype), page - layout.pages.start
        for box, samples in self._tiles(layout, chunks, inside + 1, threads):
            out[box.slices] = samples[inside]
        return out

    def _layout(self, page: int) -> _Layout:
        """Each group is opened for this only once, so that a tile in the cache costs no reading."""
        with self._lock():
            at = bisect.bisect_right(self._layouts, page, key=lambda each: each.pages.start)
            if not at or page not in self._layouts[at - 1].pages:
                group = self.group(int(page))
                tiling = group.decoder.tiling if isinstance(group.decoder, TiledDecoder) else None
                layout = _Layout(group.pages, group.decoder.chunk_count, tiling, ThreadLock())
                self._layouts.insert(at, layout)
                return layout
            return self._layouts[at - 1]

    def _chunks(self, layout: _Layout, rows: Numbers, columns: Numbers) -> Sequence[int]:
        if (len(rows), len(columns)) == self.track.shape[-2:]:
            return range(layout.chunks)
        down, across = np.asarray(rows), np.asarray(columns)
        if layout.tiling:
            height, width = layout.tiling.tile
            tops, lefts = np.unique(down // height) * height, np.unique(across // width) * width
            return layout.tiling.number(tops[:, None], lefts).ravel().tolist()
        chunks, decoder = set(), self.decoder(layout.pages.start)
        for at in range(0, len(down), step := max(_BAND // len(across), 1)):
            band = down[at : at + step, None] * self.track.shape[-1] + across
            chunks.update(decoder.chunks_holding(band.ravel()))
        return sorted(chunks)

    def _tiles(
        self, layout: _Layout, chunks: Sequence[int], count: int, threads: int | None
    ) -> list[tuple[Box, np.ndarray]]:
        """Return boxes, each with `count` pages or more of its samples, that cover `chunks`.

        A page can only be reached through those before it. So a chunk that is wanted a second
        time is decoded to the group's end.
        """
        cache, key = self._cache, (self.directory.identity, self._number, layout.pages.start)
        shape, tiling = self.track.shape[-2:], layout.tiling
        with layout.lock():
            whole = cache.get(key, _WHOLE)
            if whole is not None and len(whole) >= count:
                return [(Box(0, 0, *shape), whole)]
            found = {n: tile for n in chunks if (tile := cache.get(key, n)) is not None}
            if wanted := [n for n in chunks if len(found.get(n, ())) < count]:
                again = whole is not None or not found.keys().isdisjoint(wanted)
                count, is_all = len(layout.pages) if again else count, len(wanted) == layout.chunks
                area = math.prod(tiling.tile) * len(wanted) if tiling else math.prod(shape) * is_all
                cache.make_room(key, 2 * count * min(area, math.prod(shape)))
                out = np.zeros((count, *shape), np.uint16)
                self.group(layout.pages.start).decode(wanted, out, threads)
                if is_all:
                    cache.put(key, _WHOLE, out)
                if is_all or tiling is None:
                    return [(Box(0, 0, *shape), out)]
                for n in wanted:
                    found[n] = out[:, *tiling.box(n).slices].copy()
                    cache.put(key, n, found[n])
        return [(tiling.box(n), tile) for n, tile in found.items() if tiling]

    def _open(self, page: int) -> OpenGroup:
        if not self.directory.header.coded:
            fetch = partial(self._stored.page, self._number, page)
            return StoredPage(self.track, page, self._suffix(range(page, page + 1)), fetch)
        try:
            segment = self.directory.of_page(self._first + page)
        except LostError as error:
            start, stop = error.numbers.start - self._first, error.numbers.stop - self._first
            lost = range(max(start, 0), min(stop, self.track.pages))
            raise LostError(f"{self.names(lost)}: {error}", lost) from None
        number = bisect.bisect_right(segment.first_pages, self._first + page) - 1
        start, stop = segment.first_pages[number : number + 2]
        pages = range(start - self._first, stop - self._first)
        if pages.start < 0 or pages.stop > self.track.pages:
            raise invalid("entries in its index")
        return CodedGroup(self.track, pages, self._suffix(pages), self.directory, segment, number)

    def _suffix(self, pages: range) -> str:
        return f" of {self.names(pages)}" if self.track.pages > 1 else self._of_track


def within(numbers: Numbers, start: int, stop: int) -> tuple[slice, Numbers]:
    """Return where the `numbers` from `start` up to `stop` stand, and those less `start`."""
    at = slice(bisect.bisect_left(numbers, start), bisect.bisect_left(numbers, stop))
    some = numbers[at]
    if isinstance(some, range):
        return at, range(some.start - start, some.stop - start, some.step)
    return at, some - start
