"""`lfgnn.create`: a stream that takes pages as a camera gives them.

Callers copy pages into a ring of two groups, and a thread of the writer's own does all the rest.
The two sides share only counters, and no lock. So an interrupt or a signal's handler, which can
come between any two steps of the caller, finds nothing half done.
"""

import logging
import math
import numbers
import os
import queue
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfgnn.codec.pipeline.growing import GrowingStream
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.pipeline.tracks import GROUP_SAMPLES, group_pages
from lfgnn.codec.stream.records import MAX_RECORD_BYTES, to_text
from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import Frame, check_frame
from lfgnn.io.labels import Labels, relabelled
from lfgnn.io.limits import MAX_PAGES
from lfgnn.io.stack import Stack

_log = logging.getLogger(__name__)
_CALLER_PAUSE, _CODER_PAUSE = 0.001, 0.05
"""The seconds after which each side looks at the other's counters again."""


class _CoderThread(threading.Thread):
    """It keeps the program alive until its recording is closed."""


class Writer:
    """An open recording. Close it, or use it in a `with` block.

    While one group of pages is coded, the next is gathered. Each group is on the disk before the
    one after it is begun, so a crash loses at most those two. Any thread may use a writer, but
    only in the process that made it.
    """

    def __init__(
        self,
        path: Path,
        settings: Settings,
        labels: Labels,
        threads: int | None,
        overwrite: bool,
        *,
        pixel_size: float | None = None,
        metadata: Any = None,
        flush_every: float | None = 10,
    ) -> None:
        _check_number("threads", threads, numbers.Integral, 1, 1 << 16)
        _check_number("pixel_size", pixel_size, numbers.Real, 1e-6, 1e6)
        _check_number("flush_every", flush_every, numbers.Real, 0, math.inf)
        try:
            text = to_text(metadata)
        except ValueError as error:
            raise UsageError(str(error)) from None
        self._labels = _checked(labels)
        self._flush_every = math.inf if flush_every is None else float(flush_every)
        self._stream = GrowingStream(path, overwrite, settings, threads, pixel_size, text)
        self._first: Frame | None = None
        self._ring, self._group = np.empty((0, 0, 0), np.uint8), 1
        self._records: dict[int, tuple[float, bytes]] = {}
        """For each place in the ring, when its page came and that page's record."""
        self.pages = 0
        """How many pages have been taken."""
        self._saved = self._wanted = 0
        """How many of those are on the disk, and how many `flush` waits for."""
        self._closing = self._ended = False
        self._failure: BaseException | None = None
        self._process, self._turn = os.getpid(), threading.RLock()
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()
        _CoderThread(target=self._run, name=f"lfgnn {path.name}", daemon=False).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        with suppress(*[Exception] if kind and (self._failure or not self.pages) else []):
            self.close()

    def append(self, page: Any, metadata: Any = None) -> None:
        """Take a copy of `page`, `[height, width]`, and of its record. Wait if the coder is behind.

        A page that is refused raises InputError, and leaves the recording as it was.
        """
        self._check_open()
        with self._turn:
            page = np.asarray(page)
            first = self._first or self._frame_like(page)
            self._check(page, first)
            try:
                record = to_text(metadata, MAX_RECORD_BYTES, allow_nan=True)
            except ValueError as error:
                raise InputError(f"page {self.pages} is refused: its {error}") from None
            if self._first is None:
                self._begin(first)
            while self.pages - self._saved == len(self._ring):
                time.sleep(_CALLER_PAUSE)
                self._check_open()
            place = self.pages % len(self._ring)
            np.copyto(samples := self._ring[place], page, casting="unsafe")
            if first.offset:
                samples += samples.dtype.type(-first.offset)
            self._records[place] = time.monotonic(), record
            self._check_open()
            self.pages += 1
            self._check_open()  # A signal's handler may have closed the recording just before.
            if self.pages % self._group == 0:
                self._bell.put(None)

    def flush(self) -> None:
        """Return once every page that has been taken is on the disk."""
        self._check_open()
        with self._turn:
            wanted = self._wanted = self.pages
        self._bell.put(None)
        while self._saved < wanted:
            time.sleep(_CALLER_PAUSE)
            if self._failure:
                raise self._failure

    def close(self) -> None:
        """Code the pages that wait, and finish the stream. Without any page, no file is made.

        Ctrl-C takes effect once that is done. In a forked child this does nothing.
        """
        if os.getpid() != self._process:
            return
        was_closing = self._closing
        try:
            self._end()
        finally:
            self._end()
        if self._failure and not was_closing:
            raise self._failure
        if not self.pages and not was_closing:
            raise UsageError(f"no page was appended, so {self._stream.path} was not made")

    def _end(self) -> None:
        with self._turn:
            self._closing = True
        self._bell.put(None)
        while not self._ended:
            time.sleep(_CALLER_PAUSE)

    def _check_open(self) -> None:
        if os.getpid() != self._process:
            raise UsageError(
                "a writer works only in the process that made it; send the pages there"
            )
        if self._failure or self._closing:
            raise self._failure or UsageError("the recording is closed")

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
        stated = replace(labels, bits=labels.bits and bits)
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

    def _begin(self, first: Frame) -> None:
        """Two groups are in memory here, so each is half of what a file's may be."""
        self._stream.check(first)
        engine = self._stream.settings.engine_for(recording=True)
        self._group = group_pages(engine, first.shape, GROUP_SAMPLES // 2)
        self._ring = np.empty((2 * self._group, *first.shape), first.samples.dtype)
        self._first = first

    def _run(self) -> None:
        try:
            try:
                self._save_until_closed()
            finally:
                self._stream.release()
        except BaseException as error:
            self._failure = error
            path, saved = self._stream.path, self._saved
            _log.error("%s stopped after %d pages: %s", path, saved, error)
        finally:
            self._ring, self._ended = np.empty((0, 0, 0), np.uint8), True

    def _save_until_closed(self) -> None:
        """A group ends early when it is due, and the next then ends where a full one would have."""
        took = math.inf
        while True:
            if _is_program_over():
                self._closing = True
            closing, start = self._closing, self._saved
            full = start - start % self._group + self._group
            pages = range(start, min(self.pages, full))
            if closing and pages.stop < full:
                return self._save(pages, last=True) if pages.stop else None
            wait = self._patience(start, took) if pages else math.inf
            if pages.stop == full or (pages and (wait <= 0 or self._wanted > start)):
                begun = time.monotonic()
                self._save(pages)
                took = time.monotonic() - begun
            else:
                with suppress(queue.Empty):
                    self._bell.get(timeout=min(wait, _CODER_PAUSE))

    def _patience(self, page: int, took: float) -> float:
        """Return the seconds that `page` may still wait, if the last group `took` that many."""
        waited = time.monotonic() - self._records[page % len(self._ring)][0]
        return max(0.9 * self._flush_every - 2 * min(took, 1e9), self._flush_every / 2) - waited

    def _save(self, pages: range, last: bool = False) -> None:
        assert self._first is not None
        start = pages.start % len(self._ring)
        frame = replace(self._first, samples=self._ring[start : start + len(pages)])
        records = [self._records[start + number][1] for number in range(len(pages))]
        self._stream.write(frame, records, last)
        self._saved = pages.stop


def _is_program_over() -> bool:
    """A program that ends without closing its writers keeps their pages, as it would a file's."""
    return not threading.main_thread().is_alive() and all(
        isinstance(thread, _CoderThread) or thread.daemon or not thread.is_alive()
        for thread in threading.enumerate()
    )


def _check_number(key: str, value: Any, kind: type, least: float, most: float) -> None:
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    if value is not None and not (is_number and least <= value <= most):
        what = "a whole number" if kind is numbers.Integral else "a number"
        raise UsageError(f"{key} must be {what} from {least:g} to {most:g}, not {value!r}")


def _checked(labels: Labels) -> Labels:
    """Return `labels` with plain numbers, and with a path that outlasts a change of folder."""
    if labels.dark is not None and not labels.dark.is_file():
        raise InputError(f"dark={labels.dark}: there is no such file")
    bits, black = (None if n is None else int(n) for n in (labels.bits, labels.black))
    return replace(labels, bits=bits, black=black, dark=labels.dark and labels.dark.absolute())
