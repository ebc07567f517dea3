"""Mosaics and stacks of them stored as TIFF, raw DNG included."""

import io
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lfgnn.errors import InputError
from lfgnn.io.formats import (
    Header,
    NotRawError,
    Source,
    as_samples,
    check_sample_type,
    colour_picture,
    unwrap,
    wrap,
)
from lfgnn.io.images import dng
from lfgnn.io.limits import MAX_SAMPLES, MAX_SECTIONS, check_limit

# Its complaints about a damaged file would stand on standard error beside our own.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_CUT_OFF = "is cut off or damaged: some of its samples are absent; copy it again"
_CFA, _LINEAR_RAW, _PALETTE = 32803, 34892, 3
_RATIONALS = (5, 10)
_KEPT = frozenset([269, 271, 272, 274, 285, 306, 315, 33421, 33422, 33432, *range(50706, 51126)])
"""Tags that come back: those that describe the picture and DNG's own, but not its layout."""
_POINTERS = frozenset([50740, 50752, 50838, 50839, 50933])
"""Of that range, tags that hold offsets or private structures."""


def _pages(file: tifffile.TiffFile) -> list[Any]:
    """The pages at full resolution: thumbnails and a DNG's previews are left out."""
    check_limit(len(file.pages), MAX_SECTIONS, "pages")
    handle, word = file.filehandle, file.tiff.offsetsize
    handle.seek(file.pages.next_page_offset or 0)
    if not file.pages or handle.read(word) != bytes(
        word
    ):  # tifffile gives the pages that are left.
        raise InputError(_CUT_OFF)
    pages: list[Any] = [page.aspage() for page in file.pages]
    nested = [*pages, *(pages[0].pages or ())]
    raw = [page for page in nested if page.photometric in (_CFA, _LINEAR_RAW)]
    return [page for page in raw or pages if not page.is_reduced] or pages[:1]


def _count(file: tifffile.TiffFile, pages: list[Any]) -> int:
    """ImageJ describes only the first page of a large stack, and stores the rest behind it."""
    if len(file.pages) == 1 and (file.is_imagej or file.is_shaped or file.is_stk):
        return int(file.series[0].size // max(pages[0].size, 1))
    return len(pages)


def _header(file: tifffile.TiffFile, pages: list[Any]) -> Header:
    page = pages[0]
    for other in pages:
        if other.samplesperpixel > 1 or other.photometric == _PALETTE:
            raise colour_picture(f"{max(other.samplesperpixel, 3)} channels")
        check_sample_type(other.dtype)
        if (other.shape, other.dtype) != (page.shape, page.dtype):
            raise NotRawError("has pages of different sizes or depths; save each kind on its own")
        check_limit(math.prod(other.chunks), MAX_SAMPLES, "samples in a tile")
        pieces = zip(other.dataoffsets, other.databytecounts, strict=True)
        if max(map(sum, pieces)) > file.filehandle.size:
            raise InputError(_CUT_OFF)
    count, size = _count(file, pages) * page.imagedepth, (page.imagelength, page.imagewidth)
    shape = size if count == 1 else (count, *size)
    bits = min(max(page.bitspersample, 8), 16)
    if not (file.pages.first.is_dng or page.photometric == _CFA):
        return Header("tiff", shape, bits)
    tags = {tag.name: _numbers(tag) for tag in _kept_tags(file, page)}
    return Header("dng", shape, bits, dng.bayer_phase(tags), dng.camera(tags))


def _kept_tags(file: tifffile.TiffFile, page: Any) -> list[Any]:
    tags = {tag.code: tag for tag in (*file.pages.first.tags, *page.tags)}
    return [tag for code, tag in tags.items() if code in _KEPT - _POINTERS]


def _plain(tag: Any) -> Any:
    """A tag's value as text or a flat list."""
    if isinstance(tag.value, str):
        return tag.value
    return list(tag.value) if isinstance(tag.value, bytes) else np.ravel(tag.value).tolist()


def _numbers(tag: Any) -> Any:
    value = _plain(tag)
    if tag.dtype in _RATIONALS:
        return np.array(
            [top / (low or 1) for top, low in zip(value[::2], value[1::2], strict=True)]
        )
    return value if isinstance(value, str) else np.array(value)


def header(path: Path) -> Header:
    """The size, depth and, for a DNG, colours of the file's mosaics."""
    with _open(path) as file:
        return _header(file, _pages(file))


def _open(path: Path) -> tifffile.TiffFile:
    """The file's own pages: OME metadata, which can point to other files, is not followed."""
    return tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False)


def read(path: Path) -> tuple[Header, Source]:
    """Every page, with the first one's descriptive tags in the wrapper."""
    with _open(path) as file:
        pages = _pages(file)
        found, page = _header(file, pages), pages[0]
        if _count(file, pages) > len(pages):
            samples = file.series[0].asarray()
        else:
            samples = np.empty((len(pages), *page.shape), page.dtype)
            for each, out in zip(pages, samples, strict=True):
                each.asarray(out=out)
        notes = {
            "photometric": int(page.photometric),
            "description": page.description if len(file.series) == 1 else "",
            "resolution": [*map(float, page.resolution), int(page.resolutionunit)],
            "tags": [[tag.code, int(tag.dtype), _plain(tag)] for tag in _kept_tags(file, page)],
        }
    frame = found.frame(as_samples(samples.reshape(found.shape)))
    return found, Source(frame, found.format, wrap(_writable(notes)))


def _writable(notes: dict[str, Any]) -> dict[str, Any]:
    """Less the senseless tags, which would stop the file from being written again."""

    def works(part: dict[str, Any]) -> bool:
        try:
            _tiff(np.zeros((2, 2), np.uint8), part)
        except Exception:
            return False
        return True

    notes = {**notes, "tags": [tag for tag in notes["tags"] if works({"tags": [tag]})]}
    return {key: value for key, value in notes.items() if works({key: value})}


def write(source: Source) -> memoryview:
    """An uncompressed TIFF of every page, with the tags that were kept."""
    return _tiff(source.frame.samples, unwrap(source.wrapper)[0])


def _tiff(samples: np.ndarray, notes: dict[str, Any]) -> memoryview:
    *resolution, unit = notes.get("resolution", (1, 1, 1))
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        samples,
        photometric=notes.get("photometric", "minisblack"),
        description=notes.get("description", "").encode() or None,
        resolution=(resolution[0], resolution[1]),
        resolutionunit=unit,
        extratags=[_extra_tag(*tag) for tag in notes.get("tags", [])],
        subfiletype=0,
        metadata=None,
    )
    return file.getbuffer()


def _extra_tag(code: int, dtype: int, value: Any) -> Any:
    if isinstance(value, str):
        return code, dtype, None, value.encode(), True
    return code, dtype, len(value) // (2 if dtype in _RATIONALS else 1), value, True
