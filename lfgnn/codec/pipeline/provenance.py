"""What the encoder knows of the file that its samples came from, so that it can give it back."""

import dataclasses
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lfgnn.codec.pipeline.sinks import hash_of
from lfgnn.codec.stream.header import NO_FORMAT, samples_hash
from lfgnn.codec.stream.reader import warn_of_other_pages
from lfgnn.errors import InputError
from lfgnn.io.frame import Frame
from lfgnn.io.labels import Labels
from lfgnn.io.parts import Parts, put_together, sidecars_of
from lfgnn.io.source import take_apart
from lfgnn.io.stack import Axis, Stack

CHANGED = "changed while it was read; wait until it is complete, and try again"


@dataclass(frozen=True, eq=False)
class Original:
    """Samples to code, and the file around them."""

    parts: Parts
    size: int | None = None
    """That file has this size, if there is one."""
    file: BinaryIO | None = None
    """Its bytes are absent only where `parts` can rebuild them."""
    sha256: np.ndarray | None = None
    """Its hash is here once it has been taken."""
    edited: bool = False
    """Whether the samples have been changed since they were read."""
    path: Path | None = None
    """The path is given only while the file is read from there."""
    check_unchanged: Callable[[], None] = lambda: None
    """Raises InputError if the file has been written to since it was opened."""

    @cached_property
    def sidecars(self) -> int:
        """Return how many bytes the files beside it have."""
        return sum(map(len, sidecars_of(self.parts, Path("source")).values()))

    def whole_file(self) -> BinaryIO:
        """Return the whole file."""
        if self.file:
            return self.file
        put_together(self.parts, rebuilt := io.BytesIO())
        return rebuilt


@contextmanager
def open_original(path: Path, labels: Labels, lossy: bool = False) -> Iterator[Original]:
    """Open the file at `path`, to read on demand. `lossy` says that its samples will change."""
    before = _state(path)

    def check_unchanged() -> None:
        if _state(path) != before:
            raise InputError(CHANGED)

    with take_apart(path, labels, lossy) as parts, path.open("rb") as file:
        # No proof ties such a file's hash to its samples, so it is taken before they are coded.
        sha256 = None if parts.exact else file_hash(path)
        size = file.seek(0, os.SEEK_END)
        yield Original(parts, size, file, sha256, path=path, check_unchanged=check_unchanged)


def _state(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


@dataclass(frozen=True, eq=False)
class _Remembered:
    """An `Original` in memory, in a form that can be pickled and that threads may share."""

    format: str
    frames: list[Frame]
    axes: list[tuple[Axis, ...]]
    kept: bytes
    lossy_kept: bytes | None
    """Where lossless coding stores the whole file, this has its metadata alone."""
    white: int | None
    size: int | None
    file: bytes | None
    sha256: np.ndarray
    samples_sha256: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class FileFrame(Frame):
    """A frame as `read_frame` gives it."""

    remembered: _Remembered = field(repr=False)


def read_frame(path: Path, labels: Labels | None = None) -> FileFrame:
    """Return the frame in a camera file."""
    with open_original(path, labels or Labels()) as original:
        parts = original.parts
        frames = [stack.frame() for stack in parts.stacks]
        warn_of_other_pages([stack.pages for stack in parts.stacks], parts.white)
        lossy_kept = _all(parts.kept) if parts.stored and not parts.exact else None
        if parts.stored and parts.exact:
            with take_apart(path, Labels(frames[0].bayer, frames[0].bits), lossy=True) as lean:
                lossy_kept = _all(lean.kept)
        remembered = _Remembered(
            format=parts.format,
            frames=frames,
            axes=[stack.axes for stack in parts.stacks],
            kept=_all(parts.kept),
            lossy_kept=lossy_kept,
            white=parts.white,
            size=original.size,
            file=None if parts.exact else path.read_bytes(),
            sha256=file_hash(path),
            samples_sha256=samples_hash(frames[0].samples),
        )
        original.check_unchanged()
    fields = {entry.name: getattr(frames[0], entry.name) for entry in dataclasses.fields(Frame)}
    return FileFrame(**fields, remembered=remembered)


def original_of(frame: Frame, lossy: bool = False) -> Original:
    """Return the file around `frame`, as far as its samples still fit into that."""
    if not isinstance(frame, FileFrame) or _form(frame) != _form(frame.remembered.frames[0]):
        return Original(bare_parts(Stack.of(frame)))
    known = frame.remembered
    stacks = [
        dataclasses.replace(Stack.of(each), axes=axes)
        for each, axes in zip([frame, *known.frames[1:]], known.axes, strict=True)
    ]
    edited = not np.array_equal(samples_hash(frame.samples), known.samples_sha256)
    parts = Parts(
        format=known.format, stacks=stacks, kept=io.BytesIO(known.kept), white=known.white
    )
    if known.lossy_kept is not None and (lossy or edited):
        parts = dataclasses.replace(parts, kept=io.BytesIO(known.lossy_kept))
    else:
        parts = dataclasses.replace(parts, exact=known.file is None, stored=bool(known.lossy_kept))
    return Original(
        parts,
        known.size,
        None if known.file is None else io.BytesIO(known.file),
        known.sha256,
        edited,
    )


def bare_parts(stack: Stack) -> Parts:
    """Return `stack` with no file around it."""
    return Parts(format=NO_FORMAT, stacks=[stack], kept=io.BytesIO())


def file_hash(path: Path) -> np.ndarray:
    """Return what `sha256sum` gives: uint8 `[32]`."""
    with path.open("rb") as file:
        return hash_of(file)


def _all(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read()


def _form(frame: Frame) -> tuple[object, ...]:
    samples = frame.samples
    return samples.shape, samples.dtype, frame.bits, frame.domain, frame.word, frame.offset
