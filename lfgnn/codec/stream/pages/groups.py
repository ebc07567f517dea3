"""One group of a track, ready to decode: from its chunks, or from the file that a stream stores."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from lfgnn.codec.engine import Decoder, ReadChunk, Tables
from lfgnn.codec.registry import ENGINES
from lfgnn.codec.stream.directory import Directory
from lfgnn.codec.stream.header import Track
from lfgnn.codec.stream.kept import open_kept, open_stored
from lfgnn.codec.stream.packing import invalid
from lfgnn.codec.stream.segment import Segment
from lfgnn.errors import InputError, StreamError
from lfgnn.io.stack import Stack
from lfgnn.support.locks import ThreadLock
from lfgnn.support.parallel import Progress


class OpenGroup:
    """The `pages` of a track that decode together. `suffix` ends the names of its chunks."""

    tables: Tables
    decoder: Decoder
    records = False

    def __init__(self, track: Track, pages: range, suffix: str) -> None:
        self.track, self.pages, self._suffix = track, pages, suffix

    def is_whole(self, chunk: int) -> bool:
        """Tell whether the chunk passes its checksum."""
        return True

    def read(self, chunk: int) -> bytes:
        """Return the group's `ReadChunk`."""
        return b""

    def name(self, chunk: int) -> str:
        """Return the chunk as a person would call it."""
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
        """Return the engine's decoder, which keeps the filters that it derives."""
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


class StoredFile:
    """It opens a stream's stored file when a page is first asked for. Threads may share one."""

    def __init__(self, directory: Directory) -> None:
        self._directory, self._lock = directory, ThreadLock()
        self._stacks: list[Stack] | None = None

    def page(self, track: int, page: int) -> np.ndarray:
        """Return one page of a track: `[height, width]`."""
        try:
            stack = self._opened()[track]
            samples = stack.read(page, page + 1)[0]
        except StreamError:
            raise
        except InputError as error:
            if isinstance(cause := error.__cause__, OSError) and cause.errno:
                raise cause from None
            raise StreamError(f"the file that the stream stores {error}") from error
        shift = stack.offset - self._directory.header.tracks[track].offset
        return samples + np.uint16(shift % (1 << 16)) if shift else samples

    def _opened(self) -> list[Stack]:
        from lfgnn.io.parts import read_stored

        header = self._directory.header
        with self._lock():
            if self._stacks is None:
                # With one stack, its depth is known, and need not be found from all its samples.
                bits = None if header.others else header.frame.bits
                file, kept = open_stored(self._directory), open_kept(self._directory)
                found = iter(read_stored(file, header.source.format, bits, kept))
                # The release that wrote the stream may have taken fewer of the file's stacks.
                fitting = (
                    next((s for s in found if (s.shape, s.word) == (t.shape, t.word)), None)
                    for t in header.tracks
                )
                if len(stacks := list(filter(None, fitting))) < len(header.tracks):
                    raise invalid("shapes for the file that it stores")
                self._stacks = stacks
            return self._stacks
