"""The checks behind "byte for byte".

`Proof` rebuilds a file from its parts while they are coded, which decides what the header may
claim. `verify_stream` decodes what was written, and compares it with a fresh read of the file.
"""

import dataclasses
import threading
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Self, cast

import numpy as np

from lfgnn.codec.pipeline.provenance import CHANGED, Original, file_hash
from lfgnn.codec.pipeline.restoring import Restorer
from lfgnn.codec.pipeline.sinks import Hashing, hash_of
from lfgnn.codec.stream.header import NO_FORMAT, stack_hash
from lfgnn.codec.stream.kept import open_kept
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import InputError, LfgnnError, StreamError
from lfgnn.io.parts import Parts, headerless_of, put_together, read_parts
from lfgnn.io.source import companions
from lfgnn.support.beside import Beside
from lfgnn.support.parallel import Progress, thread_count


def verify_stream(
    reader: Reader, source: Path, threads: int | None = None, progress: Progress | None = None
) -> None:
    """Raise InputError unless the stream decodes to `source` and its sidecars, as they are now."""
    origin, failure = reader.header.source, None
    try:
        check_decodes(reader, threads, progress)
    except InputError as error:
        failure = error
    if origin.sha256 is not None and not np.array_equal(origin.sha256, file_hash(source)):
        raise InputError(CHANGED)
    if origin.format != NO_FORMAT and not origin.stored and (failure or not origin.exact):
        with suppress(StreamError):  # Kept bytes that cannot be read are `failure` already.
            if not _has_parts(reader, source):
                raise InputError(CHANGED)
    if failure:
        raise failure
    if not has_sidecars(reader, source):
        raise InputError(f"its sidecar {CHANGED}")


def check_decodes(reader: Reader, threads: int | None, progress: Progress | None) -> None:
    """Raise InputError unless a new stream is whole, and decodes to the hashes of its source."""
    try:
        Restorer(reader, threads, progress).verify()
        if flaws := reader.directory.flaws():
            raise StreamError(flaws[0])
    except StreamError as error:
        cause = str(error).partition(";")[0]
        raise InputError(f"its stream does not decode to it ({cause}); none was written") from error


def has_sidecars(reader: Reader, source: Path) -> bool:
    """Tell whether the stream holds the sidecars that `source` has now. No hash covers them."""
    if reader.header.source.format == NO_FORMAT:
        return True
    held = Restorer(reader).sidecars(source).values()
    return sorted(held) == sorted(path.read_bytes() for path in companions(source))


def _has_parts(reader: Reader, source: Path) -> bool:
    """Tell whether the stream was made of the file's kept bytes and, if lossless, its samples."""
    header = reader.header
    kept = open_kept(reader.directory)
    headerless = headerless_of(header.source.format, kept)
    with read_parts(source, lossy=bool(header.quality), skim=True, headerless=headerless) as parts:
        if not np.array_equal(hash_of(parts.kept), hash_of(kept)):
            return False
        return bool(header.quality) or all(
            np.array_equal(stack_hash(stack), cast(np.ndarray, track.sha256))
            for stack, track in zip(parts.stacks, header.tracks, strict=True)
        )


def _rebuilds(path: Path, lossy: bool, old: Parts) -> bool:
    """Tell whether the parts of the file, read afresh, give its bytes."""
    headerless = headerless_of(old.format, old.kept)
    with (
        read_parts(path, lossy=lossy, skim=True, headerless=headerless) as parts,
        path.open("rb") as file,
    ):
        put_together(parts, cast(BinaryIO, sink := Hashing(twin=file)))
        return sink.equals_twin()


class _AbandonedError(LfgnnError):
    """The encoder has failed, so nobody waits for the proof."""


class Proof:
    """Runs beside the encoder, within a `with` block, and no further into the file than it.

    So a recording comes from the disk once, and the proof finds its pages in memory.
    """

    def __init__(self, original: Original, lossy: bool, threads: int | None) -> None:
        self._lossy = lossy
        self._original, self._alone = original, thread_count(threads) == 1
        self._beside, self._moved = Beside(threads), threading.Condition()
        self._reached, self._abandoned = 0, False
        self._latest: np.ndarray | None = None
        self._borrowing = False
        """Whether the proof is at work on a view of the encoder's group."""
        self.holds = False
        """Whether the parts gave the file's own bytes."""
        self.sha256 = original.sha256
        """This is the hash of the file, if there is one."""

    def __enter__(self) -> Self:
        if not self._alone:
            self._beside.start(self._run)
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        self._abandoned = kind is not None
        self.reach(self._original.parts.stacks[0].pages)
        self._beside.__exit__(kind)
        if self._alone and kind is None:
            self._run()

    def reach(self, pages: int, latest: np.ndarray | None = None) -> None:
        """Say that the encoder has read this many pages of the frame, and still holds `latest`.

        A proof that lags is given time to let go of the group before, so two are never in memory.
        """
        with self._moved:
            self._reached, self._latest = pages, latest
            self._moved.notify_all()
            self._moved.wait_for(lambda: latest is not None or not self._borrowing)

    def _give_back(self) -> None:
        with self._moved:
            self._borrowing = False
            self._moved.notify_all()

    def _run(self) -> None:
        original, parts = self._original, self._original.parts
        if parts.exact and not original.edited:
            frame = dataclasses.replace(parts.stacks[0], read=self._read)
            sink = Hashing(twin=original.file)
            followed = dataclasses.replace(parts, stacks=[frame, *parts.stacks[1:]])
            try:
                put_together(followed, cast(BinaryIO, sink))
            finally:
                self._give_back()
            if original.file:
                self.holds = sink.equals_twin()
                path = original.path
                if not self.holds and path and _rebuilds(path, self._lossy, parts):
                    raise InputError(CHANGED)
            else:
                self.holds = self.sha256 is not None and np.array_equal(sink.digest(), self.sha256)
            self.sha256 = sink.digest() if self.holds else self.sha256
        if self.sha256 is None and original.file:
            self.sha256 = hash_of(original.file)

    def _read(self, start: int, stop: int) -> np.ndarray:
        frame = self._original.parts.stacks[0]
        with self._moved:
            if self._reached < stop:
                self._give_back()
            self._moved.wait_for(lambda: self._reached >= stop)
            if self._abandoned:
                raise _AbandonedError
            latest, end = self._latest, self._reached
            if latest is not None and start >= end - len(latest):
                piece = latest[start - end + len(latest) :][: stop - start]
                # The last piece is still held while the next group is read, and a view would keep
                # all of this group in memory beside that one.
                is_last = end - stop < stop - start and end < frame.pages
                self._borrowing = True
                return piece.copy() if is_last else piece
        piece = frame.read(start, stop)
        self._give_back()
        return piece
