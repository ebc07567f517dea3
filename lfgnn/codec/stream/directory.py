"""Finds a stream's segments: from the index in its last one, or by walking from its first."""

import functools
import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfgnn.codec.stream import fields as check
from lfgnn.codec.stream.file import StreamFile
from lfgnn.codec.stream.header import Header, from_document
from lfgnn.codec.stream.labels import CUT, label_at, label_before, unreadable, walk
from lfgnn.codec.stream.layout import Container
from lfgnn.codec.stream.packing import invalid
from lfgnn.codec.stream.segment import Contents, Segment
from lfgnn.errors import StreamError

BLOCK_BYTES = 1 << 20
"""A block holds this many kept bytes, before they are compressed."""
_BYTES, _PAGES, _BLOCKS = range(3)


class LostError(StreamError):
    """The segment with these `numbers`, of pages or of blocks, cannot be read."""

    def __init__(self, message: str, numbers: range = range(0)) -> None:
        super().__init__(message)
        self.numbers = numbers


class Directory:
    """The stream's header, and the segment of each page and block. Threads may share one.

    `earlier` is the directory of the same file when that was shorter, which is not walked again.
    """

    def __init__(self, file: StreamFile, earlier: "Directory | None" = None) -> None:
        self.file, self.size = file, file.size
        self._walk: _Walk = earlier._walk.copy() if earlier and earlier.is_complete else _Walk()
        last = _last_segment(file)
        self.latest = last or self._walk.finish(file)
        self._end, self.closed = self.latest.container.end, self.latest.last
        self.version = self.latest.container.version
        self.header: Header = from_document(self.latest.document)
        self._spans = _indexed(self.latest) if self.closed else np.array(self._walk.spans, np.int64)
        """For each segment, the first and the end of its bytes, pages and blocks: `[n, 3, 2]`."""
        self._segment = functools.lru_cache(4)(
            functools.partial(_open, file, self.latest, self._spans)
        )
        digest = hashlib.sha256(self.latest.container.header) if self.closed else self._walk.digest
        self.identity = digest.hexdigest()[:32]
        """This tells the stream from any other, and from itself at another length."""
        if self.closed:
            check_totals(self.header, self.latest, self.version)

    @property
    def is_complete(self) -> bool:
        """Tell whether the latest segment had all its bytes when it was found."""
        return self._end <= self.size

    @property
    def longest_segment(self) -> int:
        """Return the most pages that one segment holds."""
        return int(np.diff(self._spans[:, _PAGES]).max())

    def of_page(self, page: int) -> Segment:
        """Return the segment that holds this page, counted through all tracks."""
        return self._holding(_PAGES, page)

    def of_block(self, block: int) -> Segment:
        """Return the segment that holds this block of kept bytes."""
        return self._holding(_BLOCKS, block)

    @property
    def mended(self) -> list[str]:
        """Return the damage that was made good to read the header, and the chunks so far."""
        return [*self.latest.container.mended, *self.file.mended]

    def check_length(self) -> None:
        """Raise StreamError if the stream is shorter than it was, or was never finished."""
        if self.closed and self.file.size >= self._end:
            return
        if self.header.growing and not self.closed:
            raise StreamError(
                f"the recording is still being written, was never closed, or is cut off; decode "
                f"with salvage=true to get its first {self.header.frame.pages:,} pages"
            )
        of = f" of {self._end:,}" if self.closed else ""
        raise StreamError(
            f"{CUT} at {self.file.size:,}{of} bytes; copy it again, or decode with salvage=true"
        )

    def containers(self) -> Iterator[Container]:
        """Yield each segment's container. One that cannot be read raises StreamError."""
        return (self._segment(number).container for number in range(len(self._spans)))

    def is_whole(self) -> bool:
        """Tell whether every byte passes its checksum."""
        try:
            self.check_length()
            return all(each.is_whole() for each in self.containers()) and not self.flaws()
        except StreamError:
            return False

    def flaws(self) -> list[str]:
        """List the damage outside the chunks, and any mended in them. None changes a sample."""
        outside = [flaw for each in self.containers() for flaw in each.flaws()]
        found = dict.fromkeys([*outside, *self.file.mended])
        foreign = self.file.size - self._end
        return [*found, *([f"{foreign:,} foreign bytes follow the stream"] * (foreign > 0))]

    def _holding(self, kind: int, wanted: int) -> Segment:
        firsts, ends = self._spans[:, kind].T
        number = int(np.searchsorted(ends, wanted, "right"))
        if number == len(ends) or wanted < firsts[number]:
            first = int(ends[number - 1]) if number else 0
            end = int(firsts[number]) if number < len(ends) else 1 << 62
            raise LostError(f"{CUT} or damaged here", range(first, end))
        try:
            return self._segment(number)
        except LostError as error:
            raise LostError(str(error), range(firsts[number], ends[number])) from None


