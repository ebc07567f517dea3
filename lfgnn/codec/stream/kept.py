"""The bytes that a stream keeps of its source besides the samples, in blocks that expand alone."""

import io
import lzma
import os
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from lfgnn.codec.stream.directory import BLOCK_BYTES, Directory, LostError
from lfgnn.codec.stream.packing import compress, expand, senseless
from lfgnn.codec.stream.version1 import MAX_WRAPPER_BYTES
from lfgnn.errors import StreamError
from lfgnn.support.parallel import thread_count, thread_map

_PLAIN, _LZMA2 = b"\0", b"\1"
_PROBE = 1 << 16
_THOROUGH_BYTES = 1 << 20
"""More kept bytes than this are compressed with LZMA's quick search."""
_DAMAGED = (
    "the source's metadata is damaged; "
    "use another copy, or decode with salvage=true to recover the samples"
)


def blocks_of(file: BinaryIO, threads: int | None, before: bytes = b"") -> Iterator[bytes]:
    """The chunks that hold `before`, and then all of `file`."""
    preset = lzma.PRESET_DEFAULT if file.seek(0, os.SEEK_END) <= _THOROUGH_BYTES else 1
    file.seek(0)
    head = io.BytesIO(before)

    def take() -> bytes:
        return (start := head.read(BLOCK_BYTES)) + file.read(BLOCK_BYTES - len(start))

    while some := [block for _ in range(thread_count(threads)) if (block := take())]:
        yield from thread_map(lambda block: _packed(block, preset), some, threads)


def _packed(block: bytes, preset: int) -> bytes:
    """LZMA is slow to find that compressed samples do not shrink, so zlib tries a little first."""
    probe = b"".join(block[at : at + _PROBE // 16] for at in range(0, len(block), _PROBE))
    if len(block) > _PROBE and len(zlib.compress(probe, 1)) > 0.995 * len(probe):
        return _PLAIN + block
    return min(_PLAIN + block, _LZMA2 + compress(block, preset), key=len)


def open_stored(directory: Directory, lost: list[str] | None = None) -> BinaryIO:
    """The file that the stream stores. With `lost`, damaged blocks are read and named there."""
    source = directory.header.source
    return io.BufferedReader(_Blocks(directory, range(source.stored_at, source.kept), lost))


def open_kept(directory: Directory) -> BinaryIO:
    """The kept bytes before any stored file: what `io.parts` made of the source."""
    if directory.version > 1:
        source = directory.header.source
        size = source.stored_at if source.stored else source.kept
        return io.BufferedReader(_Blocks(directory, range(size), None))
    data = _chunk(directory, 0)
    return io.BytesIO(expand(data, MAX_WRAPPER_BYTES) if data else b"")


def check_kept(directory: Directory) -> None:
    """Raise StreamError unless every block passes its checksum."""
    size = directory.header.source.kept if directory.version > 1 else 1
    for block in range(-(-size // BLOCK_BYTES)):
        _chunk(directory, block)


def _chunk(directory: Directory, block: int) -> bytes:
    try:
        segment = directory.of_block(block)
        data = segment.container.chunk(block - segment.blocks.start)
    except LostError:
        data = None
    if data is None:
        directory.check_length()
        raise StreamError(_DAMAGED)
    return data


class _Blocks(io.RawIOBase):
    def __init__(self, directory: Directory, span: range, lost: list[str] | None) -> None:
        self._directory, self._lost = directory, lost
        self._start, self._size, self._at = span.start, span.stop - span.start, 0
        self._latest = (-1, b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        at = offset + (0, self._at, self._size)[whence]
        if at < 0:
            raise ValueError("a place before the file's start")
        self._at = at
        return at

    def readinto(self, buffer: Any) -> int:
        if self._at >= self._size:
            return 0
        number, inside = divmod(self._start + self._at, BLOCK_BYTES)
        if self._latest[0] != number:
            self._latest = number, self._block(number)
        piece = memoryview(self._latest[1])[inside:][: min(len(buffer), self._size - self._at)]
        buffer[: len(piece)] = piece
        self._at += len(piece)
        return len(piece)

    def _block(self, number: int) -> bytes:
        start = number * BLOCK_BYTES
        size = min(BLOCK_BYTES, self._directory.header.source.kept - start)
        try:
            data = _chunk(self._directory, number)
        except StreamError:
            if self._lost is None:
                raise
            self._lost.append(f"some of bytes {start:,} to {start + size - 1:,}")
            return self._remains(number)[:size].ljust(size, b"\0")
        block = expand(data[1:], BLOCK_BYTES) if data[:1] == _LZMA2 else data[1:]
        if len(block) != size or data[:1] not in (_PLAIN, _LZMA2):
            raise senseless("blocks of metadata")
        return block

    def _remains(self, number: int) -> bytes:
        """A damaged block that was not compressed is still right away from the damage."""
        try:
            segment = self._directory.of_block(number)
        except LostError:
            return b""
        data = segment.container.unchecked_chunk(number - segment.blocks.start)
        return data[1:] if data[:1] == _PLAIN else b""
