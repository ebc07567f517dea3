"""Where the bytes lie: label, header with the index, chunks, parity, and the label again."""

import io
import os
import struct
import threading
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from lfgnn.codec.stream import parity
from lfgnn.codec.stream.packing import MAX_HEADER_BYTES, pack, senseless, unpack
from lfgnn.errors import InputError, StreamError

MAGIC = b"\x89LFG\r\n\x1a\n"
VERSION = 1
SUFFIX = ".lfg"
MAX_CHUNKS = 1 << 24
MAX_CHUNK_BYTES = (1 << 31) - (1 << 16)
_FIELDS = struct.Struct("<8sHIII")
LABEL_SIZE = _FIELDS.size + 4
_CUT = "the stream is cut off"


class CutOffError(StreamError):
    """A stream ends inside its header, so that nothing of it can be recovered."""


class Label(NamedTuple):
    """What stands at both ends of a stream, followed by its own CRC-32."""

    magic: bytes
    version: int
    header_size: int
    header_checksum: int
    stripe_size: int

    def to_bytes(self) -> bytes:
        """The label as it is stored."""
        fields = _FIELDS.pack(*self)
        return fields + zlib.crc32(fields).to_bytes(4, "little")

    @classmethod
    def from_bytes(cls, data: bytes) -> "Label | None":
        """The label in `data`, if it is whole."""
        if len(data) != LABEL_SIZE:
            return None
        label = cls(*_FIELDS.unpack_from(data))
        return label if label.magic == MAGIC and label.to_bytes() == data else None


def assemble(document: dict[str, Any], chunks: Sequence[bytes]) -> bytes:
    """The stream that holds `document` and `chunks`."""
    sizes = [len(chunk) for chunk in chunks]
    if len(sizes) > MAX_CHUNKS or max(sizes, default=0) > MAX_CHUNK_BYTES:
        raise InputError("the frame's chunks are beyond a stream's limits; split it")
    checksums = [zlib.crc32(chunk) for chunk in chunks]
    index = {"sizes": np.array(sizes, np.uint32), "checksums": np.array(checksums, np.uint32)}
    return enclose(pack(document | index), chunks)


def enclose(header: bytes, chunks: Sequence[bytes]) -> bytes:
    """A packed header and its chunks, between their labels."""
    size = parity.stripe_size(len(header), len(header) + sum(map(len, chunks)))
    label = Label(MAGIC, VERSION, len(header), zlib.crc32(header), size).to_bytes()
    return b"".join([label, header, *chunks, parity.parity(header, size), label])


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether the file starts or ends as a stream does. It may still be damaged."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        head = file.read(len(MAGIC))
        file.seek(max(file.seek(0, os.SEEK_END) - LABEL_SIZE, 0))
        return head == MAGIC or Label.from_bytes(file.read()) is not None