def _open(file: StreamFile, latest: Segment, spans: np.ndarray, number: int) -> Segment:
    start, end = spans[number, _BYTES].tolist()
    if start == latest.container.start:
        return latest
    try:
        container = Container(file, start, end)
    except StreamError:
        raise LostError(
            f"the header at byte {start:,} is damaged beyond repair; "
            "use another copy, or decode with salvage=true to recover the rest"
        ) from None
    segment = Segment(container)
    if _spans(segment) != spans[number].tolist():
        raise invalid("entries in its index")
    return segment


def check_totals(header: Header, last: Contents, version: int = 2) -> None:
    """Raise StreamError unless a stream's last segment completes what its header describes."""
    blocks = math.ceil(header.source.kept / BLOCK_BYTES) if version > 1 else 1
    pages = header.coded * sum(track.pages for track in header.tracks)
    if (last.blocks.stop, last.pages.stop) != (blocks, pages):
        raise invalid("entries in its index")
    if any(track.sha256 is None for track in header.tracks):
        raise invalid("fields in its header")


def _last_segment(file: StreamFile) -> Segment | None:
    """Return the segment that closes the stream, if it is where it should be and can be read."""
    last = label_before(file, file.size)
    if last is None or last.version == 1:
        label = label_at(file, 0) or last
        return Segment(Container(file)) if label and label.version == 1 else None
    try:
        container = Container(file, last.start)
    except StreamError:
        return None
    segment = Segment(container)
    return segment if segment.last else None


@dataclass
class _Walk:
    """The segments that have been found from the stream's start."""

    latest: Segment | None = None
    spans: list[list[list[int]]] = field(default_factory=list)
    digest: Any = field(default_factory=hashlib.sha256)
    """This is the hash of their headers."""

    def copy(self) -> "_Walk":
        return _Walk(self.latest, list(self.spans), self.digest.copy())

    def finish(self, file: StreamFile) -> Segment:
        """Walk on to the end, and return the latest segment that can be read."""
        failure = None
        for label in walk(file, self.latest.container.end if self.latest else 0):
            try:
                container = Container(file, label.start, label.start + label.size)
            except StreamError as error:
                failure = error
                continue
            segment, latest = Segment(container), self.latest
            unfinished = container.end > file.size and segment.document.get("growing")
            if latest and unfinished and not segment.last:
                break
            if latest and (
                segment.pages.start < latest.pages.stop or segment.blocks.start < latest.blocks.stop
            ):
                raise invalid("entries in its index")
            self.latest = segment
            self.spans.append(_spans(segment))
            self.digest.update(container.header)
            if segment.last:
                break
        if self.latest is None:
            raise failure or unreadable(file)
        return self.latest


def _spans(segment: Segment) -> list[list[int]]:
    container = segment.container
    ranges = range(container.start, container.end), segment.pages, segment.blocks
    return [[each.start, each.stop] for each in ranges]


def _indexed(last: Segment) -> np.ndarray:
    """Return the spans of all segments, from the sizes that the last one lists."""
    with check.checking():
        sizes = check.array(last.document.get("segments", np.zeros((0, 3), np.uint64)))
        check.require(sizes.dtype == np.uint64 and sizes.shape[1:] == (3,))
        own = np.array(_spans(last), np.int64)
        check.require(sizes.sum(0, dtype=object).tolist() == own[:, 0].tolist())
        check.require((sizes[:, _BYTES] > 0).all())
    ends = np.cumsum(sizes, 0).astype(np.int64)
    return np.concatenate([np.stack([ends - sizes.astype(np.int64), ends], -1), own[None]])
