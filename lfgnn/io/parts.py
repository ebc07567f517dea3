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
from lfgnn.io.frame import Headerless
from lfgnn.io.kept import spans
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.record import MAGIC, Record, expect, offset_of
from lfgnn.io.kept.survey import Found, Survey, first_frame, stacks_of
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
    "hdf5": "hdf5",
    "raw": "headerless",
}
_LOCATED = ("hdf5", "raw")
"""A decoder never parses these formats. Their record says where the samples lie."""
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
    """Whether the file should be stored as it is, since its samples do not give it back."""
    header: Header | None = None
    """What the file says of its frame, if the parts were read from it just now."""
    remarks: Sequence[str] = ()
    """What the user should be told before the file is coded."""


@contextmanager
def read_parts(
    path: Path,
    bits: int | None = None,
    lossy: bool = False,
    skim: bool = False,
    headerless: Headerless | None = None,
) -> Iterator[Parts]:
    """Yield the parts of the file at `path`, which can be read until the block ends.

    `lossy` says that the samples will change. The old ones are then never among the kept bytes.
    `skim` says that few pages will be read, so the depth of a recording is not searched for.
    """
    with ExitStack() as cleanup:
        with blaming("cannot be read"):
            format = detect_format(path, headerless)
            file = cleanup.enter_context(path.open("rb", buffering=0))
        with blaming(_unreadable(format)):
            if format in _LYTRO:
                header, source = _LYTRO[format].read(path)
                ignored = [f"the file states its depth, so bits={bits} is ignored"]
                remarks = ignored * (bits not in (None, source.frame.bits))
                parts = replace(_lytro_parts(source), header=header, remarks=remarks)
            else:
                survey = _survey_at(path, RandomFile(file), format, lossy, headerless)
                parts = _image_parts(survey, format, bits, lossy, skim)
        if headerless and headerless.shape != parts.stacks[0].page_shape:
            ignored = ["the file states its size, so shape= is ignored"]
            parts = replace(parts, remarks=[*parts.remarks, *ignored])
        yield parts


def read_header(path: Path, headerless: Headerless | None = None) -> tuple[Header, bool]:
    """Return what the file says of its frame, and whether it would come back byte for byte."""
    with blaming("cannot be read"):
        format = detect_format(path, headerless)
    with blaming(_unreadable(format)):
        if format in _LYTRO:
            return _LYTRO[format].header(path), True
        with path.open("rb", buffering=0) as file:
            survey = _survey_at(path, RandomFile(file), format, False, headerless)
            return first_frame(survey).header, survey.exact


def read_stored(
    file: BinaryIO, format: str, bits: int | None = None, kept: BinaryIO | None = None
) -> list[Stack]:
    """Read the stacks of `read_parts` from the seekable copy of a file that a stream holds.

    `bits` saves reading all samples to find their depth.
    Some formats need `kept` too, or as much of it as `kept_before_stored` gives.
    """
    with blaming(_unreadable(format)):
        whole = RandomFile(file)
        if format == "lytro":
            return _lytro_parts(container.take_apart(_all(whole))[1]).stacks
        if format == "lytro-raw":
            texts = raw.kept_texts(_all(RandomFile(kept or io.BytesIO())))
            return _lytro_parts(raw.take_apart(_all(whole), texts)[1]).stacks
        if format in _LOCATED:
            layouts = spans.layouts_of(Record.open(RandomFile(kept or io.BytesIO())), whole)
            survey = Survey.of_spans([Found.plain(format, layout) for layout in layouts])
        else:
            survey = _survey(whole, format)
        pairs, _ = stacks_of(survey, bits, _unreadable(format))
        return [stack for _, stack in pairs]


def kept_before_stored(parts: Parts) -> bytes:
    """Return what a stream must hold beside a stored file, to find its samples and sidecars."""
    if parts.format in _LOCATED:
        return spans.front_of(RandomFile(parts.kept))
    return _all(RandomFile(parts.kept)) if parts.format == "lytro-raw" else b""


def headerless_of(format: str, kept: BinaryIO) -> Headerless | None:
    """Return the keys with which a file that has no header was taken apart."""
    if format != "raw":
        return None
    with blaming(DAMAGED_RECORD):
        record = Record.open(RandomFile(kept))
        (form,) = record.notes["stacks"][0]["forms"]
        skip = int.from_bytes(record.take(8), "little")
        return Headerless.of((form["rows"], form["columns"]), form["word"], skip)


def format_version(parts: Parts, stored: BinaryIO | None) -> int:
    """Return the oldest version of the stream's format whose decoders know this kind of source.

    `stored` is the whole file, if the stream holds that in place of the kept bytes.
    """
    if any(stack.word in ("float32", "float64") for stack in parts.stacks):
        return 3
    if parts.format not in _MODULES:
        return 2
    if any(not -65535 <= stack.offset <= 0 for stack in parts.stacks):
        return 3
    if stored and parts.format in _LOCATED:
        return 3
    kept = RandomFile(parts.kept)
    notes = Record.open(kept).notes if kept.peek(0, len(MAGIC)) == MAGIC else {}
    if stored and parts.format in ("tiff", "dng"):
        with blaming(_unreadable(parts.format)):
            return _survey(RandomFile(stored), parts.format).version
    turns = [own.get("turn", "") for own in notes.get("stacks", ())]
    return 3 if any(turn.startswith("interleaved") for turn in turns) else 2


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


def _survey_at(
    path: Path, file: RandomFile, format: str, lossy: bool, headerless: Headerless | None
) -> Survey:
    """Survey a file on the disk, for which some formats need more than its bytes."""
    if format not in _LOCATED:
        return _survey(file, format, lossy)
    survey: Survey = _module(format).survey(file, lossy, path if format == "hdf5" else headerless)
    return survey


def _image_parts(survey: Survey, format: str, bits: int | None, lossy: bool, skim: bool) -> Parts:
    pairs, remarks = stacks_of(survey, bits, _unreadable(format), skim)
    kept = survey.keep([(found.layout, stack.offset) for found, stack in pairs])
    if kept.exact and not kept.stored and any(found.layout.negative_zeros for found, _ in pairs):
        kept = kept._replace(exact=False, stored=not lossy)
        why = "it has the floating-point number −0, which coding would give back as 0"
        remarks += [f"{why}; in numpy, adding 0.0 removes it"] * (not lossy)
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
        plan = spans.Plan(record, parts.stacks)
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
