"""A file as its samples and all its other bytes, and the way back. Neither need fit in memory."""

import importlib
import io
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

from lfgnn.errors import InputError
from lfgnn.io.detect import detect_format
from lfgnn.io.formats import EXACT_FORMATS, Header, Source, blaming
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.record import Record, expect, offset_of
from lfgnn.io.kept.spans import Plan
from lfgnn.io.kept.survey import Survey, first_frame, stacks_of
from lfgnn.io.limits import MAX_WRAPPER_BYTES, check_limit
from lfgnn.io.lytro import container, raw
from lfgnn.io.stack import Stack

DAMAGED_RECORD = "cannot be restored: its record of the source file is damaged"
_MODULES = {
    "tiff": "tiff",
    "dng": "tiff",
    "png": "png",
    "jpeg": "jpeg",
    "npy": "npy",
    "pgm": "pgm",
    "bmp": "bmp",
}
_LYTRO = {"lytro": container, "lytro-raw": raw}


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
    stored: bool = False
    """Whether `kept` holds the whole file, as for a JPEG, so that coding it gains nothing."""
    header: Header | None = None
    """What the file says of its frame, if the parts were read from it just now."""
    remarks: Sequence[str] = ()
    """What the user should be told before the file is coded."""


@contextmanager
def read_parts(
    path: Path, bits: int | None = None, lossy: bool = False, skim: bool = False
) -> Iterator[Parts]:
    """Yield the parts of the file at `path`, which can be read until the block ends.

    `lossy` says that the samples will change. The old ones are then never among the kept bytes.
    `skim` says that few pages will be read, so the depth of a recording is not searched for.
    """
    with ExitStack() as cleanup:
        with blaming("cannot be read"):
            format = detect_format(path)
            file = cleanup.enter_context(path.open("rb", buffering=0))
        with blaming(_unreadable(format)):
            if format in _LYTRO:
                header, source = _LYTRO[format].read(path)
                ignored = [f"the file states its depth, so bits={bits} is ignored"]
                remarks = ignored * (bits not in (None, source.frame.bits))
                parts = replace(_lytro_parts(source), header=header, remarks=remarks)
            else:
                parts = _image_parts(RandomFile(file), format, bits, lossy, skim)
        yield parts


def read_header(path: Path) -> tuple[Header, bool]:
    """Return what the file says of its frame, and whether it would come back byte for byte."""
    with blaming("cannot be read"):
        format = detect_format(path)
    with blaming(_unreadable(format)):
        if format in _LYTRO:
            return _LYTRO[format].header(path), True
        with path.open("rb", buffering=0) as file:
            survey = _survey(RandomFile(file), format)
            return first_frame(survey).header, survey.exact


def read_stored(
    file: BinaryIO, format: str, bits: int | None = None, kept: BinaryIO | None = None
) -> list[Stack]:
    """Read the stacks of `read_parts` from the seekable copy of a file that a stream holds.

    `bits` saves reading all samples to find their depth.
    A `lytro-raw` file needs its `kept` too, for the sidecar.
    """
    with blaming(_unreadable(format)):
        whole = RandomFile(file)
        if format == "lytro":
            return _lytro_parts(container.take_apart(_all(whole))[1]).stacks
        if format == "lytro-raw":
            texts = raw.kept_texts(_all(RandomFile(kept or io.BytesIO())))
            return _lytro_parts(raw.take_apart(_all(whole), texts)[1]).stacks
        pairs, _ = stacks_of(_survey(whole, format), bits, _unreadable(format))
        return [stack for _, stack in pairs]


def put_together(parts: Parts, out: BinaryIO, changed: bool = False) -> None:
    """Write the file to `out`. `changed` says that the samples are not the original ones.

    If `parts.exact`, only `out.write` is called, so `out` may be a hash. Pages are asked for in
    rising order wherever the file allows, a few at a time.
    """
    check_domain(parts.stacks[0].domain, parts.format)
    with blaming(DAMAGED_RECORD, writing=True):
        if parts.format == "lytro" and changed:
            out.write(container.write(_lytro_source(parts), changed))
        elif parts.format == "lytro":
            for piece, _ in container.pieces(_lytro_source(parts)):
                out.write(piece)
        elif parts.format == "lytro-raw":
            out.write(raw.write_frame(_lytro_source(parts)))
        else:
            _write_image(Record.open(RandomFile(parts.kept)), parts, out, changed)


