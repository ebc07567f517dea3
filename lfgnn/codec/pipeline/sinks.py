"""Files to write to that look at the bytes on their way."""

import hashlib
import io
import os
from typing import Any, BinaryIO

import numpy as np

_PIECE = 1 << 18
"""Bytes that are hashed and compared while they are still in the processor's cache."""


class Hashing(io.RawIOBase):
    """Hashes all that is written, passes it on to `out`, and compares it with `twin`."""

    def __init__(self, out: BinaryIO | None = None, twin: BinaryIO | None = None) -> None:
        self._out, self._twin, self._state = out, twin, hashlib.sha256()
        self._differs, self._room = False, bytearray(_PIECE if twin else 0)
        if twin:
            twin.seek(0)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        view = np.frombuffer(data, np.uint8)
        for start in range(0, len(view), _PIECE):
            piece = view[start : start + _PIECE].data
            self._state.update(piece)
            if self._twin and not self._differs:
                theirs = self._room if len(piece) == _PIECE else bytearray(len(piece))
                got = self._twin.readinto(theirs)  # type: ignore[attr-defined]
                self._differs = got != len(piece) or theirs != piece
            if self._out:
                self._out.write(piece)
        return len(view)

    def digest(self) -> np.ndarray:
        """Return the SHA-256 of all that was written: uint8 `[32]`."""
        return np.frombuffer(self._state.digest(), np.uint8)

    def equals_twin(self) -> bool:
        """Tell whether what was written is all of `twin`, and nothing else."""
        return self._twin is not None and not self._differs and not self._twin.read(1)


def hash_of(file: BinaryIO) -> np.ndarray:
    """Return the SHA-256 of a whole open file: uint8 `[32]`."""
    file.seek(0)
    return np.frombuffer(hashlib.file_digest(file, "sha256").digest(), np.uint8)  # type: ignore[call-overload]


class Nowhere(io.RawIOBase):
    """Forgets what is written, but knows its place and its size as a file would."""

    def __init__(self) -> None:
        self._at = self._size = 0

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def write(self, data: Any) -> int:
        size = memoryview(data).nbytes
        self._at += size
        self._size = max(self._size, self._at)
        return size
