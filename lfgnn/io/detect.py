"""Tells a file's format by its content."""

import re
from pathlib import Path

from lfgnn.errors import InputError
from lfgnn.io.formats import NotRawError
from lfgnn.io.lytro import raw, sections

MOSAIC_SUFFIXES = {".npy": "npy", ".tif": "tiff", ".tiff": "tiff", ".png": "png"}
_CAMERA_SUFFIXES = (".lfr", ".lfp", ".lfx", ".dng", ".pgm", ".bmp", *MOSAIC_SUFFIXES)
_SIGNATURES = {
    "lytro": re.escape(sections.MAGIC),
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "npy": rb"\x93NUMPY",
    "pgm": rb"P[256]\s+[#\d]",
    "bmp": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
}
_SHORT_SIGNATURES = ("jpeg", "pgm")
"""Packed samples can start like these by chance."""


def detect_format(path: Path) -> str:
    """Return the format that the file's first bytes, or else its sidecar, show."""
    if path.is_dir():
        raise InputError("is not a file but a folder; name the files in it")
    if not path.is_file():
        raise InputError("is not a file" if path.exists() else "does not exist; check the path")
    with path.open("rb") as file:
        start = file.read(32)
    signed = signed_format(start)
    if signed in (None, *_SHORT_SIGNATURES) and _fits_sidecar(path):
        return "lytro-raw"
    if signed:
        return signed
    if path.suffix.lower() == ".raw" or path.stat().st_size in raw.CAMERA_OF_SIZE:
        return "lytro-raw"
    raise _foreign(path, start)


def signed_format(start: bytes) -> str | None:
    """Return the format of a file that starts so, if it has a signature."""
    matches = (name for name, magic in _SIGNATURES.items() if re.match(magic, start, re.DOTALL))
    return next(matches, None)


def _fits_sidecar(path: Path) -> bool:
    try:
        raw.header(path)
    except InputError:
        return False
    return True


def _foreign(path: Path, start: bytes) -> InputError:
    if path.suffix.lower() in _CAMERA_SUFFIXES and not path.name.startswith("._"):
        state = f"does not start like a {path.suffix} file" if start else "is empty"
        return InputError(f"{state}; it is damaged or misnamed")
    if start.strip(b"\0\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"{"):
        return NotRawError("is JSON text with no samples; for a sidecar, give the .RAW beside it")
    return NotRawError(
        "is not a camera file; lfgnn reads Lytro .lfr, .lfp and .RAW, "
        "and mosaics as TIFF, DNG, PNG, PGM, BMP, grey JPEG or .npy"
    )
