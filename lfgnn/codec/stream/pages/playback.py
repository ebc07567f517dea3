"""All pages of a track, group after group, checked against its hash or salvaged."""

import logging
from contextlib import ExitStack
from functools import partial
from typing import Self

import numpy as np

from lfgnn.codec.stream.directory import LostError
from lfgnn.codec.stream.header import SamplesHash
from lfgnn.codec.stream.packing import invalid
from lfgnn.codec.stream.pages.groups import OpenGroup
from lfgnn.codec.stream.pages.track import TrackReader
from lfgnn.errors import InputError, StreamError
from lfgnn.io.frame import Frame
from lfgnn.support.beside import Beside
from lfgnn.support.pages import page_progress
from lfgnn.support.parallel import Progress, thread_count


class Playback:
    """Gives the pages of a track through `stack`, which holds one group and decodes the next.

    Leaving the `with` block decodes what nobody asked for, and checks the hash. With `lost`,
    damage gives zeros, and is named there. `hashed=False` is for a caller with a hash of its own.
    """

    def __init__(
        self,
        reader: TrackReader,
        threads: int | None,
        progress: Progress | None,
        lost: list[str] | None = None,
        hashed: bool = True,
    ) -> None:
        self._reader, self._track, self._threads = reader, reader.track, threads
        self._progress, self._lost, self._hashed = progress, lost, hashed
        self._hash, self._next, self._beside = SamplesHash(), 0, Beside(threads)
        self._held: tuple[range, np.ndarray] | None = None
        self._coming: tuple[range, np.ndarray] | None = None
        self._ahead = Beside(threads) if thread_count(threads) > 1 else None
        self.stack = self._track.stack(self._read)
        if lost is None:
            reader.directory.check_length()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        with ExitStack() as threads:
            for each in filter(None, (self._beside, self._ahead)):
                threads.push(partial(each.__exit__, kind) if kind else each)
            while not kind and self._settled() < self._track.pages:
                self._holding(self._next)
        self._held = self._coming = None
        wanted = None if kind else self._track.sha256
        if self._hashed and not self._lost and wanted is not None:
            self._compare(wanted)

    def frame(self) -> Frame:
        """Return all pages at once, each decoded in its place."""
        track = self._track
        if self._lost is None:
            self._reader.decoder(0)  # Invalid tables are refused before samples are allocated.
        try:
            out = np.zeros((track.pages, *track.shape[-2:]), np.uint16)
        except (MemoryError, ValueError):
            raise InputError(
                f"its {track.pages:,} pages do not fit in memory; "
                "`lfgnn.open(path).array` reads any of them"
            ) from None
        while self._next < track.pages:
            self._decode(self._next, out[self._next :])
        return self.stack.like(out.reshape(track.shape).astype(track.dtype, copy=False))

    def _compare(self, wanted: np.ndarray) -> None:
        if np.array_equal(self._hash.digest(), wanted):
            return
        if self._reader.directory.header.coded:
            raise StreamError("the decoded samples do not match the stream's hash")
        logging.getLogger(__name__).warning(
            "this machine's image library reads the stored file's samples otherwise than the "
            "encoder's did; the file itself is not affected"
        )

    def _read(self, start: int, stop: int) -> np.ndarray:
        pages, samples = self._holding(start)
        if stop <= pages.stop:
            return samples[start - pages.start : stop - pages.start]
        out, at = np.empty((stop - start, *samples.shape[1:]), samples.dtype), start
        while at < stop:
            del samples
            pages, samples = self._holding(at)
            end = min(stop, pages.stop)
            out[at - start : end - start] = samples[at - pages.start : end - pages.start]
            at = end
        return out

    def _holding(self, page: int) -> tuple[range, np.ndarray]:
        if self._held is None or page not in self._held[0]:
            self._held = None  # Its memory is free before another group needs it.
            self._settled()
            if self._coming is None or page not in self._coming[0]:
                self._fetch(page)
            self._held, self._coming = self._coming, None
            assert self._held is not None
            if self._ahead and self._held[0].stop == self._next < self._track.pages:
                self._ahead.start(partial(self._fetch, self._next))
        return self._held

    def _fetch(self, page: int) -> None:
        self._coming = None
        self._beside.wait()
        pages, samples = self._decode(page, None)
        self._coming = pages, samples.astype(self._track.dtype, copy=False)

    def _settled(self) -> int:
        """Wait for the group under way, and return the first page not yet decoded in turn."""
        if self._ahead:
            self._ahead.wait()
        return self._next

    def _decode(self, page: int, out: np.ndarray | None) -> tuple[range, np.ndarray]:
        """Decode the group of `page`, into `out` if given. Return its pages and samples."""
        shape = self._track.shape[-2:]
        try:
            group = self._reader.group(page)
        except LostError as error:
            if self._lost is None:
                raise
            self._lose(self._reader.names(error.numbers))
            if self._next in error.numbers:
                self._next = error.numbers.stop
            zero = np.zeros((), self._track.dtype)
            return error.numbers, np.broadcast_to(zero, (len(error.numbers), *shape))
        pages, chunks = group.pages, self._usable(group)
        out = np.zeros((len(pages), *shape), np.uint16) if out is None else out[: len(pages)]
        try:
            if chunks:
                share = page_progress(self._progress, pages, self._track.pages)
                group.decode(chunks, out, self._threads, share)
        except StreamError:
            if self._lost is None:
                raise
            self._lose(self._reader.names(pages))
            out[...] = 0
        if int(out.max()) >> self._track.bits:
            raise invalid("samples")
        if pages.start == self._next:
            self._next = pages.stop
            if self._hashed:
                self._beside.start(partial(self._hash.update, out))
        return pages, out

    def _usable(self, group: OpenGroup) -> list[int]:
        chunks = range(group.decoder.chunk_count)
        if self._lost is None:
            return list(chunks)
        whole = set(filter(group.is_whole, chunks))
        good = {chunk for chunk in whole if whole.issuperset(group.decoder.needs(chunk))}
        self._lose(*(group.name(chunk) for chunk in chunks if chunk not in good))
        return sorted(good)

    def _lose(self, *names: str) -> None:
        if self._lost is not None:
            self._lost.extend(names)
