"""Mosaics stored as grey JPEG pictures. Only their own bytes can give them back."""

import io
import re
from typing import BinaryIO

import numpy as np
from PIL import JpegImagePlugin

from lfgnn.io.formats import Header, colour_picture
from lfgnn.io.images.pictures import one_picture, only_page
from lfgnn.io.kept.access import RandomFile, cut_off
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.record import Record, expect, head
from lfgnn.io.kept.survey import Kept, Survey
from lfgnn.io.stack import Stack

_START, _END, _COMMENT = b"\xff\xd8", 0xD9, 0xFE
_APPLICATION = range(0xE0, 0xF0)
_MOST_SAMPLES_A_BYTE = 512
"""A block of 64 samples takes a bit at least. A decoder would make up those that are absent."""
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
"""One that has a length, or that ends the picture."""


def survey(file: RandomFile, lossy: bool = False) -> Survey:
    """Return the picture's samples, as stored: its orientation is not applied."""
    # Opened by its own class, since `Image.open` refuses frames that our limit allows.
    with JpegImagePlugin.JpegImageFile(file.opened()) as picture:
        mode, (width, height) = picture.mode, picture.size
    if mode not in ("L", "RGB"):
        raise colour_picture(mode)
    header = Header("jpeg", (height, width), 8)
    file.require(0, height * width // _MOST_SAMPLES_A_BYTE)
    form = Form(height, width, "|u1", copies=len(mode))

    def samples() -> np.ndarray:
        _split(file.read(0, file.size))
        with JpegImagePlugin.JpegImageFile(file.opened()) as picture:
            return form.pages_of(np.asarray(picture).reshape(height, width, -1))

    def keep_metadata(_: object) -> Kept:
        metadata, _, trailer = _split(file.read(0, file.size))
        return Kept(io.BytesIO(head("jpeg", metadata=len(metadata)) + metadata + trailer), False)

    found = [one_picture(file, header, samples, coloured=mode != "L")]
    return Survey(found, keep_metadata, exact=False) if lossy else Survey.stored(found)


def _split(data: bytes) -> tuple[bytes, bytes, bytes]:
    """Split a JPEG into its metadata segments, its other segments, and what follows its end."""
    metadata: list[bytes] = []
    picture, at = [], len(_START)
    while marker := _MARKER.search(data, at):
        start, kind = marker.start(), marker[0][1]
        picture.append(data[at:start])
        if kind == _END:
            return b"".join(metadata), b"".join([*picture, marker[0]]), data[marker.end() :]
        at = marker.end() + int.from_bytes(data[start + 2 : start + 4], "big")
        (metadata if kind in _APPLICATION or kind == _COMMENT else picture).append(data[start:at])
    raise cut_off("the picture has no end")


def write(record: Record, stacks: list[Stack], out: BinaryIO, changed: bool) -> None:
    """Write a JPEG in the lossless mode, which keeps every sample, with the old metadata."""
    import imagecodecs

    expect(record.notes["kind"] == "jpeg", "it is of another format")
    samples = only_page(stacks).clip(max=255).astype(np.uint8)
    _, picture, _ = _split(bytes(imagecodecs.jpeg8_encode(samples, lossless=True)))
    size = record.notes.get("metadata", 0)
    out.writelines([_START, *record.file.chunks(record.skip(size), size), picture])
    out.writelines(record.file.chunks(record.at, record.left))
