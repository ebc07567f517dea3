"""The bytes of a stream, in a file or in memory."""

import io
import os
import threading
from typing import BinaryIO


class StreamFile:
    """Reads at any place, and counts what it has read. Threads may share one."""

    def __init__(self, file: BinaryIO | bytes) -> None:
        self._file = io.BytesIO(file) if isinstance(file, bytes) else file
        self._lock = threading.Lock()
        self.size = self._file.seek(0, os.SEEK_END)
        self.bytes_read = 0

    def read(self, start: int, size: int) -> bytes:
        """These bytes, or none if the file lacks any. An unreadable sector counts as damage."""
        if start < 0 or start + size > self.size:
            return b""
        with self._lock:
            self.bytes_read += size
            try:
                self._file.seek(start)
                return self._file.read(size)
            except OSError:
                return bytes(size)

    def close(self) -> None:
        """Close the file."""
        self._file.close()
