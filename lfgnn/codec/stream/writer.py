"""Writes a stream segment by segment, so that no more than one waits in memory."""

from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from lfgnn.codec.stream.directory import check_totals
from lfgnn.codec.stream.header import Header, Track, from_document, to_document
from lfgnn.codec.stream.labels import LABEL_SIZE
from lfgnn.codec.stream.layout import assemble
from lfgnn.codec.stream.packing import pack, unpack
from lfgnn.codec.stream.segment import Contents, Group
from lfgnn.errors import InputError, StreamError
from lfgnn.support.beside import Beside

_SEGMENT_BYTES, _SEGMENT_GROUPS = 8 << 20, 16
"""Small groups share a segment until it has this much, which keeps their tables cheap."""
_CLOSING_BYTES = 100
"""The hashes, and the other fields that only the last header has."""


class SegmentWriter:
    """Takes all blocks of kept bytes, then all groups in order, and then the final header.

    Each header and each group's tables pass the decoder's own checks before they are written.
    """

    def __init__(self, out: BinaryIO, header: Header, threads: int | None = 1) -> None:
        with _decodable():  # A bad description is refused before the long work.
            from_document(unpack(pack(to_document(header))))
        self.header, self._out, self._beside = header, out, Beside(threads)
        self._sizes = array("Q")
        """The bytes, pages and blocks of each segment that is written."""
        self._written = np.zeros(3, np.int64)
        self._chunks: list[bytes] = []
        self._shared: list[int] = []
        """The loss of one of these `_chunks` would cost more than its own samples."""
        self._groups: list[Group] = []
        self._blocks = self._waiting = 0
        self._pages_left = header.coded * sum(track.pages for track in header.tracks)

    @property
    def size(self) -> int:
        """Return the stream's bytes so far, less the header of the segment that waits."""
        self._beside.wait()
        return int(self._written[0]) + self._waiting

    @property
    def overhead(self) -> int:
        """Return about what opening a stream of one segment reads, but for its groups' share.

        The effort's name is left out. An engine's own estimate has room for those few bytes, and
        counting them would move where a small stream is cut into sectors.
        """
        header = replace(self.header, effort=None)
        return len(pack(to_document(header))) + _CLOSING_BYTES + 2 * LABEL_SIZE

    def add_block(self, block: bytes) -> None:
        """Take the next block of kept bytes."""
        if self._waiting >= _SEGMENT_BYTES:
            self._write({})
        self._shared.append(len(self._chunks))
        self._chunks.append(block)
        self._blocks, self._waiting = self._blocks + 1, self._waiting + len(block)

    def add_group(self, track: Track, group: Group, chunks: Sequence[bytes]) -> None:
        """Take the next group. The last one waits for `close`, so one frame is one segment."""
        with _decodable():
            decoder = group.open(track)
        needed = {other for chunk in range(len(chunks)) for other in decoder.needs(chunk)}
        self._shared += [len(self._chunks) + chunk for chunk in sorted(needed)]
        self._groups.append(group)
        self._chunks += chunks
        self._waiting += sum(map(len, chunks))
        self._pages_left -= group.pages
        full = self._waiting >= _SEGMENT_BYTES or len(self._groups) >= _SEGMENT_GROUPS
        if full and self._pages_left > 0:
            self._write({})

    def flush(self, more: dict[str, Any] | None = None) -> None:
        """Write all that waits, as a segment with `more` fields in its header."""
        self._write(more or {})
        self._beside.wait()

    def close(self, header: Header, more: dict[str, Any] | None = None) -> None:
        """Write the last segment, with the hashes in `header` and the index of the others."""
        with self._beside:
            self._beside.wait()
            self.header, sizes = header, np.array(self._sizes, np.uint64).reshape(-1, 3)
            index = {"segments": sizes} if len(sizes) else {}
            self._write({**(more or {}), "last": True, **index})

    def _write(self, more: dict[str, Any]) -> None:
        """It goes on beside the caller, who may be reading the next group meanwhile."""
        self._beside.wait()
        start, page, block = self._written.tolist()
        contents = {"first_page": page, "first_block": block, "blocks": self._blocks}
        document = to_document(self.header) | {key: n for key, n in contents.items() if n} | more
        if self._groups:
            document["groups"] = to_document(self._groups)
        chunks, counts = self._chunks, (sum(group.pages for group in self._groups), self._blocks)
        shared, self._shared = self._shared, []
        self._chunks, self._groups, self._blocks, self._waiting = [], [], 0, 0

        def write() -> None:
            with _decodable():
                pieces = assemble(document, chunks, start, shared, followed="last" not in more)
                _check(unpack(pieces[1]), len(chunks))
            self._out.writelines(pieces)
            self._sizes.extend(sizes := (sum(map(len, pieces)), *counts))
            self._written += sizes

        self._beside.start(write)


def _check(document: dict[str, Any], chunk_count: int) -> None:
    header, contents = from_document(document), Contents(document, chunk_count)
    if contents.last:
        check_totals(header, contents)


@contextmanager
def _decodable() -> Iterator[None]:
    """Turn a decoder's refusal, or a value that no header can hold, into the encoder's error."""
    try:
        yield
    except (StreamError, TypeError, ValueError) as error:
        cause = str(error).partition(";")[0]
        raise InputError(
            f"a decoder would refuse its stream ({cause}); it was not written"
        ) from error