def sidecars_of(parts: Parts, path: Path) -> dict[Path, bytes]:
    """Return the files that belong beside the main one, if that is written to `path`."""
    if parts.format != "lytro-raw":
        return {}
    with blaming(DAMAGED_RECORD):
        return raw.sidecar_files(_all(RandomFile(parts.kept)), path)


def check_domain(domain: str, format: str) -> None:
    """Refuse to put samples that are not the sensor's into a camera's own format."""
    if domain != "sensor" and format in (*EXACT_FORMATS, "dng"):
        raise InputError(
            "display-domain samples cannot go back into a camera file; "
            "give an output that ends in .png, .tif or .npy"
        )


def _unreadable(format: str) -> str:
    return f"cannot be read as {format.upper()}; it may be cut off or damaged"


def _module(format: str) -> ModuleType:
    """Import a format's module only when needed, as the image libraries are slow to load."""
    return importlib.import_module(f"lfgnn.io.images.{_MODULES[format]}")


def _survey(file: RandomFile, format: str, lossy: bool = False) -> Survey:
    survey: Survey = _module(format).survey(file, lossy)
    return survey


def _image_parts(file: RandomFile, format: str, bits: int | None, lossy: bool, skim: bool) -> Parts:
    survey = _survey(file, format, lossy)
    pairs, remarks = stacks_of(survey, bits, _unreadable(format), skim)
    kept = survey.keep([(found.layout, stack.offset) for found, stack in pairs])
    header = pairs[0][0].header
    return Parts(
        format=header.format,
        stacks=[stack for _, stack in pairs],
        kept=kept.file,
        exact=kept.exact,
        stored=kept.stored,
        header=header,
        remarks=[*remarks, *survey.remarks],
    )


def _write_image(record: Record, parts: Parts, out: BinaryIO, changed: bool) -> None:
    kind = record.notes.get("kind")
    if kind == "whole" and not changed:
        for chunk in record.file.chunks(record.at, record.left):
            out.write(chunk)
    elif kind == "whole":
        survey = _survey(RandomFile(record.file.opened(record.at)), parts.format, lossy=True)
        chosen = [(survey.found[s["number"]].layout, offset_of(s)) for s in record.notes["stacks"]]
        # Such a file counts as exact, so `out` need not be seekable.
        with _seekable(out) as file:
            _write_image(Record.open(RandomFile(survey.keep(chosen).file)), parts, file, changed)
    elif kind == "spans" and "codings" not in record.notes:
        plan = Plan(record, parts.stacks)
        expect(not len(plan.holes), "it has holes and nothing to fill them")
        plan.write(out, changed)
    else:
        _module(parts.format).write(record, parts.stacks, out, changed)


@contextmanager
def _seekable(out: BinaryIO) -> Iterator[BinaryIO]:
    with tempfile.TemporaryFile(prefix="lfgnn-") as file:
        yield file
        file.seek(0)
        shutil.copyfileobj(file, out)


def _all(file: RandomFile) -> bytes:
    check_limit(file.size, MAX_WRAPPER_BYTES, "bytes")
    return file.read(0, file.size)


def _lytro_parts(source: Source) -> Parts:
    frames = [source.frame, source.white] if source.white else [source.frame]
    return Parts(
        format=source.format,
        stacks=[Stack.of(frame) for frame in frames],
        kept=io.BytesIO(source.wrapper),
        white=1 if source.white else None,
        exact=True,
    )


def _lytro_source(parts: Parts) -> Source:
    used = (
        [parts.stacks[0]] if parts.white is None else [parts.stacks[0], parts.stacks[parts.white]]
    )
    expect(all(stack.pages == 1 for stack in used), "a Lytro frame has one page")
    frame, *white = (stack.frame() for stack in used)
    return Source(frame, parts.format, _all(RandomFile(parts.kept)), white[0] if white else None)
