"""Reads at any place of a file from any thread, and files that are made up as they are read."""

import bisect
import io
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, cast

import numpy as np

from lfgnn.errors import InputError

CHUNK = 1 << 20
"""The bytes that are copied at a time."""


def cut_off(what: str) -> InputError:
    """Return the error for a file that ends too soon. `what` says what is missing."""
    return InputError(f"is cut off or damaged: {what}; copy it again")


class RandomFile:
    """A seekable binary file. Nothing is mapped, so only what is asked for takes memory."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._lock = file, threading.Lock()
        self._direct = isinstance(file, io.FileIO) and hasattr(os, "preadv")
        file.seek(0, os.SEEK_END)
        self.size = file.tell()

    def require(self, at: int, size: int, what: str = "some of its samples are absent") -> None:
        """Refuse the file, for the reason `what`, unless it has `size` bytes at `at`."""
        if at < 0 or size < 0 or at + size > self.size:
            raise cut_off(f"{what} (it has {self.size:,} bytes of at least {at + size:,})")

    def read(self, at: int, size: int) -> bytes:
        """Return exactly `size` bytes."""
        self.require(at, size, "it ends too soon")
        if self._direct and len(data := os.pread(self._file.fileno(), size, at)) == size:
            return data
        whole = bytearray(size)
        self.read_into(at, whole)
        return bytes(whole)

    def peek(self, at: int, size: int) -> bytes:
        """Return `size` bytes, or as many as there are."""
        return self.read(at, min(size, self.size - at)) if at < self.size else b""

    def array(self, at: int, size: int) -> np.ndarray:
        """Return exactly `size` bytes, as uint8."""
        self.require(at, size, "it ends too soon")
        data = np.empty(size, np.uint8)
        self.read_into(at, data)
        return data

    def read_into(self, at: int, buffer: Any) -> None:
        """Fill a contiguous buffer."""
        view = memoryview(buffer).cast("B") if len(buffer) else memoryview(b"")
        while view:
            count = self._read_some(at, view)
            if not count:
                raise InputError("became shorter while it was read")
            at, view = at + count, view[count:]

    def chunks(self, at: int, size: int) -> Iterator[bytes]:
        """Yield the `size` bytes at `at`, a megabyte at a time."""
        for start in range(at, at + size, CHUNK):
            yield self.read(start, min(CHUNK, at + size - start))

    def opened(self, start: int = 0) -> BinaryIO:
        """Return the bytes from `start` on, as a file with a position of its own."""
        return self.behind(b"", start)

    def behind(self, head: bytes, start: int = 0) -> BinaryIO:
        """Return a file of `head`, and then the bytes from `start` on."""

        def fetch(part: int, skip: int, size: int) -> bytes:
            return self.read(start + skip, size) if part else head[skip : skip + size]

        return joined([len(head), len(head) + self.size - start], fetch)

    def _read_some(self, at: int, view: memoryview) -> int:
        if self._direct:
            return os.preadv(self._file.fileno(), [view[: 1 << 30]], at)
        with self._lock:
            self._file.seek(at)
            data = self._file.read(min(len(view), CHUNK))
        view[: len(data)] = data
        return len(data)


def joined(ends: np.ndarray | list[int], fetch: Callable[[int, int, int], bytes]) -> BinaryIO:
    """Return a file of parts that end at `ends`. `fetch(part, skip, size)` reads in one."""
    return cast(BinaryIO, io.BufferedReader(_Joined(ends, fetch)))


class _Joined(io.RawIOBase):
    def __init__(
        self, ends: np.ndarray | list[int], fetch: Callable[[int, int, int], bytes]
    ) -> None:
        self._ends, self._fetch, self._at = ends, fetch, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        at = offset + (0, self._at, int(self._ends[-1]))[whence]
        if at < 0:
            raise ValueError("a file has no place before its start")
        self._at = at
        return at

    def readinto(self, buffer: Any) -> int:
        part = bisect.bisect_right(self._ends, self._at)
        if part == len(self._ends):
            return 0
        start = int(self._ends[part - 1]) if part else 0
        size = min(len(buffer), int(self._ends[part]) - self._at, CHUNK)
        data = self._fetch(part, self._at - start, size)
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)
