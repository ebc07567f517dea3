"""A reader of several streams whose pages make one run."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from lfgnn.codec.stream.pages.playback import Playback
from lfgnn.codec.stream.pages.run import Member, Run
from lfgnn.codec.stream.pages.track import TrackReader
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.records import acquisition_of
from lfgnn.errors import InputError, UsageError
from lfgnn.io.acquisition import Acquisition, pixel_size
from lfgnn.io.axes import of_series
from lfgnn.io.frame import Frame
from lfgnn.support.pages import page_progress
from lfgnn.support.parallel import Progress


class SeriesReader(Reader):
    """Pages count through all the streams. The grid and the metadata are the first one's."""

    def __init__(self, streams: Iterable[Any], cache_bytes: int = 0) -> None:
        members = [each if isinstance(each, Member) else member_of(each) for each in streams]
        if not members:
            raise UsageError("the list of streams is empty")
        super().__init__(members[0], cache_bytes)
        self._last: Reader | None = None
        self._join(members)

    def _join(self, members: list[Member]) -> None:
        self._run = Run(members, self._cache)
        self._run.adopt(0, self.frame_track)
        track = self._run.track
        self.bits, self.camera, self.pages = track.bits, track.camera, track.pages
        self._latest: tuple[int, Acquisition] | None = None
        self._forget()

    def __reduce__(self) -> tuple[Any, ...]:
        return SeriesReader, (self._run.members, self._cache.limit)

    def close(self) -> None:
        super().close()
        self._latest = None
        if self._last:
            self._last.close()

    def refresh(self) -> int:
        """Take in the pages that a writer has added to the last stream, and return how many."""
        added = (last := self._last_reader()).refresh()
        self._join([*self._run.members[:-1], last._run.members[0]])
        return added

    @property
    def growing(self) -> bool:
        return self._last_reader().growing

    @property
    def path(self) -> None:
        return None

    @property
    def size(self) -> int:
        return sum(member.size for member in self._run.members)

    @property
    def bytes_read(self) -> int:
        return self._run.bytes_read

    @cached_property
    def acquisition(self) -> Acquisition:
        def record(page: int) -> dict[str, Any]:
            number, inside = self._run.locate(page)
            return self._acquisition(number).pages(inside)

        metadata, count = self._acquisition(0).metadata, len(self._run.members)
        axes = of_series([self._acquisition(number).axes or () for number in range(count)])
        return Acquisition(pixel_size(axes), metadata, record, axes)

    def frame(self, threads: int | None = None, progress: Progress | None = None) -> Frame:
        run = self._run
        samples = np.empty((self.pages, *self.shape), run.track.dtype)
        for number in range(len(run.members)):
            pages = range(run.firsts[number], run.firsts[number + 1])
            share = page_progress(progress, pages, self.pages)
            with Playback(run.reader(number), threads, share) as playback:
                samples[pages.start : pages.stop] = run.shifted(number, playback.frame().samples)
        return self.stack.like(samples.reshape(run.track.shape))

    def _acquisition(self, number: int) -> Acquisition:
        """Only the latest is kept, since it holds its stream's file open."""
        latest = self._latest
        if latest is None or latest[0] != number:
            latest = self._latest = number, acquisition_of(self._run.members[number].open())
        return latest[1]

    def _last_reader(self) -> Reader:
        self._last = self._last or Reader(self._run.members[-1])
        return self._last

    def _member(self, number: int) -> TrackReader:
        return self._run.reader(number)

    def _read(self, pages: range, rows: range, columns: range, threads: int | None) -> np.ndarray:
        return self._run.window(pages, rows, columns, threads)


def member_of(stream: Any) -> Member:
    """Open a stream, and say what is amiss with it. An error names it."""
    try:
        with Reader(stream) as reader:
            reader.warn_of_other_stacks()
            reader._warn_if_unfinished()
            return reader._run.members[0]
    except InputError as error:
        name = stream if isinstance(stream, str) or hasattr(stream, "__fspath__") else "a stream"
        raise type(error)(f"{name}: {error}") from None
