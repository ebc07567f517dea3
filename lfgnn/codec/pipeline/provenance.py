"""A frame that remembers its file, so that a stream can give that file back."""

import dataclasses
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lfgnn.codec.stream.header import NO_FORMAT, Origin, samples_hash
from lfgnn.errors import InputError
from lfgnn.io.frame import Frame
from lfgnn.io.source import Source, read_source, restore

_ANY_NAME = Path("source")


@dataclass(frozen=True, eq=False, kw_only=True)
class FileFrame(Frame):
    """A frame as `read_frame` gives it."""

    source: Source = field(repr=False)
    file_sha256: np.ndarray = field(repr=False)
    samples_sha256: np.ndarray = field(repr=False)
    """Of the samples as they were read, which tells whether they have been edited since."""


def read_frame(path: Path, bayer: str | None = None) -> FileFrame:
    """The frame in a camera file."""
    source = read_source(path, bayer)
    return FileFrame(
        **{entry.name: getattr(source.frame, entry.name) for entry in dataclasses.fields(Frame)},
        source=source,
        file_sha256=file_hash(path),
        samples_sha256=samples_hash(source.frame.samples),
    )


def source_of(frame: Frame) -> Source:
    """The file around `frame`, as far as its samples still fit into that."""
    if isinstance(frame, FileFrame) and _form(frame) == _form(frame.source.frame):
        return dataclasses.replace(frame.source, frame=frame)
    return bare_source(frame)


def bare_source(frame: Frame) -> Source:
    """`frame` with no file around it."""
    return Source(frame, NO_FORMAT)


def origin_of(frame: Frame, source: Source, decoded_hash: np.ndarray, lossless: bool) -> Origin:
    """What a stream records of the file that `frame` came from."""
    if not isinstance(frame, FileFrame):
        return Origin(source.format, exact=False)
    exact = source.exact and lossless and np.array_equal(decoded_hash, frame.samples_sha256)
    if exact and not np.array_equal(
        pieces_hash(restore(source, _ANY_NAME)[_ANY_NAME]), frame.file_sha256
    ):
        raise InputError("would not come back byte for byte; did it change while it was read?")
    return Origin(source.format, exact, frame.file_sha256)


def file_hash(path: Path) -> np.ndarray:
    """What `sha256sum` gives: uint8 `[32]`."""
    with path.open("rb") as file:
        return np.frombuffer(hashlib.file_digest(file, "sha256").digest(), np.uint8)


def pieces_hash(pieces: Iterable[bytes | memoryview]) -> np.ndarray:
    """The `file_hash` of the file that these pieces would make."""
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return np.frombuffer(digest.digest(), np.uint8)


def _form(frame: Frame) -> tuple[object, ...]:
    return frame.samples.shape, frame.samples.dtype, frame.bits, frame.domain
