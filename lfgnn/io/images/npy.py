"""Mosaics stored as NumPy arrays."""

import math
from dataclasses import replace

import numpy as np

from lfgnn.io.formats import Header, NotRawError, check_sample_type, colour_picture
from lfgnn.io.frame import number_range
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout
from lfgnn.io.kept.survey import Found, Survey
from lfgnn.io.stack import Axis

_BAND_BYTES = 1 << 25


def survey(file: RandomFile, lossy: bool = False) -> Survey:
    """Return the array as one stack, whose pages run through all axes but the last two."""
    shape, fortran, dtype, at = _array(file)
    check_sample_type(dtype)
    if len(shape) < 2:
        raise NotRawError(
            f"is an array of shape {shape}; lfgnn needs a mosaic [height, width] "
            "or a stack [pages, height, width]"
        )
    channels = 1
    if len(shape) > 2 and (shape[-1] == 1 or (shape[-1] in (3, 4) and shape[-3] > 4)):
        shape, channels = shape[:-1], shape[-1]
    *leading, height, width = shape
    pages = math.prod(leading)
    flat = (pages, height, width) if leading else (height, width)
    header = Header("npy", flat, min(8 * dtype.itemsize, 16))
    file.require(at, math.prod(flat) * channels * dtype.itemsize)
    layout = Layout(file, (height, width), dtype.newbyteorder("="), "transposed" * fortran)
    if fortran:
        if channels == 4:
            raise colour_picture("4 channels")
        _add_columns(layout, at, Form(1, height, dtype.str, planes=tuple(leading)), channels)
    else:
        alpha = number_range(dtype)[1] if channels == 4 else None
        layout.add_run(
            at, Form(height, width, dtype.str, copies=min(channels, 3), alpha=alpha), pages
        )
    axes = (*(Axis("Q", size) for size in leading), Axis("Y", height), Axis("X", width))
    return Survey.of_spans([Found(header, layout, axes if leading[1:] else (), channels > 1)])


def _array(file: RandomFile) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """Return the shape, whether it is in Fortran's order, the type, and where the samples start."""
    stream = file.opened()
    major, _ = np.lib.format.read_magic(stream)
    # Version 3 differs from version 2 only in the names of fields, which whole numbers lack.
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    file.require(12, 0 if major == 1 else int.from_bytes(file.read(8, 4), "little"), "no header")
    return *read(stream), stream.tell()


def _add_columns(layout: Layout, at: int, column: Form, channels: int) -> None:
    """In Fortran's order every pixel holds all pages, so a span is a band of columns."""
    width, step = layout.page_shape[1], max(_BAND_BYTES // column.size, 1)
    for channel in range(channels):
        for first in range(0, width, step):
            band = replace(column, rows=min(step, width - first), echo=channel > 0)
            layout.add(at + (channel * width + first) * column.size, band, 0, top=first)
