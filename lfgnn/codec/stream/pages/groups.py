"""One group of a track, ready to decode: from its chunks, or from the file that a stream stores."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from lfgnn.codec.engine import Decoder, ReadChunk, Tables
from lfgnn.codec.registry import ENGINES
from lfgnn.codec.stream.directory import Directory
from lfgnn.codec.stream.header import Track
from lfgnn.codec.stream.segment import Segment
from lfgnn.errors import StreamError
from lfgnn.support.parallel import Progress


class OpenGroup:
    """The `pages` of a track that decode together. `suffix` ends the names of its chunks."""

    tables: Tables
    decoder: Decoder
    records = False

    def __init__(self, track: Track, pages: range, suffix: str) -> None:
        self.track, self.pages, self._suffix = track, pages, suffix
        self._lock = threading.Lock()
        self._samples: np.ndarray | None = None
        self._decoded: dict[int, int] = {}
        """For each chunk in `_samples`, how many pages it has there."""

    def is_whole(self, chunk: int) -> bool:
        """Whether the chunk passes its checksum."""
        return True

    def read(self, chunk: int) -> bytes:
        """The group's `ReadChunk`."""
        return b""

    def name(self, chunk: int) -> str:
        """The chunk as a person would call it."""
        return self.decoder.name(chunk) + self._suffix

    def decode(
        self,
        chunks: Sequence[int],
        out: np.ndarray,
        threads: int | None,
        progress: Progress | None = None,
    ) -> None:
        """Write `chunks` of the first pages into `out`, uint16 `[count, height, width]`."""
        self.decoder.decode(chunks, self.read, out if self.records else out[0], threads, progress)

    def part(self, chunks: Sequence[int], count: int, threads: int | None) -> np.ndarray:
        """The first `count` pages, right within `chunks`. The caller must not change them.

        A page can only be reached through those before it. So what is decoded of a recording is
        kept, and a chunk that is wanted a second time is decoded to the group's end.
        """
        shape = (len(self.pages), *self.track.shape[-2:])
        if len(self.pages) == 1:
            self.decode(chunks, out := np.zeros(shape, np.uint16), threads)
            return out
        with self._lock:
            if self._samples is None:
                self._samples = np.zeros(shape, np.uint16)
            wanted = [chunk for chunk in chunks if self._decoded.get(chunk, 0) < count]
            again = not self._decoded.keys().isdisjoint(wanted)
            if wanted:
                # Another thread may be reading what is there, so that is not decoded over.
                self._samples = self._samples.copy() if again else self._samples
                self.decode(wanted, self._samples[: shape[0] if again else count], threads)
                self._decoded |= dict.fromkeys(wanted, shape[0] if again else count)
            return self._samples[:count]


class CodedGroup(OpenGroup):
    """Group `number` of a segment."""

    def __init__(
        self,
        track: Track,
        pages: range,
        suffix: str,
        directory: Directory,
        segment: Segment,
        number: int,
    ) -> None:
        super().__init__(track, pages, suffix)
        self._directory, self._container = directory, segment.container
        self._group, self._first = segment.groups[number], segment.first_chunks[number]
        self.engine, self.tables = ENGINES[self._group.engine], self._group.tables
        self.records = self.engine.records

    @cached_property
    def decoder(self) -> Decoder:  # type: ignore[override]
        """The engine's decoder, which keeps the filters that it derives."""
        return self._group.open(self.track)

    def is_whole(self, chunk: int) -> bool:
        return self._container.chunk(self._first + chunk) is not None

    def read(self, chunk: int) -> bytes:
        data = self._container.chunk(self._first + chunk)
        if data is None:
            self._directory.check_length()
            raise StreamError(
                f"{self.name(chunk)} is damaged; "
                "use another copy, or decode with salvage=true to recover the rest"
            )
        return data


class StoredPage(OpenGroup):
    """A page of the stored file, which `fetch` gives. It counts as one chunk."""

    def __init__(
        self, track: Track, page: int, suffix: str, fetch: Callable[[], np.ndarray]
    ) -> None:
        super().__init__(track, range(page, page + 1), suffix)
        self.tables, self.decoder = {}, _Fetcher(fetch)


class _Fetcher:
    chunk_count = 1

    def __init__(self, fetch: Callable[[], np.ndarray]) -> None:
        self._fetch = fetch

    def name(self, chunk: int) -> str:
        return "the samples"

    def needs(self, chunk: int) -> Sequence[int]:
        return ()

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        return [0]

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        out[...] = self._fetch()
