"""Lytro containers (.lfr, .lfp), taken apart into mosaics and the rest, and put back."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.formats import Bytes, FileBytes, Header, NotRawError, Source, unwrap, wrap
from lfgnn.io.frame import Frame
from lfgnn.io.jsontext import look_up
from lfgnn.io.limits import MAX_SAMPLES, check_limit
from lfgnn.io.lytro import sections
from lfgnn.io.lytro.metadata import frame_entries, lytro_header, tagged
from lfgnn.io.lytro.packing import pack, packed_size, unpack
from lfgnn.io.lytro.sections import Section

log = logging.getLogger(__name__)
_PIECE = 1 << 19
"""Samples that are packed at once, so that their bytes are written from the processor's cache."""


class _Mosaic(NamedTuple):
    header: Header
    section: Section


class _Container:
    """A container's frame and embedded white image, found from the headers alone."""

    def __init__(self, data: Bytes) -> None:
        self.data = data
        self.sections = sections.scan(data)
        self._named = {section.name: section for section in reversed(self.sections)}
        tables = sections.tables_of_contents(data, self.sections)
        entries = [entry for table in tables for entry in frame_entries(table)]
        stored = [entry for entry in entries if self._section(entry, "imageRef")]
        if not stored:
            raise _no_frame(tables)
        stored.sort(key=lambda entry: tagged(entry, "darkFrame") | tagged(entry, "modulationFrame"))
        self.frame = self._mosaic(stored[0])
        self.white = self._white(stored)

    def _section(self, entry: Any, key: str) -> Section | None:
        return self._named.get(str(look_up(entry, f"frame.{key}")).lower())

    def _json(self, entry: Any, key: str) -> Any:
        section = self._section(entry, f"{key}Ref")
        return section.json(self.data, key) if section else look_up(entry, f"frame.{key}")

    def _mosaic(self, entry: Any) -> _Mosaic:
        section, metadata = self._section(entry, "imageRef"), self._json(entry, "metadata")
        if section is None or metadata is None:
            raise InputError("is cut off or damaged: its frame has no metadata; copy it again")
        try:
            private = self._json(entry, "privateMetadata")
        except InputError:  # It only gives the serial number.
            private = None
        header = lytro_header("lytro", metadata, private, section.size)
        height, width = header.shape
        if section.size != packed_size(height * width, header.bits):
            raise InputError(
                f"is damaged: its frame has {section.size:,} bytes, which is not "
                f"{width}×{height} samples of {header.bits} bits as its metadata says"
            )
        return _Mosaic(header, section)

    def _white(self, stored: list[Any]) -> _Mosaic | None:
        """A white image has the frame's size and packing; anything else stays plain bytes."""
        whites = [entry for entry in stored[1:] if tagged(entry, "modulationFrame")]
        candidates = [self._section(entry, "imageRef") for entry in whites]
        header, own = self.frame
        for section in [self._section(stored[0], "modulationDataRef"), *candidates]:
            if section and section != own and section.size == own.size:
                return _Mosaic(header, section)
        return None

    def unpacked(self, mosaic: _Mosaic) -> Frame:
        """Return the mosaic's samples."""
        header, section = mosaic
        payload = section.payload(self.data)
        if sections.name_of(payload) != section.name:
            log.warning(
                "a frame does not match its SHA-1, so it may be damaged; taking it as it is"
            )
        samples = unpack(np.frombuffer(payload, np.uint8), header.bits).reshape(header.shape)
        return Frame(samples, header.bits, header.bayer or "none", header.camera)

    def copies(self, original: Section) -> list[Section]:
        """Return `original` and the sections that repeat it."""
        return [
            section
            for section in self.sections
            if section == original
            or (
                (section.name, section.size) == (original.name, original.size)
                and np.array_equal(section.payload(self.data), original.payload(self.data))
            )
        ]


def _no_frame(tables: list[dict[str, Any]]) -> InputError:
    if any("files" in table for table in tables):
        return NotRawError("is a camera's calibration archive, not a picture; give it as white=")
    if any(
        look_up(table, "picture.accelerationArray.0", "views.0.accelerations.0") for table in tables
    ):
        return NotRawError(
            "is a processed Lytro file (a focal stack or depth map) with no raw frame; "
            "lfgnn needs the camera's original .lfp or .lfr"
        )
    if any(look_up(frame_entries(table), "0.frame.imageRef") for table in tables):
        return InputError("is cut off or damaged: the raw frame that it lists is absent")
    return NotRawError("is a Lytro file with no raw frame; lfgnn needs the camera's original")


def header(path: Path) -> Header:
    """Return what the container says of its frame."""
    container = _Container(FileBytes(path))
    return replace(container.frame.header, embeds_white=container.white is not None)


def read(path: Path) -> tuple[Header, Source]:
    """Return the container at `path`, taken apart."""
    return take_apart(FileBytes(path))


def take_apart(data: Bytes) -> tuple[Header, Source]:
    """Return the mosaics, and as the wrapper's blobs the bytes before, between and after them."""
    container = _Container(data)
    mosaics = [container.frame, container.white] if container.white else [container.frame]
    holes = sorted(
        (copy.start, copy.size, number)
        for number, mosaic in enumerate(mosaics)
        for copy in container.copies(mosaic.section)
    )
    _check_total(len(holes), container.frame.header.shape)
    starts = [0, *(start + size for start, size, _ in holes)]
    ends = [*(start for start, _, _ in holes), len(data)]
    blobs = [bytes(data[start:end]) for start, end in zip(starts, ends, strict=True)]
    wrapper = wrap({"mosaics": [number for _, _, number in holes]}, blobs)
    frame, *white = map(container.unpacked, mosaics)
    return container.frame.header, Source(frame, "lytro", wrapper, white[0] if white else None)


def _check_total(mosaics: int, shape: tuple[int, ...]) -> None:
    check_limit(mosaics * shape[0] * shape[1], MAX_SAMPLES, "samples")


def write(source: Source, lossy: bool) -> bytearray:
    """Invert `take_apart`. Samples that are `lossy` get fresh hashes."""
    data, starts = bytearray(), set()
    for piece, begins_mosaic in pieces(source):
        if begins_mosaic:
            starts.add(len(data))
        data += piece
    if lossy:
        sections.renew_names(data, starts)
    return data


def pieces(source: Source) -> Iterator[tuple[bytes | memoryview, bool]]:
    """Yield the file with its old hashes, in small pieces, and whether each begins a mosaic."""
    notes, blobs = unwrap(source.wrapper)
    bits, numbers = source.frame.bits, notes["mosaics"]
    _check_total(len(numbers), source.frame.shape)
    for blob, number in zip(blobs, [*numbers, None], strict=True):
        yield blob, False
        if number is None:
            continue
        frame = (source.frame, source.white)[number]
        if frame is None or frame.samples.shape != source.frame.shape:
            raise ValueError("the embedded white image is absent or of another size")
        samples = frame.samples.reshape(-1)
        for start in range(0, len(samples), _PIECE):
            some = samples[start : start + _PIECE]
            packed = np.empty(packed_size(len(some), bits), np.uint8)
            pack(some, bits, packed)
            yield packed.data, start == 0
