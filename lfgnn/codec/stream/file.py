"""The bytes of a stream, in a file or in memory."""

import errno
import io
import os
import threading
from itertools import pairwise
from typing import BinaryIO

from lfgnn.codec.stream.parity import SECTOR

_WINDOWS_MEDIUM_ERRORS = (23, 27)
"""These are ERROR_CRC and ERROR_SECTOR_NOT_FOUND."""


class StreamFile:
    """Reads at any place, and counts what it has read. Threads may share one."""

    def __init__(self, file: BinaryIO | bytes) -> None:
        self._file = io.BytesIO(file) if isinstance(file, bytes) else file
        self._lock = threading.Lock()
        self.size = self._file.seek(0, os.SEEK_END)
        self.bytes_read = 0
        self.mended: list[str] = []
        """The damage to chunks that has been met and made good."""

    def read(self, start: int, size: int) -> bytes:
        """Return these bytes, or none if the file lacks any. An unreadable sector gives zeros."""
        if start < 0 or start + size > self.size:
            return b""
        with self._lock:
            self.bytes_read += size
            if (data := self._read(start, size)) is not None:
                return data
            borders = [start, *range(start - start % SECTOR + SECTOR, start + size, SECTOR)]
            pieces = pairwise([*borders, start + size])
            return b"".join(self._read(at, end - at) or bytes(end - at) for at, end in pieces)

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _read(self, start: int, size: int) -> bytes | None:
        """None stands for an error of the medium. Any other error says nothing of the stream."""
        try:
            self._file.seek(start)
            data = self._file.read(size)
            while len(data) < size and (more := self._file.read(size - len(data))):
                data += more
        except OSError as error:
            if error.errno == errno.EIO or getattr(error, "winerror", 0) in _WINDOWS_MEDIUM_ERRORS:
                return None
            raise
        return data
