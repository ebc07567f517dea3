"""Mosaics stored as PNG pictures. All chunks are kept but those that hold the samples."""

import logging
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.formats import Header, NotRawError
from lfgnn.io.images.pictures import one_picture, only_page, with_palette
from lfgnn.io.kept.access import RandomFile, cut_off, joined
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.record import Record, expect, head
from lfgnn.io.kept.survey import Kept, Survey
from lfgnn.io.stack import Stack

# libpng's advice to its caller would stand on standard error beside our own messages.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_FIRST_CHUNKS = 33
"""The bytes of the signature and the IHDR chunk."""
_GREY, _RGB, _PALETTE, _GREY_ALPHA, _RGB_ALPHA = 0, 2, 3, 4, 6
_DEPTHS = {_GREY: (2, 4, 8, 16), _PALETTE: (2, 4, 8)} | dict.fromkeys((2, 4, 6), (8, 16))
_PASSES = (
    (0, 0, 8, 8),
    (0, 4, 8, 8),
    (4, 0, 8, 4),
    (0, 2, 4, 4),
    (2, 0, 4, 2),
    (0, 1, 2, 2),
    (1, 0, 2, 1),
)
"""Adam7: the first row and column of each pass, and its steps down and across."""
_AVERAGE = 3
_MOST_BYTES_A_BYTE = 1032
"""What deflate can make of one."""
_IDAT_BYTES = 1 << 20


class _Info(NamedTuple):
    """The fields of the IHDR chunk."""

    width: int
    height: int
    depth: int
    colour: int
    interlaced: int

    @classmethod
    def parse(cls, start: bytes) -> "_Info":
        """Parse the first bytes of a file."""
        info = cls(*struct.unpack(">16xIIBB2xB4x", start))
        if start[:16] != _SIGNATURE + b"\0\0\0\rIHDR" or info.colour not in _DEPTHS:
            raise cut_off("it has no header")
        if info.depth not in _DEPTHS[info.colour]:
            raise NotRawError("is a bilevel picture; lfgnn needs a plain grey mosaic")
        return info

    def form(self) -> Form:
        """Return how the samples lie in the rows, before those are filtered."""
        return Form(
            self.height,
            self.width,
            ">u2" if self.depth == 16 else "|u1",
            packed=self.depth % 8,
            copies=3 if self.colour in (_RGB, _RGB_ALPHA) else 1,
            alpha=(1 << self.depth) - 1 if self.colour in (_GREY_ALPHA, _RGB_ALPHA) else None,
        )

    def scale(self) -> int:
        """Return what one step of a grey of under 8 bits counts as."""
        return 255 // ((1 << self.depth) - 1) if self.depth < 8 else 1


class _Chunks:
    """Where the chunks lie that matter here. The IDAT chunks run from `start` to `end`."""

    def __init__(self, file: RandomFile) -> None:
        self.start = self.end = 0
        self.palette = b""
        at, kind = _FIRST_CHUNKS, b""
        while kind != b"IEND":
            file.require(at, 12, "its last chunks are absent")
            size, kind = struct.unpack(">I4s", file.read(at, 8))
            file.require(at, size + 12, "its last chunks are absent")
            if kind == b"fdAT":
                raise NotRawError("is an animated picture; lfgnn needs a plain grey mosaic")
            if kind == b"PLTE":
                self.palette = file.read(at + 8, min(size, 768))
            if kind == b"IDAT":
                if self.end not in (0, at):
                    raise InputError("is damaged: other chunks lie among its samples")
                self.start, self.end = self.start or at, at + size + 12
            at += size + 12
        if not self.start:
            raise cut_off("its samples are absent")


def survey(file: RandomFile, lossy: bool = False) -> Survey:
    """Return the picture's samples, as stored: gamma and orientation are not applied."""
    info, chunks = _Info.parse(file.read(0, _FIRST_CHUNKS)), _Chunks(file)
    header = Header("png", (info.height, info.width), max(info.depth, 8))
    file.require(0, info.form().size // _MOST_BYTES_A_BYTE)
    form = info.form()
    if info.colour == _PALETTE:
        form = with_palette(form, np.frombuffer(chunks.palette, np.uint8).reshape(-1, 3))

    def samples() -> np.ndarray:
        import imagecodecs

        # With no other chunks, and a palette's indices called grey, the library changes nothing.
        fields = bytearray(file.read(16, 13))
        fields[9] = _GREY if info.colour == _PALETTE else info.colour
        data = file.read(chunks.start, chunks.end - chunks.start)
        bare = b"".join([_SIGNATURE, _chunk(b"IHDR", fields), data, _chunk(b"IEND", b"")])
        pixels = imagecodecs.png_decode(bare).reshape(info.height, info.width, -1)
        return form.pages_of(pixels // info.scale() if form.greys else pixels)

    front = head("png", before=chunks.start, ceiling=form.ceiling, greys=form.greys)

    def fetch(part: int, skip: int, size: int) -> bytes:
        return file.read(skip + (part - 1) * chunks.end, size) if part else front[skip:][:size]

    ends = np.cumsum([len(front), chunks.start, file.size - chunks.end])
    found = [one_picture(file, header, samples, coloured=form.channels > 1 or bool(form.greys))]
    return Survey(found, lambda _: Kept(joined(ends, fetch), exact=False), exact=False)


def write(record: Record, stacks: list[Stack], out: BinaryIO, changed: bool) -> None:
    """Return the old chunks, around new IDAT chunks."""
    import imagecodecs

    expect(record.notes["kind"] == "png", "it is of another format")
    info, samples = _Info.parse(record.file.read(record.at, _FIRST_CHUNKS)), only_page(stacks)
    expect(samples.shape == (info.height, info.width), "it is for a page of another size")
    greys = tuple(record.notes.get("greys", ()))
    form = replace(info.form(), ceiling=record.notes.get("ceiling"), greys=greys)
    if info.depth < 8 and not greys:
        samples = (samples.astype(np.int32) + info.scale() // 2) // info.scale()
    samples = samples.clip(max=form.highest(changed))
    passes = _PASSES if info.interlaced else ((0, 0, 1, 1),)
    parts = (samples[top::down, left::across] for top, left, down, across in passes)
    data = imagecodecs.deflate_encode(b"".join(_filtered(parts, form)))
    before = record.notes["before"]
    out.writelines(record.file.chunks(record.skip(before), before))
    for start in range(0, len(data), _IDAT_BYTES):
        out.write(_chunk(b"IDAT", data[start : start + _IDAT_BYTES]))
    out.writelines(record.file.chunks(record.at, record.left))


def _filtered(passes: Iterator[np.ndarray], form: Form) -> Iterator[bytes]:
    """Take the mean of the bytes to the left and above off each, which suits noisy samples."""
    step = max(form.channels * form.bits // 8, 1)
    for samples in passes:
        if samples.size:
            height, width = samples.shape
            rows = replace(form, rows=height, columns=width).pack(samples[None]).reshape(height, -1)
            padded = np.pad(rows, ((1, 0), (step, 0)))
            left, above = padded[1:, :-step], padded[:-1, step:]
            mean = (left & above) + ((left ^ above) >> 1)
            yield np.pad(rows - mean, ((0, 0), (1, 0)), constant_values=_AVERAGE).tobytes()


def _chunk(kind: bytes, data: bytes | bytearray) -> bytes:
    return struct.pack(">I4s", len(data), kind) + data + struct.pack(">I", zlib.crc32(kind + data))
