"""Writes the bare samples of a stack, a few pages at a time."""

import math
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.acquisition import Acquisition
from lfgnn.io.dialects.micro_manager import POSITIONS
from lfgnn.io.dialects.series import MICROMETRES, converted
from lfgnn.io.kept.supply import batch_size, source_values
from lfgnn.io.mosaic.ome import known_axes, ome_xml
from lfgnn.io.stack import Stack

_CLASSIC_TIFF_BYTES = (1 << 32) - (1 << 25)
_DIRECTORY_BYTES = 256


def write_mosaic(
    stack: Stack, out: BinaryIO, format: str, acquisition: Acquisition | None = None
) -> None:
    """Write the bare samples, in the source's type of number, as `npy`, `tiff` or `png`.

    For `tiff`, `out` is seekable, and the file carries the `acquisition` as OME-XML.
    """
    if format == "tiff":
        return _tiff(stack, out, acquisition or Acquisition())
    {"npy": _npy, "png": _png}[format](stack, out)


def _pages(stack: Stack) -> Iterator[np.ndarray]:
    step = batch_size(stack)
    for start in range(0, stack.pages, step):
        samples = stack.read(start, min(start + step, stack.pages))
        yield from np.ascontiguousarray(source_values(samples, _word(stack), stack.offset))


def _word(stack: Stack) -> np.dtype:
    return np.dtype(stack.word or stack.dtype)


def _npy(stack: Stack, out: BinaryIO) -> None:
    shape = tuple(map(int, stack.shape))
    header = {"descr": _word(stack).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(out, header)
    for page in _pages(stack):
        out.write(page.reshape(-1).view(np.uint8).data)


def _tiff(stack: Stack, out: BinaryIO, acquisition: Acquisition) -> None:
    import tifffile

    description, plane = ome_xml(stack, acquisition), (acquisition.axes or ())[-2:]
    steps = (converted(axis.scale, axis.unit, MICROMETRES) for axis in reversed(plane))
    per_centimetre = [1e4 / step for step in steps if step]
    is_scaled = len(per_centimetre) == 2 and all(1e-3 < dots < 1e9 for dots in per_centimetre)
    sizes = {axis.name: axis.size for axis in known_axes(acquisition)}
    # Without a description of its own, tifffile would read only the first position.
    own = {"axes": "".join(sizes) + "YX"} if POSITIONS in sizes and stack.shape[-1] > 1 else None
    size = math.prod(stack.shape) * _word(stack).itemsize + _DIRECTORY_BYTES * stack.pages
    tifffile.imwrite(
        tifffile.FileHandle(out, "wb", name="mosaic.tif"),
        _pages(stack),
        shape=(*sizes.values(), *stack.page_shape) if own else stack.shape,
        dtype=_word(stack),
        bigtiff=size + len(description or b"") > _CLASSIC_TIFF_BYTES,
        photometric="minisblack",
        subfiletype=0,
        description=description,
        resolution=(per_centimetre[0], per_centimetre[1]) if is_scaled else None,
        resolutionunit="CENTIMETER" if is_scaled else None,
        extrasamples=(),  # Or it takes a width of 1 for channels.
        metadata=own,
    )


def _png(stack: Stack, out: BinaryIO) -> None:
    from PIL import Image

    if stack.pages > 1:
        raise InputError(f"one picture cannot hold {stack.pages} pages; write a .tif or .npy")
    if stack.offset:
        raise InputError(
            "a PNG cannot hold negative samples, nor any above 65535; write a .tif or .npy"
        )
    Image.fromarray(stack.read(0, 1)[0]).save(out, "PNG", compress_level=3)