class Container:
    """A stream's header and checked chunks, read on demand. Threads may share one."""

    def __init__(self, file: BinaryIO | bytes) -> None:
        self._file = io.BytesIO(file) if isinstance(file, bytes) else file
        self._lock = threading.Lock()
        self.size = self._file.seek(0, os.SEEK_END)
        self.bytes_read = 0
        self.mended: list[str] = []
        """The damage that was made good."""
        self._label = self._read_label()
        self._header = self._read_header()
        self.document = unpack(self._header)
        self._starts, self._checksums = self._take_index()

    @property
    def chunk_count(self) -> int:
        """How many chunks the index lists."""
        return len(self._checksums)

    @property
    def whole_size(self) -> int:
        """The size that the stream had when it was written."""
        return int(self._starts[-1]) + self._label.stripe_size + LABEL_SIZE

    def chunk(self, number: int) -> bytes | None:
        """The chunk's bytes, or None if they are damaged or cut off."""
        start, end = map(int, self._starts[number : number + 2])
        data = self._read(start, end - start)
        whole = len(data) == end - start and zlib.crc32(data) == self._checksums[number]
        return data if whole else None

    def chunks_are_whole(self, numbers: range) -> bool:
        """Whether all these chunks pass their checksums."""
        return all(self.chunk(number) is not None for number in numbers)

    def check_length(self) -> None:
        """Raise StreamError if the stream is shorter than it was."""
        if self.size < self.whole_size:
            raise StreamError(
                f"{_CUT} at {self.size:,} of {self.whole_size:,} bytes; "
                "copy it again, or decode with salvage=true"
            )

    def flaws(self) -> list[str]:
        """All damage outside the chunks. None of it changes a sample."""
        return self.mended + self.tail_flaws()

    def tail_flaws(self) -> list[str]:
        """The damage after the last chunk."""
        tail = parity.parity(self._header, self._label.stripe_size) + self._label.to_bytes()
        found = []
        if self._read(int(self._starts[-1]), len(tail)) != tail:
            found.append("the spare data at the stream's end is damaged")
        if self.size > self.whole_size:
            found.append(f"{self.size - self.whole_size:,} foreign bytes follow the stream")
        return found

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _read(self, start: int, size: int) -> bytes:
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

    def _read_label(self) -> Label:
        head = self._read(0, min(LABEL_SIZE, self.size))
        label = Label.from_bytes(head)
        if label is None:
            label = Label.from_bytes(self._read(self.size - LABEL_SIZE, LABEL_SIZE))
            self.mended.append("the stream's first label is damaged, so the second was used")
        if label is None:
            raise _unreadable(head)
        if label.version != VERSION:
            raise _newer(label.version)
        most = min(label.stripe_size * parity.MAX_STRIPES, MAX_HEADER_BYTES)
        if not 0 < label.stripe_size <= label.header_size <= most:
            raise senseless("sizes in its label")
        return label

    def _read_header(self) -> bytes:
        _, _, size, checksum, stripe_size = self._label
        header = self._read(LABEL_SIZE, size)
        if len(header) < size:
            raise CutOffError(f"{_CUT} inside its header; copy it again")
        if zlib.crc32(header) == checksum:
            return header
        stripe = self._read(self.size - LABEL_SIZE - stripe_size, stripe_size)
        mended = parity.mend(header, stripe, checksum) if stripe else None
        if mended is None:
            raise StreamError("the stream's header is damaged beyond repair; use another copy")
        self.mended.append("the stream's header is damaged, and was mended from its parity")
        return mended

    def _take_index(self) -> tuple[np.ndarray, np.ndarray]:
        fields = self.document if isinstance(self.document, dict) else {}
        index = [fields.pop(name, None) for name in ("sizes", "checksums")]
        if not all(isinstance(a, np.ndarray) and a.dtype == "u4" and a.ndim == 1 for a in index):
            raise senseless("entries in its index")
        sizes, checksums = index
        if not 0 < len(sizes) == len(checksums) <= MAX_CHUNKS or sizes.max() > MAX_CHUNK_BYTES:
            raise senseless("entries in its index")
        first = LABEL_SIZE + self._label.header_size
        return np.concatenate([[first], first + np.cumsum(sizes, dtype=np.int64)]), checksums


def _unreadable(head: bytes) -> StreamError:
    """Why a file with no whole label is refused."""
    if len(head) < LABEL_SIZE and MAGIC.startswith(head[: len(MAGIC)]):
        return CutOffError(f"{_CUT} after {len(head)} bytes; copy it again")
    if not head.startswith(MAGIC):
        return StreamError("this is no .lfg stream; `lfgnn encode` makes one from a camera file")
    if (version := int.from_bytes(head[len(MAGIC) :][:2], "little")) > VERSION:
        return _newer(version)
    return StreamError("both labels of the stream are damaged or cut off; use another copy")


def _newer(version: int) -> StreamError:
    return StreamError(
        f"the stream has format version {version}, and this lfgnn reads version {VERSION}; "
        "upgrade to a newer lfgnn"
    )
