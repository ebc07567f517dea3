"""Where a segment's bytes lie: label, header with the index, chunks, parity, the label again."""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.codec.stream import fields as check
from lfgnn.codec.stream import parity
from lfgnn.codec.stream.file import StreamFile
from lfgnn.codec.stream.labels import (
    CUT,
    LABEL_SIZE,
    MAGIC,
    CutOffError,
    Label,
    label_at,
    label_before,
    unreadable,
)
from lfgnn.codec.stream.packing import MAX_HEADER_BYTES, invalid, pack, unpack
from lfgnn.errors import InputError, StreamError

SUFFIX = ".lfg"
MAX_CHUNKS = 1 << 24
MAX_CHUNK_BYTES = (1 << 31) - (1 << 16)
_STRIPE = parity.stripe_for(parity.SECTOR)
_EMPTY_BLOCK = b"\0\0\0\xff\xff"
"""This block of deflate holds nothing, so it can pad a header."""


def assemble(
    document: dict[str, Any],
    chunks: Sequence[bytes],
    start: int = 0,
    shared: Sequence[int] = (),
    followed: bool = False,
) -> list[bytes]:
    """Build the pieces of a segment that holds `document` and `chunks`, from byte `start`.

    In a large stream, the header and the `shared` chunks survive the loss of any one sector.
    A segment that is `followed` by others counts as part of a large stream.
    """
    sizes = [len(chunk) for chunk in chunks]
    if len(sizes) > MAX_CHUNKS or max(sizes, default=0) > MAX_CHUNK_BYTES:
        raise InputError("the frame's chunks are beyond a stream's limits; split it")
    checksums = [zlib.crc32(chunk) for chunk in chunks]
    index = {"sizes": np.array(sizes, np.uint32), "checksums": np.array(checksums, np.uint32)}
    has_huffman = any("huffman" in group["tables"] for group in document.get("groups", ()))
    has_new_source = "version" in document.get("source", ())
    version = 3 if "quantiser" in document or has_huffman or has_new_source else 2
    if not followed and start + sum(sizes) < parity.LARGE_STREAM:
        pieces = enclose(pack(document | index), chunks, start, version=version)
        if start + sum(map(len, pieces)) < parity.LARGE_STREAM:
            return pieces
    if joined := b"".join(chunks[number] for number in shared):
        index["shared"] = np.array(shared, np.uint32)
        index["parity"] = np.frombuffer(parity.parity(joined, min(len(joined), _STRIPE)), np.uint8)
    header = pack(document | index)
    if sum(sizes) >= parity.SECTOR or (followed and not document.get("blocks")):
        return enclose(header, chunks, start, _STRIPE, version)
    # One sector can reach both the header and its parity, and more than these chunks is at stake.
    # If the parity is a whole copy, and longer than a sector, they never lose the same byte.
    header = _EMPTY_BLOCK * -((len(header) - _STRIPE) // len(_EMPTY_BLOCK)) + header
    return enclose(header, chunks, start, len(header), version)


def enclose(
    header: bytes, chunks: Sequence[bytes], start: int = 0, stripe: int = 0, version: int = 2
) -> list[bytes]:
    """Put a packed header and its chunks between labels. `stripe` sizes the header's parity."""
    payload = len(header) + sum(map(len, chunks))
    stripe = stripe or parity.stripe_for(512 if start + payload >= 128 << 10 else 128)
    stripe = min(len(header), max(stripe, -(-len(header) // parity.MAX_STRIPES)))
    size = payload + stripe + 2 * LABEL_SIZE
    label = Label(version, len(header), zlib.crc32(header), stripe, start, size).to_bytes()
    return [label, header, *chunks, parity.parity(header, stripe), label]


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Tell whether the file starts or ends as a stream does. It may still be damaged."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as opened:
        file = StreamFile(opened)
        return file.read(0, len(MAGIC)) == MAGIC or label_before(file, file.size) is not None


class Container:
    """A segment's header and checked chunks, read on demand. Threads may share one.

    `end` helps to find the second label; by default it is the file's end.
    """

    def __init__(self, file: StreamFile | bytes, start: int = 0, end: int | None = None) -> None:
        self._file = StreamFile(file) if isinstance(file, bytes) else file
        self.start = start
        self.mended: list[str] = []
        """The damage that was made good."""
        self._label = self._read_label(self._file.size if end is None else end)
        self._label_size, self.version = len(self._label.to_bytes()), self._label.version
        self.header = self._read_header()
        self.document = unpack(self.header, self.version)
        self._starts, self._checksums = self._take_index()
        self._shared, self._parity = self._take_parity()
        self._mended_chunks: dict[int, bytes | None] = {}
        self.end = int(self._starts[-1]) + self._label.stripe_size + self._label_size
        """Where the segment ended when it was written."""
        if self.version > 1 and self.end != start + self._label.size:
            raise invalid("sizes in its label")

    @property
    def chunk_count(self) -> int:
        """Return how many chunks the index lists."""
        return len(self._checksums)

    def chunk(self, number: int) -> bytes | None:
        """Return the chunk's bytes, or None if they are cut off or damaged beyond repair."""
        data = self.unchecked_chunk(number)
        if len(data) != self._starts[number + 1] - self._starts[number]:
            return None
        if zlib.crc32(data) == self._checksums[number]:
            return data
        if number in self._shared and number not in self._mended_chunks:
            self._mended_chunks[number] = self._mend_chunk(number)
        return self._mended_chunks.get(number)

    def is_whole(self) -> bool:
        """Tell whether all chunks pass their checksums, if need be once they are mended."""
        return all(self.chunk(number) is not None for number in range(self.chunk_count))

    def unchecked_chunk(self, number: int) -> bytes:
        """Return what stands in the chunk's place, up to the file's end."""
        start, end = map(int, self._starts[number : number + 2])
        return self._file.read(start, max(min(end, self._file.size) - start, 0))

    def flaws(self) -> list[str]:
        """Return all damage outside the chunks. None of it changes a sample."""
        tail = parity.parity(self.header, self._label.stripe_size) + self._label.to_bytes()
        if self._file.read(int(self._starts[-1]), len(tail)) == tail:
            return self.mended
        return [*self.mended, "the spare data after a run of chunks is damaged"]

    def _read_label(self, end: int) -> Label:
        label = label_at(self._file, self.start)
        if label is None:
            label = label_before(self._file, end)
            self.mended.append("a label of the stream is damaged, so its copy was used")
        if label is None or label.start != self.start:
            raise unreadable(self._file)
        most = min(label.stripe_size * parity.MAX_STRIPES, MAX_HEADER_BYTES)
        if not 0 < label.stripe_size <= label.header_size <= most:
            raise invalid("sizes in its label")
        return label

    def _read_header(self) -> bytes:
        label, file = self._label, self._file
        header = file.read(self.start + self._label_size, label.header_size)
        if len(header) < label.header_size:
            raise CutOffError(f"{CUT} inside its header; copy it again")
        if zlib.crc32(header) == label.header_checksum:
            return header
        end = self.start + label.size if self.version > 1 else file.size
        stripe = file.read(end - self._label_size - label.stripe_size, label.stripe_size)
        mended = stripe and parity.mend(
            header, parity.syndrome(header, stripe), label.header_checksum
        )
        if not mended:
            raise StreamError("the stream's header is damaged beyond repair; use another copy")
        self.mended.append("the stream's header is damaged, and was mended from its parity")
        return mended

    def _mend_chunk(self, number: int) -> bytes | None:
        chunks, place = list(map(self.unchecked_chunk, self._shared)), self._shared.index(number)
        errors = parity.syndrome(b"".join(chunks), self._parity)
        errors = np.roll(errors, -sum(map(len, chunks[:place])))
        mended = parity.mend(chunks[place], errors, int(self._checksums[number]))
        if mended is not None:
            self._file.mended.append("a shared chunk is damaged, and was mended from its parity")
        return mended

    def _take_parity(self) -> tuple[list[int], bytes]:
        shared, stripe = (self.document.pop(name, None) for name in ("shared", "parity"))
        if shared is None and stripe is None:
            return [], b""
        with check.checking():
            check.require(check.array(shared).dtype == "u4" and check.array(stripe).dtype == "u1")
            check.require(shared.ndim == stripe.ndim == 1 and (shared[1:] > shared[:-1]).all())
            size = min(np.diff(self._starts)[shared].sum(), _STRIPE)
            check.require(0 < len(stripe) == size)
        return shared.tolist(), stripe.tobytes()

    def _take_index(self) -> tuple[np.ndarray, np.ndarray]:
        index = [self.document.pop(name, None) for name in ("sizes", "checksums")]
        if not all(isinstance(a, np.ndarray) and a.dtype == "u4" and a.ndim == 1 for a in index):
            raise invalid("entries in its index")
        sizes, checksums = index
        if not len(sizes) == len(checksums) <= MAX_CHUNKS or sizes.max(initial=0) > MAX_CHUNK_BYTES:
            raise invalid("entries in its index")
        first = self.start + self._label_size + self._label.header_size
        return np.concatenate([[first], first + np.cumsum(sizes, dtype=np.int64)]), checksums
