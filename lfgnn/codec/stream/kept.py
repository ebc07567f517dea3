"""The bytes that a stream keeps of its source besides the samples, in blocks that expand alone."""

import functools
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from lfgnn.codec.stream.directory import BLOCK_BYTES, Directory, LostError
from lfgnn.codec.stream.packing import compress, expand, invalid
from lfgnn.errors import StreamError
from lfgnn.io.kept.access import joined
from lfgnn.support.parallel import thread_count, thread_map

_PLAIN, _LZMA2 = b"\0", b"\1"
_MAX_OLD_BYTES = 1 << 30
"""A stream of version 1 keeps at most this much, in one chunk."""
_PROBE = 1 << 16
_THOROUGH_BYTES = 1 << 20
"""More kept bytes than this are compressed with LZMA's quick search."""
_DAMAGED = (
    "the source's metadata is damaged; "
    "use another copy, or decode with salvage=true to recover the samples"
)


def blocks_of(file: BinaryIO, threads: int | None, before: bytes = b"") -> Iterator[bytes]:
    """Yield the chunks that hold `before`, and then all of `file`."""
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
    """Open the file that the stream stores. With `lost`, damaged blocks are named there."""
    source = directory.header.source
    return _open(directory, source.stored_at, source.kept, lost)


def open_kept(directory: Directory) -> BinaryIO:
    """Return the kept bytes before any stored file: what `io.parts` made of the source."""
    if directory.version > 1:
        source = directory.header.source
        size = source.stored_at if source.stored else source.kept
        return _open(directory, 0, size, None)
    data = _chunk(directory, 0)
    return io.BytesIO(expand(data, _MAX_OLD_BYTES) if data else b"")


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


def _open(directory: Directory, start: int, stop: int, lost: list[str] | None) -> BinaryIO:
    """Open the kept bytes from `start` up to `stop`, with one block expanded at a time."""
    block = functools.lru_cache(1)(functools.partial(_block, directory, lost))

    def fetch(part: int, skip: int, size: int) -> bytes:
        number, inside = divmod(start + skip, BLOCK_BYTES)
        return block(number)[inside : inside + size]

    return joined([stop - start], fetch)


def _block(directory: Directory, lost: list[str] | None, number: int) -> bytes:
    start = number * BLOCK_BYTES
    size = min(BLOCK_BYTES, directory.header.source.kept - start)
    try:
        data = _chunk(directory, number)
    except StreamError:
        if lost is None:
            raise
        lost.append(f"some of bytes {start:,} to {start + size - 1:,}")
        return _remains(directory, number)[:size].ljust(size, b"\0")
    block = expand(data[1:], BLOCK_BYTES) if data[:1] == _LZMA2 else data[1:]
    if len(block) != size or data[:1] not in (_PLAIN, _LZMA2):
        raise invalid("blocks of metadata")
    return block


def _remains(directory: Directory, number: int) -> bytes:
    """A damaged block that was not compressed is still right away from the damage."""
    try:
        segment = directory.of_block(number)
    except LostError:
        return b""
    data = segment.container.unchecked_chunk(number - segment.blocks.start)
    return data[1:] if data[:1] == _PLAIN else b""
