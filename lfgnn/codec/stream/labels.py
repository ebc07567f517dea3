"""The label that stands at both ends of each segment, and the search for labels after damage."""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from lfgnn.codec.stream.file import StreamFile
from lfgnn.errors import StreamError

MAGIC = b"\x89LFG\r\n\x1a\n"
VERSION = 3
"""This is the newest version. A stream has the oldest one, from 2 on, that can hold it."""
CUT = "the stream is cut off"
_FIELDS = {1: struct.Struct("<8sHIII"), **dict.fromkeys((2, 3), struct.Struct("<8sHIIIQQ"))}
LABEL_SIZE = _FIELDS[VERSION].size + 4
_SCAN = 1 << 22


class CutOffError(StreamError):
    """A stream ends inside its first header, so that nothing of it can be recovered."""


class Label(NamedTuple):
    """A label's fields. Those of version 1 end before `start`."""

    version: int
    header_size: int
    header_checksum: int
    stripe_size: int
    start: int = 0
    """Where the segment starts in the stream."""
    size: int = 0
    """The size counts the whole segment."""

    def to_bytes(self) -> bytes:
        """Return the label as it is stored, with its own CRC-32."""
        fields = _FIELDS[self.version].pack(MAGIC, *(self if self.version > 1 else self[:4]))
        return fields + zlib.crc32(fields).to_bytes(4, "little")


def parse_label(data: bytes) -> Label | None:
    """Return the label that `data` starts with, if it is whole."""
    fields = _FIELDS.get(int.from_bytes(data[len(MAGIC) :][:2], "little"))
    if fields is None or len(data) < fields.size:
        return None
    label = Label(*fields.unpack_from(data)[1:])
    return label if data.startswith(label.to_bytes()) else None


def label_at(file: StreamFile, start: int) -> Label | None:
    """Return the first label of a segment that starts at `start`."""
    label = parse_label(file.read(start, max(min(LABEL_SIZE, file.size - start), 0)))
    return label if label and label.start == start else None


def label_before(file: StreamFile, end: int) -> Label | None:
    """Return the second label of a segment that ends at `end`."""
    tail = file.read(max(end - LABEL_SIZE, 0), min(LABEL_SIZE, end))
    if (label := parse_label(tail)) and label.start + label.size == end:
        return label
    label = parse_label(tail[-_FIELDS[1].size - 4 :])
    return label if label and label.version == 1 else None


def walk(file: StreamFile, at: int = 0) -> Iterator[Label]:
    """Yield a label of each segment that has a whole one, from the one that starts `at`."""
    while at < file.size and (label := label_at(file, at) or _search(file, at)):
        yield label
        at = max(label.start + label.size, at + 1)


def _search(file: StreamFile, start: int) -> Label | None:
    """Find the next label that stands where it says it does. One in a stored file does not."""
    for base in range(start, file.size, _SCAN):
        block = file.read(base, min(_SCAN + LABEL_SIZE, file.size - base))
        at = block.find(MAGIC)
        while at >= 0:
            label = parse_label(block[at : at + LABEL_SIZE])
            places = (label.start, label.start + label.size - LABEL_SIZE) if label else ()
            if label and label.version > 1 and label.start >= start and base + at in places:
                return label
            at = block.find(MAGIC, at + 1)
    return None


def unreadable(file: StreamFile) -> StreamError:
    """Return why a file with no whole label is refused."""
    head = file.read(0, min(LABEL_SIZE, file.size))
    version = int.from_bytes(head[len(MAGIC) :][:2], "little")
    if head.startswith(MAGIC) and version > VERSION:
        return StreamError(
            f"the stream has format version {version}, and this lfgnn reads up to version "
            f"{VERSION}; upgrade to a newer lfgnn"
        )
    if not head:
        return CutOffError(
            f"{CUT} after 0 bytes; if lfgnn.create is still writing it, wait for its first pages "
            "or call the writer's flush(), and otherwise copy it again"
        )
    if len(head) < LABEL_SIZE and MAGIC.startswith(head[: len(MAGIC)]):
        return CutOffError(f"{CUT} after {len(head)} bytes; copy it again")
    if not head.startswith(MAGIC):
        return StreamError("this is no .lfg stream; `lfgnn encode` makes one from a camera file")
    return StreamError("both labels of the stream are damaged or cut off; use another copy")
