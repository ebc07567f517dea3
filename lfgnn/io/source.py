"""Reads a camera file of any format, told by its content, and writes it back."""

import importlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

from lfgnn.errors import InputError, UsageError
from lfgnn.io.formats import EXACT_FORMATS, NotRawError, Source, blaming
from lfgnn.io.frame import BAYER_PHASES
from lfgnn.io.lytro import raw, sections
from lfgnn.io.unlabelled import looks_like_bayer, with_usual_camera

__all__ = ["Source", "companions", "describe", "read_source", "restore"]
log = logging.getLogger(__name__)

_MODULES = {
    "lytro": "lytro.container",
    "lytro-raw": "lytro.raw",
    "tiff": "images.tiff",
    "dng": "images.tiff",
    "png": "images.pictures",
    "jpeg": "images.pictures",
    "npy": "images.npy",
}
_SIGNATURES = {
    "lytro": (sections.MAGIC,),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "png": (b"\x89PNG\r\n\x1a\n",),
    "jpeg": (b"\xff\xd8\xff",),
    "npy": (b"\x93NUMPY",),
}
MOSAIC_SUFFIXES = {".npy": "npy", ".tif": "tiff", ".tiff": "tiff", ".png": "png"}
_CAMERA_SUFFIXES = (".lfr", ".lfp", ".lfx", ".dng", *MOSAIC_SUFFIXES)


def read_source(path: str | os.PathLike[str], bayer: str | None = None) -> Source:
    """The file at `path`. `bayer` names the top-left 2×2 of an image that does not say."""
    if bayer is not None and bayer not in BAYER_PHASES:
        raise UsageError(f"bayer={bayer} is none of {', '.join(BAYER_PHASES)}")
    path = Path(path)
    with _reading(path) as module:
        header, source = module.read(path)
    if header.bayer is None:
        return _labelled(source, bayer)
    if bayer and bayer != header.bayer:
        log.warning("the file says that it is %s, so bayer=%s is ignored", header.bayer, bayer)
    return source


def _labelled(source: Source, bayer: str | None) -> Source:
    """A source whose file names no Bayer phase."""
    if bayer is None:
        if looks_like_bayer(source.frame):
            log.warning("the frame looks like a colour mosaic but counts as mono; give bayer=")
        return source
    frame = with_usual_camera(replace(source.frame, bayer=bayer))
    return replace(source, frame=frame, white=source.white and replace(source.white, bayer=bayer))


def describe(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What the file's headers say, ready for JSON."""
    with _reading(Path(path)) as module:
        header = module.header(Path(path))
    *pages, height, width = map(int, header.shape)
    return {
        "format": header.format,
        "width": width,
        "height": height,
        "pages": pages[0] if pages else 1,
        "bits": header.bits,
        "bayer": header.bayer,
        "restores": "bytes" if header.format in EXACT_FORMATS else "samples",
        "embedded_white": header.embeds_white,
        "camera": header.camera.to_dict(),
    }


def companions(path: str | os.PathLike[str]) -> list[Path]:
    """The sidecars that are read and restored together with `path`."""
    try:
        is_raw = detect_format(Path(path)) == "lytro-raw"
        return list(raw.sidecars(Path(path)).values()) if is_raw else []
    except (InputError, OSError):
        return []


def restore(
    source: Source, path: str | os.PathLike[str], lossy: bool = False
) -> dict[Path, list[bytes | memoryview]]:
    """The files, each as pieces, that put `source` at `path`. Nothing is written.

    A `path` that ends in .npy, .tif or .png gets the mosaic, any other the source's own format.
    `lossy` says that the samples have changed, so that a container needs fresh hashes.
    """
    path = Path(path)
    wanted = MOSAIC_SUFFIXES.get(path.suffix.lower(), source.format)
    if source.frame.domain != "sensor" and wanted in (*EXACT_FORMATS, "dng"):
        raise InputError(
            "display-domain samples cannot go back into a camera file; "
            "give an output that ends in .png, .tif or .npy"
        )
    if wanted != source.format or source.frame.domain != "sensor":
        source = Source(source.frame, wanted)
    with blaming("cannot be restored: its record of the source file is damaged"):
        module = _module(wanted)
        if wanted == "lytro-raw":
            files = module.write(source, path)
        else:
            files = {
                path: module.write(source, lossy) if wanted == "lytro" else module.write(source)
            }
    return {name: [memoryview(data)] for name, data in files.items()}


def detect_format(path: Path) -> str:
    """The format that the file's first bytes, or else its sidecar, show."""
    if not path.is_file():
        raise InputError("is not a file" if path.exists() else "does not exist; check the path")
    with path.open("rb") as file:
        start = file.read(16)
    signed = next((name for name, magic in _SIGNATURES.items() if start.startswith(magic)), None)
    # Packed samples can start like a JPEG by chance.
    if signed in (None, "jpeg") and _fits_sidecar(path):
        return "lytro-raw"
    if signed:
        return signed
    if path.suffix.lower() == ".raw" or path.stat().st_size in raw.CAMERA_OF_SIZE:
        return "lytro-raw"
    raise _foreign(path, start)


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
        "and mosaics as TIFF, DNG, PNG, grey JPEG or .npy"
    )


def _module(format: str) -> ModuleType:
    """Imported only when needed, as the image libraries are slow to load."""
    return importlib.import_module(f"lfgnn.io.{_MODULES[format]}")


@contextmanager
def _reading(path: Path) -> Iterator[ModuleType]:
    with blaming("cannot be read"):
        format = detect_format(path)
    module = _module(format)
    with blaming(f"cannot be read as {format.upper()}; it may be cut off or damaged"):
        yield module
