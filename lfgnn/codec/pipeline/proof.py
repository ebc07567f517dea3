"""The proof that a file comes back byte for byte: it is rebuilt from its parts, and compared."""

import dataclasses
import shutil
import threading
from typing import BinaryIO, Self, cast

import numpy as np

from lfgnn.codec.pipeline.provenance import Original
from lfgnn.codec.pipeline.sinks import Hashing
from lfgnn.errors import LfgnnError
from lfgnn.io.parts import put_together
from lfgnn.support.beside import Beside
from lfgnn.support.parallel import thread_count


class _AbandonedError(LfgnnError):
    """The encoder has failed, so nobody waits for the proof."""


class Proof:
    """Runs beside the encoder, within a `with` block, and no further into the file than it.

    So a recording comes from the disk once, and the proof finds its pages in memory.
    """

    def __init__(self, original: Original, threads: int | None) -> None:
        self._original, self._alone = original, thread_count(threads) == 1
        self._beside, self._moved = Beside(threads), threading.Condition()
        self._reached, self._abandoned = 0, False
        self._latest: np.ndarray | None = None
        self._borrowing = False
        """Whether the proof is at work on a view of the encoder's group."""
        self.holds = False
        """Whether the parts gave the file's own bytes."""
        self.sha256 = original.sha256
        """Of the file, if there is one."""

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


def hash_of(file: BinaryIO) -> np.ndarray:
    """The SHA-256 of a whole open file: uint8 `[32]`."""
    file.seek(0)
    shutil.copyfileobj(file, sink := Hashing(), 1 << 20)
    return sink.digest()
