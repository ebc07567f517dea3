"""The bytes of a stream: in memory, in a file, or behind a URL."""

import errno
import io
import logging
import os
import re
import weakref
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

from lfgnn.codec.stream.parity import SECTOR
from lfgnn.errors import UsageError
from lfgnn.support.locks import ThreadLock

Location = bytes | Path | str | BinaryIO
"""A stream itself, its absolute path, its URL, or an open file that is no plain one."""
_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::.*://)")
_WINDOWS_MEDIUM_ERRORS = (23, 27)
"""These are ERROR_CRC and ERROR_SECTOR_NOT_FOUND."""
_SEEKING = ThreadLock()
"""Several readers may have been given one open file, which has one position."""


class StreamFile:
    """Reads at any place, and counts what it has read. Threads and forked children may share one.

    With `size`, it ignores what a writer has added beyond that. Its `own` file is closed with it.
    """

    def __init__(self, file: BinaryIO | bytes, size: int | None = None, own: bool = False) -> None:
        self._file = io.BytesIO(file) if isinstance(file, bytes) else file
        self._lock, self._is_own, self.is_closed = (
            ThreadLock(),
            own or isinstance(file, bytes),
            False,
        )
        if own:
            weakref.finalize(self, self._file.close)  # An array may outlive its reader.
        self.size = self._length() if size is None else min(size, self._length())
        self.bytes_read = 0
        self.mended: list[str] = []
        """The damage to chunks that has been met and made good."""

    @staticmethod
    def at(location: Location, size: int | None = None) -> "StreamFile":
        """Open `location`."""
        if isinstance(location, str):
            return _RemoteFile(location, size)
        if isinstance(location, Path):
            return StreamFile(location.open("rb", 0), size, own=True)
        return StreamFile(location, size)

    def read(self, start: int, size: int) -> bytes:
        """Return these bytes, or none if the file lacks any. An unreadable sector gives zeros."""
        if start < 0 or start + size > self.size:
            return b""
        with self._lock():
            self.bytes_read += size
        if (data := self._sound(start, size)) is not None:
            return data
        borders = [start, *range(start - start % SECTOR + SECTOR, start + size, SECTOR)]
        pieces = pairwise([*borders, start + size])
        return b"".join(self._sound(at, end - at) or bytes(end - at) for at, end in pieces)

    def refresh(self) -> None:
        """Take in what has been added to the file."""
        self.size = self._length()

    def close(self) -> None:
        """Close the file, unless it is the caller's."""
        with self._lock():
            self.is_closed = True
            if self._is_own:
                self._file.close()

    def _sound(self, start: int, size: int) -> bytes | None:
        """None stands for an error of the medium. Any other error says nothing of the stream."""
        try:
            data = self._read(start, size)
            while len(data) < size and (more := self._read(start + len(data), size - len(data))):
                data += more
        except OSError as error:
            if error.errno == errno.EIO or getattr(error, "winerror", 0) in _WINDOWS_MEDIUM_ERRORS:
                return None
            raise
        return data

    def _read(self, start: int, size: int) -> bytes:
        with self._lock() if self._is_own else _SEEKING():
            if type(self._file) is io.FileIO and hasattr(os, "pread"):
                return os.pread(self._file.fileno(), size, start)  # A fork shares the position.
            self._file.seek(start)
            return self._file.read(size)

    def _length(self) -> int:
        with self._lock() if self._is_own else _SEEKING():
            if type(self._file) is io.FileIO and (size := os.fstat(self._file.fileno()).st_size):
                return size
            self._file.seek(0, os.SEEK_END)
            return self._file.tell()


class _RemoteFile(StreamFile):
    """It asks fsspec for just the ranges that are read."""

    def __init__(self, url: str, size: int | None) -> None:
        self._url, self._whole = url, b""
        super().__init__(b"", size)

    def _read(self, start: int, size: int) -> bytes:
        if not self._whole and size:
            data: bytes = self._ask("cat_file", start=start, end=start + size)
            if len(data) <= size:
                return data
            logging.getLogger(__name__).warning(
                "the server of %s ignores ranges, so the whole stream is held in memory", self._url
            )
            self._whole = data
        return self._whole[start : start + size]

    def _length(self) -> int:
        self._whole = b""
        size = self._ask("info")["size"]
        if size is None:
            raise OSError(f"the server of {self._url} does not tell its size; download it first")
        return int(size)

    def _ask(self, method: str, **arguments: int) -> Any:
        try:
            from fsspec.core import url_to_fs

            system, path = url_to_fs(self._url)  # It keeps one system for each process.
        except ImportError as error:
            raise UsageError(f"a URL needs the extra `remote`, with fsspec ({error})") from None
        except ValueError as error:
            raise UsageError(f"{self._url}: {error}") from None
        try:
            if method == "info":
                system.invalidate_cache(path)
            return getattr(system, method)(path, **arguments)
        except OSError:
            raise
        except Exception as error:  # Each of fsspec's back ends has errors of its own.
            raise OSError(f"{self._url} cannot be read: {error}") from error


def open_location(stream: Any) -> tuple[Location, StreamFile]:
    """Open whatever a user may name a stream by, and say where it can be opened again."""
    location: Location
    if isinstance(stream, bytes | bytearray | memoryview):
        location = bytes(stream)
    elif isinstance(stream, str) and _URL.match(stream):
        location = stream
    elif isinstance(stream, str | os.PathLike) and not hasattr(stream, "seek"):
        return Path(stream).absolute(), StreamFile.at(Path(stream))
    elif isinstance(stream, io.TextIOBase) or not _can_seek(stream):
        raise UsageError(
            "a stream is a path, a URL, bytes, or a seekable file that is open with 'rb'; "
            f"this {type(stream).__name__} is none of them"
        )
    elif type(raw := getattr(stream, "raw", stream)) is io.FileIO:
        stream.flush()
        is_named = not isinstance(raw.name, int) and os.path.lexists(raw.name)
        location = Path(os.fsdecode(raw.name)).absolute() if is_named else stream
        return location, StreamFile(io.FileIO(os.dup(raw.fileno())), own=True)
    else:
        location = stream
    return location, StreamFile.at(location)


def _can_seek(file: Any) -> bool:
    is_file = hasattr(file, "read") and hasattr(file, "seek")
    return is_file and all(getattr(file, can, lambda: True)() for can in ("readable", "seekable"))
