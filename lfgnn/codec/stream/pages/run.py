"""The pages of one stream or of several in a row, which outlast a close, a fork and a pickle."""

import bisect
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.codec.stream.directory import Directory
from lfgnn.codec.stream.file import Location, StreamFile
from lfgnn.codec.stream.header import Track
from lfgnn.codec.stream.pages.cache import TileCache
from lfgnn.codec.stream.pages.track import TrackReader, open_tracks, within
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.io.frame import number_range
from lfgnn.support.lazy import Numbers
from lfgnn.support.locks import ThreadLock

_OPEN_STREAMS = 16
"""A run keeps no more of its streams open, since a process may have only so many files."""


@dataclass(frozen=True, eq=False)
class Member:
    """All that is needed to find one stream of a run again, as it was when it was first opened."""

    location: Location
    size: int
    identity: str
    track: Track

    @classmethod
    def of(cls, location: Location, directory: Directory) -> "Member":
        """Return the member for an open stream."""
        return cls(location, directory.size, directory.identity, directory.header.frame)

    @property
    def name(self) -> str:
        """Return what a message calls it."""
        return str(self.location) if isinstance(self.location, str | Path) else "a stream"

    def open(self) -> Directory:
        """Open it again, without what a writer has added since."""
        try:
            directory = Directory(StreamFile.at(self.location, self.size))
        except StreamError:
            directory = None
        if directory is None or directory.identity != self.identity:
            raise StreamError(f"{self.name} is no longer the stream that was opened; open it again")
        return directory


class Run:
    """Numbers the pages of its members' frames through, and opens each member when it is needed."""

    def __init__(self, members: Iterable[Member], cache: TileCache) -> None:
        self.members, self.cache = tuple(members), cache
        self.track = _joined(self.members)
        self.firsts = list(accumulate((each.track.pages for each in self.members), initial=0))
        self._open: deque[tuple[int, TrackReader]] = deque()
        self._lock, self._read_before = ThreadLock(), 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self.members, self.cache)

    @property
    def bytes_read(self) -> int:
        """Return how much has been read of all members."""
        return self._read_before + sum(r.directory.file.bytes_read for _, r in list(self._open))

    @cached_property
    def group_pages(self) -> int:
        """Return the length of a full group. A writer's first may have been cut short."""
        first = self.reader(0)
        longest = first.directory.longest_segment if first.directory.header.growing else 1
        return max(len(first.group(0).pages), longest)

    def adopt(self, number: int, reader: TrackReader) -> None:
        """Read a member through `reader` for as long as that is open."""
        self._open.append((number, reader))
        if len(self._open) > _OPEN_STREAMS:  # Its file closes once no thread reads from it.
            self._read_before += self._open.popleft()[1].directory.file.bytes_read

    def reader(self, number: int) -> TrackReader:
        """Return the frame of a member."""
        with self._lock():
            for held, reader in self._open:
                if held == number and not reader.directory.file.is_closed:
                    return reader
            reader = open_tracks(self.members[number].open(), self.cache)[0]
            self.adopt(number, reader)
            return reader

    def close(self) -> None:
        """Close the files and drop the tiles. Reading opens them again."""
        with self._lock():
            for _, reader in self._open:
                reader.directory.file.close()
        self.cache.clear()

    def locate(self, page: int) -> tuple[int, int]:
        """Return the member that holds `page`, and that page's number there."""
        if not 0 <= page < self.firsts[-1]:
            raise UsageError(f"page {page} is outside the stream's 0 to {self.firsts[-1] - 1}")
        number = bisect.bisect_right(self.firsts, page) - 1
        return number, int(page) - self.firsts[number]

    def window(
        self, pages: Numbers, rows: Numbers, columns: Numbers, threads: int | None
    ) -> np.ndarray:
        """Return the samples at these numbers, none empty: `[pages, rows, columns]`."""
        if len(self.members) == 1:
            return self.reader(0).window(pages, rows, columns, threads)
        out = np.empty((len(pages), len(rows), len(columns)), self.track.dtype)
        for number, at, inside in self._split(pages):
            window = self.reader(number).window(inside, rows, columns, threads)
            out[at] = self.shifted(number, window)
        return out

    def shifted(self, number: int, samples: np.ndarray) -> np.ndarray:
        """Return a member's samples, counted from the run's own offset."""
        shift = self.members[number].track.offset - self.track.offset
        samples = samples.astype(self.track.dtype, copy=False)
        return samples + shift if shift else samples

    def _split(self, pages: Numbers) -> Iterator[tuple[int, slice, Numbers]]:
        done = 0
        while done < len(pages):
            number, _ = self.locate(pages[done])
            at, inside = within(pages, self.firsts[number], self.firsts[number + 1])
            yield number, at, inside
            done = at.stop


def page_kind(track: Track) -> str:
    """Describe all in which the streams of one run must agree."""
    height, width = track.shape[-2:]
    bayer = "mono" if track.bayer == "none" else track.bayer
    return f"{width}×{height} {track.word or track.dtype}, {bayer}, {track.domain} domain"


def _joined(members: tuple[Member, ...]) -> Track:
    """Each file has its own depth, and signed ones their own offset. The run's must hold all."""
    first, tracks = members[0].track, [member.track for member in members]
    if len(members) == 1:
        return first
    for member in members:
        if page_kind(member.track) != page_kind(first):
            raise InputError(
                f"the streams make no run: the pages of {member.name} are "
                f"{page_kind(member.track)}, and those of {members[0].name} {page_kind(first)}"
            )
    offset, word = min(track.offset for track in tracks), np.dtype(first.word or first.dtype)
    top = min(max(track.offset + (1 << track.bits) - 1 for track in tracks), number_range(word)[1])
    bits, shift = max((top - offset).bit_length(), 1), first.offset - offset
    if bits > 16:
        raise InputError("the streams make no run: their numbers span more than 16 bits")
    camera = replace(first.camera, black=first.camera.black + shift)
    return replace(
        first,
        shape=(sum(track.pages for track in tracks), *first.shape[-2:]),
        dtype="uint16" if bits > 8 else first.dtype,
        bits=bits,
        offset=offset,
        camera=replace(camera, saturation=None, peak=None) if shift else camera,
        axes=(),
        sha256=None,
    )
