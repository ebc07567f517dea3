"""Mosaics stored as grey PNG or JPEG pictures."""

import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, JpegImagePlugin, PngImagePlugin

from lfgnn.errors import InputError
from lfgnn.io.formats import Header, NotRawError, Source, as_samples, colour_picture

_BITS_OF_MODE = {"L": 8, "I;16": 16, "I;16B": 16, "I": 16}


def _open(path: Path) -> ImageFile.ImageFile:
    """Opened by its own class, since `Image.open` refuses frames that our limit allows."""
    with path.open("rb") as file:
        is_png = file.read(1) == b"\x89"
    return PngImagePlugin.PngImageFile(path) if is_png else JpegImagePlugin.JpegImageFile(path)


def _header(picture: ImageFile.ImageFile) -> Header:
    if picture.mode in ("1", "LA") or getattr(picture, "n_frames", 1) > 1:
        raise NotRawError(
            "is a bilevel, transparent or animated picture; lfgnn needs a plain grey mosaic"
        )
    if picture.mode not in _BITS_OF_MODE:
        raise colour_picture("palette" if picture.mode == "P" else picture.mode)
    return Header(str(picture.format).lower(), picture.size[::-1], _BITS_OF_MODE[picture.mode])


def header(path: Path) -> Header:
    """The picture's size and depth."""
    with _open(path) as picture:
        return _header(picture)


def read(path: Path) -> tuple[Header, Source]:
    """The picture's samples, as stored: orientation and gamma tags are not applied."""
    with _open(path) as picture:
        found = _header(picture)
        return found, Source(found.frame(as_samples(np.array(picture))), found.format)


def write(source: Source) -> bytes:
    """A PNG, or a JPEG in the standard's lossless mode, which keeps every sample."""
    samples = source.frame.samples
    if samples.ndim == 3:
        raise InputError(f"one picture cannot hold {len(samples)} pages; write a .tif or .npy")
    if source.format == "jpeg":
        import imagecodecs

        return bytes(imagecodecs.jpeg8_encode(samples.astype(np.uint8), lossless=True))
    file = io.BytesIO()
    Image.fromarray(samples).save(file, "PNG", compress_level=3)
    return file.getvalue()
