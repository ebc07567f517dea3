"""Mosaics stored as uncompressed Windows bitmaps."""

import struct

import numpy as np

from lfgnn.io.formats import Header, NotRawError, colour_picture
from lfgnn.io.images.pictures import with_palette
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout
from lfgnn.io.kept.survey import Found, Survey

_FILE_HEADER, _OLD_HEADER = 14, 12
_PLAIN, _MASKED = 0, 3
_BYTE_MASKS = {0xFF, 0xFF00, 0xFF0000}


def survey(file: RandomFile, lossy: bool = False) -> Survey:
    """Return a palette's indices, or the one value of red, green and blue."""
    at, header_size = struct.unpack("<II", file.read(10, 8))
    if header_size == _OLD_HEADER:
        (width, height, depth), coding, used = struct.unpack("<HH2xH", file.read(18, 8)), _PLAIN, 0
    else:
        width, height, depth, coding, used = struct.unpack("<ii2xHI12xI", file.read(18, 32))
    if depth == 1 or coding not in (_PLAIN, _MASKED):
        raise NotRawError("is a bilevel or compressed bitmap; lfgnn needs a plain grey one")
    masks = set(struct.unpack("<3I", file.read(54, 12))) if coding == _MASKED else _BYTE_MASKS
    if depth not in (4, 8, 24, 32) or masks != _BYTE_MASKS:
        raise colour_picture(f"{depth} bits a pixel")
    header = Header("bmp", (abs(height), width), 8)
    if depth <= 8:
        entry, start = 3 if header_size == _OLD_HEADER else 4, _FILE_HEADER + header_size
        count = min(used or 1 << depth, 1 << depth, (at - start) // entry)
        colours = file.array(start, count * entry).reshape(count, entry)[:, :3]
        form = with_palette(Form(abs(height), width, "|u1", depth % 8, align=4), colours)
    else:
        alpha = file.read(at + 3, 1)[0] if depth == 32 else None
        form = Form(abs(height), width, "|u1", copies=3, alpha=alpha, align=4)
    layout = Layout(file, (abs(height), width), np.dtype(np.uint8), "flipped" * (height > 0))
    layout.add(at, form, 0)
    return Survey.of_spans([Found(header, layout, coloured=depth > 8 or bool(form.greys))])
