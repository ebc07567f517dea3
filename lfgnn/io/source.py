"""Reads a camera file of any format with the user's labels, and writes it back."""

import io
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lfgnn.errors import InputError
from lfgnn.io import version1
from lfgnn.io.detect import MOSAIC_SUFFIXES, detect_format
from lfgnn.io.formats import EXACT_FORMATS, Source, blaming
from lfgnn.io.frame import Headerless
from lfgnn.io.kept.record import MAGIC
from lfgnn.io.labels import Labels, labelled
from lfgnn.io.lytro import raw
from lfgnn.io.mosaic import write_mosaic
from lfgnn.io.parts import (
    DAMAGED_RECORD,
    Parts,
    check_domain,
    put_together,
    read_header,
    read_parts,
    sidecars_of,
)
from lfgnn.io.stack import Stack

__all__ = [
    "MOSAIC_SUFFIXES",
    "Source",
    "companions",
    "describe",
    "detect_format",
    "read_source",
    "restore",
    "take_apart",
]
log = logging.getLogger(__name__)


@contextmanager
def take_apart(
    path: Path, labels: Labels | None = None, lossy: bool = False, skim: bool = False
) -> Iterator[Parts]:
    """Yield the file's `read_parts` with the user's labels, and warn of their remarks."""
    labels = labels or Labels()
    with read_parts(path, labels.bits, lossy, skim, labels.headerless) as parts:
        header = parts.header
        assert header is not None
        for remark in parts.remarks:
            log.warning("%s", remark)
        states_bits = parts.format == "tiff" and header.bits not in (8, 16)
        stacks = labelled(parts.stacks, labels, header.bayer is not None, states_bits)
        yield replace(parts, stacks=stacks)


def read_source(path: str | os.PathLike[str], bayer: str | Labels | None = None) -> Source:
    """Return the file at `path`. `bayer` names the top-left 2×2 of an image that does not say.

    It may also be all the `Labels` that the user gave.
    """
    with take_apart(Path(path), bayer if isinstance(bayer, Labels) else Labels(bayer)) as parts:
        frame, *others = (stack.frame() for stack in parts.stacks)
        white = None if parts.white is None else others.pop(parts.white - 1)
        return Source(frame, parts.format, parts.kept.read(), white, tuple(others), parts.exact)


def describe(path: str | os.PathLike[str], headerless: Headerless | None = None) -> dict[str, Any]:
    """Return what the file's headers say, ready for JSON."""
    header, exact = read_header(Path(path), headerless)
    *pages, height, width = map(int, header.shape)
    return {
        "format": header.format,
        "width": width,
        "height": height,
        "pages": pages[0] if pages else 1,
        "bits": header.bits,
        "bayer": header.bayer,
        "restores": "bytes" if exact else "samples",
        "embedded_white": header.embeds_white,
        "camera": header.camera.to_dict(),
    }


def companions(path: str | os.PathLike[str]) -> list[Path]:
    """Return the sidecars that are read and restored together with `path`."""
    try:
        is_raw = detect_format(Path(path)) == "lytro-raw"
        return list(raw.sidecars(Path(path)).values()) if is_raw else []
    except (InputError, OSError):
        return []


def restore(
    source: Source, path: str | os.PathLike[str], lossy: bool = False
) -> dict[Path, list[bytes | memoryview]]:
    """Return the files, each as pieces, that put `source` at `path`. Nothing is written.

    A `path` that ends in .npy, .tif or .png gets the mosaic, any other the source's own format.
    `lossy` says that the samples have changed, so that a container needs fresh hashes.
    """
    path, frame, out = Path(path), source.frame, io.BytesIO()
    wanted = MOSAIC_SUFFIXES.get(path.suffix.lower(), source.format)
    check_domain(frame.domain, wanted)
    if wanted != source.format or frame.domain != "sensor":
        source = Source(frame, wanted)
    if wanted in EXACT_FORMATS or source.wrapper.startswith(MAGIC):
        frames = [frame, *source.others, *([source.white] if source.white else [])]
        parts = Parts(
            format=wanted,
            stacks=[Stack.of(each) for each in frames],
            kept=io.BytesIO(source.wrapper),
            white=len(frames) - 1 if source.white else None,
        )
        put_together(parts, out, lossy)
        sidecars = sidecars_of(parts, path)
        return {**{name: [text] for name, text in sidecars.items()}, path: [out.getbuffer()]}
    if frame.word and wanted in MOSAIC_SUFFIXES.values():
        write_mosaic(Stack.of(frame), out, wanted)
        return {path: [out.getbuffer()]}
    if wanted not in version1.WRITERS:
        raise InputError(
            f"there is no {wanted} file to restore; give an output that ends in .png, .tif or .npy"
        )
    with blaming(DAMAGED_RECORD):
        return {path: [memoryview(version1.WRITERS[wanted](source))]}
