"""Any pages of one track, or parts of them, from the groups and chunks that hold them."""

import bisect
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lfgnn.codec.engine import Decoder
from lfgnn.codec.stream.directory import Directory, LostError
from lfgnn.codec.stream.packing import invalid
from lfgnn.codec.stream.pages.groups import CodedGroup, OpenGroup, StoredFile, StoredPage
from lfgnn.errors import UsageError

Choose = Callable[[Decoder], Sequence[int]]
"""Gives the chunks of a group that are wanted."""
_BAND = 1 << 22
"""How many samples of a window are looked up at a time."""


class TrackReader:
    """Track `number` of a stream, whose first page is `first` among those of all tracks."""

    def __init__(self, directory: Directory, stored: StoredFile, number: int, first: int) -> None:
        self.directory, self.track = directory, directory.header.tracks[number]
        self._stored, self._number, self._first = stored, number, first
        self._latest: OpenGroup | None = None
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

    def window(self, pages: range, rows: range, columns: range, threads: int | None) -> np.ndarray:
        """Return the samples at three rising ranges, none empty: `[pages, rows, columns]`."""
        height, width = self.track.shape[-2:]

        def choose(decoder: Decoder) -> Sequence[int]:
            if (len(rows), len(columns)) == (height, width):
                return range(decoder.chunk_count)
            chunks, across = set(), np.array(columns, np.int64)
            for at in range(0, len(rows), step := max(_BAND // len(columns), 1)):
                band = np.array(rows[at : at + step], np.int64)[:, None]
                chunks.update(decoder.chunks_holding((band * width + across).reshape(-1)))
            return sorted(chunks)

        return self.part(pages, choose, threads, rows, columns)

    def part(
        self, pages: range, choose: Choose, threads: int | None, rows: range, columns: range
    ) -> np.ndarray:
        """Return a `window` that is right only within the chunks that `choose` gives."""
        self.decoder(pages[0])  # Invalid tables are refused before the samples are allocated.
        out, done = np.empty((len(pages), len(rows), len(columns)), self.track.dtype), 0
        while done < len(pages):
            group = self.group(pages[done])
            first = group.pages.start
            inside = range(
                pages[done] - first, min(pages.stop - first, len(group.pages)), pages.step
            )
            samples = group.part(choose(group.decoder), inside[-1] + 1, threads)
            out[done : done + len(inside)] = samples[tuple(map(_slice, (inside, rows, columns)))]
            done += len(inside)
        return out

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


def _slice(numbers: range) -> slice:
    return slice(numbers.start, numbers.stop, numbers.step)
