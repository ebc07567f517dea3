"""Tells a file's format by its content."""

import re
from pathlib import Path
from typing import BinaryIO

from lfgnn.errors import InputError
from lfgnn.io.formats import NotRawError
from lfgnn.io.frame import Headerless
from lfgnn.io.lytro import raw, sections

MOSAIC_SUFFIXES = {".npy": "npy", ".tif": "tiff", ".tiff": "tiff", ".png": "png"}
_CAMERA_SUFFIXES = (".lfr", ".lfp", ".lfx", ".dng", ".pgm", ".bmp", ".h5", *MOSAIC_SUFFIXES)
_HEADERLESS_SUFFIXES = (".raw", ".bin", ".dat")
_HDF5 = b"\x89HDF\r\n\x1a\n"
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


def detect_format(path: Path, headerless: Headerless | None = None) -> str:
    """Return the format that the file's first bytes, or else its sidecar or `headerless`, show."""
    if path.is_dir():
        raise InputError("is not a file but a folder; name the files in it")
    if not path.is_file():
        raise InputError("is not a file" if path.exists() else "does not exist; check the path")
    with path.open("rb") as file:
        start, size = file.read(32), path.stat().st_size
        signed = signed_format(start) or ("hdf5" if _is_hdf5(file, size) else None)
    if signed and signed not in _SHORT_SIGNATURES:
        return signed
    if _fits_sidecar(path):
        return "lytro-raw"
    suffix = path.suffix.lower()
    if suffix == ".raw" and raw.has_own_sidecar(path, or_broken=not headerless):
        return "lytro-raw"
    if headerless and suffix not in _CAMERA_SUFFIXES and not path.name.startswith("._"):
        is_long = size >= headerless.skip + headerless.page_bytes
        if headerless.fits(size) or (is_long and suffix in _HEADERLESS_SUFFIXES):
            return "raw"
    if signed:
        return signed
    if size in raw.CAMERA_OF_SIZE:
        return "lytro-raw"
    raise _foreign(path, start, headerless)


def may_hold_frames(path: Path) -> bool:
    """Tell whether a user would take the file for one that lfgnn codes."""
    try:
        return path.suffix.lower() in _HEADERLESS_SUFFIXES or bool(detect_format(path))
    except (InputError, OSError):
        return False


def _is_hdf5(file: BinaryIO, size: int) -> bool:
    """The signature may follow a user's block of 512 bytes or twice that, and so on."""
    for at in (0, *(1 << power for power in range(9, size.bit_length()))):
        file.seek(at)
        if file.read(len(_HDF5)) == _HDF5:
            return True
    return False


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


def _foreign(path: Path, start: bytes, headerless: Headerless | None) -> InputError:
    if path.suffix.lower() in _CAMERA_SUFFIXES and not path.name.startswith("._"):
        state = f"does not start like a {path.suffix} file" if start else "is empty"
        return InputError(f"{state}; it is damaged or misnamed")
    if start.strip(b"\0\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"{"):
        return NotRawError("is JSON text with no samples; for a sidecar, give the .RAW beside it")
    if headerless:
        return NotRawError(
            f"has no header that lfgnn knows, and its {path.stat().st_size:,} bytes are not "
            f"skip={headerless.skip} and whole pages of {headerless.page_bytes:,}; "
            "check shape=, dtype= and skip="
        )
    if path.suffix.lower() in _HEADERLESS_SUFFIXES:
        sidecar = f"; or, if it is a Lytro frame without its sidecar, put {path.stem}.TXT beside it"
        return NotRawError(
            "has no header; if it holds frames, give shape=[HEIGHT,WIDTH] and dtype="
            + sidecar * (path.suffix.lower() == ".raw")
        )
    return NotRawError(
        "is not a camera file; lfgnn reads Lytro .lfr, .lfp and .RAW, mosaics as TIFF, DNG, PNG, "
        "PGM, BMP, grey JPEG, HDF5 or .npy, and with shape= files that have no header"
    )
