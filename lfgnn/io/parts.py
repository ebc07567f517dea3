"""A file as its samples and all its other bytes, and the way back. Neither need fit in memory."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from lfgnn.io.labels import Labels
from lfgnn.io.source import MOSAIC_SUFFIXES, Source, read_source, restore
from lfgnn.io.stack import Stack


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """A file, taken apart."""

    format: str
    stacks: list[Stack]
    """The frame first. Then pages of other sizes or types, and an embedded white image."""
    kept: BinaryIO
    """All else that the file and its sidecars hold. Seekable; only `io` knows what it means."""
    white: int | None = None
    """Which of `stacks` is an embedded white image."""
    exact: bool = False
    """Whether `put_together` gives the same bytes, and not only the same samples and tags."""


@contextmanager
def take_apart(path: Path, labels: Labels | None = None) -> Iterator[Parts]:
    """The parts of the file at `path`, which can be read until the block ends."""
    source = read_source(path, labels.bayer if labels else None)
    frames = [source.frame, source.white] if source.white else [source.frame]
    yield Parts(
        format=source.format,
        stacks=[Stack.of(frame) for frame in frames],
        kept=io.BytesIO(source.wrapper),
        white=1 if source.white else None,
        exact=source.exact,
    )


def read_stored(file: BinaryIO, format: str) -> list[Stack]:
    """The stacks of `take_apart`, from a seekable copy of the whole file that a stream holds."""
    raise NotImplementedError


def put_together(parts: Parts, out: BinaryIO, changed: bool = False) -> None:
    """Write the file to `out`. `changed` says that the samples are not the original ones.

    If `parts.exact`, only `out.write` is called, so `out` may be a hash. Pages are asked for in
    rising order wherever the file allows, a few at a time.
    """
    name = Path("source")
    out.writelines(restore(_source(parts), name, changed)[name])


def sidecars_of(parts: Parts, path: Path) -> dict[Path, bytes]:
    """The files that belong beside the main one, if that is written to `path`."""
    if parts.format != "lytro-raw":
        return {}
    alias = path.with_suffix(".source") if path.suffix.lower() in MOSAIC_SUFFIXES else path
    files = restore(_source(parts), alias)
    return {name: b"".join(pieces) for name, pieces in files.items() if name != alias}


def write_mosaic(stack: Stack, out: BinaryIO, format: str) -> None:
    """Write the bare samples, in the source's type of number, as `npy`, `tiff` or `png`."""
    name = Path("source")
    out.writelines(restore(Source(stack.frame(), format), name)[name])


def _source(parts: Parts) -> Source:
    parts.kept.seek(0)
    white = None if parts.white is None else parts.stacks[parts.white].frame()
    return Source(parts.stacks[0].frame(), parts.format, parts.kept.read(), white)
