"""`lfgnn.create`: a stream that takes pages as a camera gives them."""

import atexit
import dataclasses
import logging
import os
import threading
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfgnn.codec.pipeline.preparation import prepare
from lfgnn.codec.pipeline.provenance import Original, bare_parts
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.pipeline.targets import Target
from lfgnn.codec.pipeline.tracks import GROUP_SAMPLES, TrackCoder, group_pages
from lfgnn.codec.stream.header import NO_FORMAT, Header, Origin
from lfgnn.codec.stream.writer import SegmentWriter
from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import Frame, check_frame
from lfgnn.io.labels import Labels, relabelled
from lfgnn.io.limits import MAX_PAGES
from lfgnn.io.stack import Stack
from lfgnn.support.beside import Beside
from lfgnn.support.output import check_free, sync_file, sync_folder

_log = logging.getLogger(__name__)
_open: dict["Writer", int] = {}
"""The writers that are not yet closed, and the process that made each."""


class Writer:
    """An open recording. Close it, or use it in a `with` block.

    While one group of pages is coded, the next is gathered. Each group is on the disk before the
    one after it is begun, so a crash loses at most those two.
    """

    def __init__(
        self, path: Path, settings: Settings, labels: Labels, threads: int | None, overwrite: bool
    ) -> None:
        if settings.domain != "sensor" or settings.exact:
            raise UsageError("a recording takes neither domain=display nor exact=True")
        check_free(path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        if overwrite:
            path.unlink(missing_ok=True)  # Whoever is reading the old file keeps it whole.
        self._path, self._settings, self._labels, self._threads = path, settings, labels, threads
        self._file = path.open("xb")
        sync_folder(path.parent)
        self._beside = Beside(2)  # Even one thread of coding must leave the caller's free.
        self._first: Frame | None = None
        self._coder: TrackCoder | None = None
        self._waiting, self._filled = np.empty((0, 0, 0), np.uint8), 0
        self._failure: BaseException | None = None
        self._turn = threading.RLock()  # A camera's thread may be appending while another closes.
        self.pages = 0
        """How many pages have been taken."""
        _open[self] = os.getpid()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        if kind and (self._failure or not self.pages):
            self._release()
        else:
            self.close()

    def append(self, page: Any) -> None:
        """Take a copy of `page`, `[height, width]`. If the coder is behind, wait for it.

        A page that is refused raises InputError, and leaves the recording as it was.
        """
        with self._turn:
            if self._failure or self._file.closed:
                raise self._failure or UsageError("the recording is closed")
            page = np.asarray(page)
            first = self._first or self._frame_like(page)
            self._check(page, first)
            if self._first is None:
                self._first = first
                self._waiting = np.empty(
                    (self._group_pages(first), *page.shape), first.samples.dtype
                )
            place = self._waiting[self._filled]
            np.copyto(place, page, casting="unsafe")
            if first.offset:
                place += place.dtype.type(-first.offset)
            self._filled, self.pages = self._filled + 1, self.pages + 1
            if self._filled == len(self._waiting):
                self._hand_over()

    def close(self) -> None:
        """Code the pages that wait, and finish the stream. Without any page, no file is left."""
        with self._turn:
            if self._file.closed:
                return
            try:
                if self._failure:
                    raise self._failure
                if not self.pages:
                    raise UsageError(f"no page was appended, so {self._path} was not made")
                if self._filled:
                    self._hand_over(last=True)
                self._beside.start(self._finish)
                self._beside.wait()
            finally:
                self._release()

    def _release(self) -> None:
        _open.pop(self, None)
        self._beside.__exit__(Exception)
        is_empty = not self._file.closed and not self._file.tell()
        self._waiting = np.empty((0, 0, 0), np.uint8)
        try:
            self._file.close()
        except OSError:  # Bytes that found no room are tried once more, and fail as before.
            if self._failure is None:
                raise
        if is_empty:
            self._path.unlink(missing_ok=True)

    def _frame_like(self, page: np.ndarray) -> Frame:
        """The first page says what all are. Signed words are raised until none is negative."""
        if page.ndim != 2 or page.dtype.kind not in "ui":
            raise InputError(
                f"a page must be whole numbers [height, width], not {page.dtype} {page.shape}"
            )
        labels, size = self._labels, min(8 * page.itemsize, 16)
        bits, offset = min(labels.bits or size, size), 0
        if page.dtype.kind == "i" and (page.itemsize <= 2 or bits < size):
            bits = min(bits + 1, size)
            offset = -(1 << (bits - 1))
        samples = np.zeros(page.shape, f"uint{size}")
        word = None if page.dtype.name == samples.dtype.name else page.dtype.name
        frame = Frame(samples, bits, word=word, offset=offset)
        check_frame(frame)
        stated = dataclasses.replace(labels, bits=labels.bits and bits)
        return relabelled(Stack.of(frame), stated).like(samples)

    def _check(self, page: np.ndarray, first: Frame) -> None:
        if page.shape != first.shape or page.dtype.kind not in "ui":
            raise InputError(
                f"page {self.pages} is {page.dtype} {page.shape}, "
                f"and the recording takes whole numbers {first.shape}"
            )
        least, most = first.offset, first.offset + (1 << first.bits) - 1
        low, high = int(page.min()) if page.dtype.kind == "i" else 0, int(page.max())
        if low < least or high > most:
            raise InputError(
                f"page {self.pages} has a sample of {high if high > most else low}, and the "
                f"recording takes {least} to {most}; bits= sets that"
            )
        if self.pages == MAX_PAGES:
            raise InputError(f"a recording holds {MAX_PAGES:,} pages at most; begin another")

    def _group_pages(self, first: Frame) -> int:
        """Two groups are in memory here, so each is half of what a file's may be."""
        engine = self._settings.engine_for(recording=True)
        return group_pages(engine, first.shape, GROUP_SAMPLES // 2)

    def _hand_over(self, last: bool = False) -> None:
        samples = self._waiting[: self._filled]
        self._beside.start(partial(self._code, samples, last))
        self._waiting, self._filled = np.empty_like(self._waiting), 0

    def _code(self, samples: np.ndarray, last: bool) -> None:
        """Code one group, and put it on the disk. The `last` one goes with the closing header."""
        try:
            coder = self._coder = self._coder or self._begin(samples)
            self._writer.header = self._header(coder.pages + len(samples))
            coder.add(samples, self._settings.aim(coder.statistics.bits))
            if not last:
                self._writer.flush()
                sync_file(self._file)
        except Exception as error:
            self._failure = error
            raise

    def _begin(self, samples: np.ndarray) -> TrackCoder:
        assert self._first is not None
        stack = Stack.of(dataclasses.replace(self._first, samples=samples))
        header = prepare(Original(bare_parts(stack)), self._settings).header(Origin(NO_FORMAT))
        self._writer = SegmentWriter(self._file, dataclasses.replace(header, growing=True))
        return TrackCoder(header.frame, self._settings, self._writer, self._threads)

    def _header(self, pages: int) -> Header:
        header = self._writer.header
        frame = dataclasses.replace(header.frame, shape=(pages, *header.frame.shape[-2:]))
        return dataclasses.replace(header, frame=frame)

    def _finish(self) -> None:
        assert self._coder is not None
        header, statistics = self._writer.header, self._coder.statistics
        source = dataclasses.replace(header.source, changed=statistics.max_error > 0)
        frame = self._coder.coded(header.frame)
        try:
            self._writer.close(dataclasses.replace(header, source=source, frame=frame))
            sync_file(self._file)
        except Exception as error:
            self._failure = error
            raise
        if isinstance(target := self._settings.aim(statistics.bits), Target):
            whole = dataclasses.replace(statistics, size=self._writer.size)
            target.warn_if_missed(whole, statistics.max_error == 0)


def _close_forgotten() -> None:
    """A program that ends without closing its writers keeps their pages, as it would a file's."""
    for writer, process in list(_open.items()):
        if process == os.getpid():  # A forked child leaves its parent's recordings alone.
            try:
                writer.close()
            except Exception as error:
                _log.warning("%s was left open, and closing it failed: %s", writer._path, error)


# Pools of threads refuse work by the time that `atexit` calls. Their own hook comes earlier, and
# calls the last that was registered first.
getattr(threading, "_register_atexit", atexit.register)(_close_forgotten)
