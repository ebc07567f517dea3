"""Mosaics and stacks of them stored as TIFF, raw DNG included."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lfgnn.errors import InputError
from lfgnn.io import dng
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
from lfgnn.io.limits import MAX_SECTIONS, check_limit

_CFA, _LINEAR_RAW, _PALETTE = 32803, 34892, 3
_RATIONALS = (5, 10)
_KEPT = frozenset([269, 271, 272, 274, 285, 306, 315, 33421, 33422, 33432, *range(50706, 51126)])
"""Tags that come back: those that describe the picture and DNG's own, but not its layout."""
_POINTERS = frozenset([50740])


def _mosaics(file: tifffile.TiffFile) -> list[Any]:
    """The series at full resolution: a DNG's preview and a pyramid's levels are left out."""
    check_limit(len(file.pages), MAX_SECTIONS, "pages")
    if not file.pages:
        raise InputError("is cut off or damaged: it has no page; copy it again")
    raw = [series for series in file.series if series.keyframe.photometric in (_CFA, _LINEAR_RAW)]
    full = [series for series in raw or file.series if not series.keyframe.is_reduced]
    return full or file.series[:1]


def _header(file: tifffile.TiffFile, mosaics: list[Any]) -> Header:
    page = mosaics[0].keyframe
    for series in mosaics:
        other = series.keyframe
        if other.samplesperpixel > 1 or other.photometric == _PALETTE:
            raise colour_picture(f"{max(other.samplesperpixel, 3)} channels")
        check_sample_type(other.dtype)
        if (other.shape, other.dtype) != (page.shape, page.dtype):
            raise NotRawError("has pages of different sizes or depths; save each kind on its own")
    size = (page.imagelength, page.imagewidth)
    pages = sum(series.size for series in mosaics) // max(size[0] * size[1], 1)
    shape = size if pages == 1 else (pages, *size)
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
        return _header(file, _mosaics(file))


def _open(path: Path) -> tifffile.TiffFile:
    """The file's own pages: OME metadata, which can point to other files, is not followed."""
    return tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False)


def read(path: Path) -> tuple[Header, Source]:
    """Every page, with the first one's descriptive tags in the wrapper."""
    with _open(path) as file:
        mosaics = _mosaics(file)
        found = _header(file, mosaics)
        _check_whole(file, mosaics)
        stacks = [series.asarray().reshape(-1, *found.shape[-2:]) for series in mosaics]
        samples = np.concatenate(stacks) if stacks[1:] else stacks[0]
        page = mosaics[0].keyframe
        notes = {
            "photometric": int(page.photometric),
            "description": page.description if len(mosaics) == 1 else "",
            "resolution": [*map(float, page.resolution), int(page.resolutionunit)],
            "tags": [[tag.code, int(tag.dtype), _plain(tag)] for tag in _kept_tags(file, page)],
        }
    frame = found.frame(as_samples(samples.reshape(found.shape)))
    return found, Source(frame, found.format, wrap(notes))


def _check_whole(file: tifffile.TiffFile, mosaics: list[Any]) -> None:
    """Refuse a cut-off file, of which tifffile would give the pages that are left."""
    handle, layout = file.filehandle, file.tiff
    ends = [
        offset + size
        for series in mosaics
        for page in series
        for offset, size in zip(page.dataoffsets, page.databytecounts, strict=True)
    ]
    handle.seek(file.pages.next_page_offset or 0)
    if handle.read(layout.offsetsize) != bytes(layout.offsetsize) or max(ends) > handle.size:
        raise InputError("is cut off or damaged: some of its samples are absent; copy it again")


def write(source: Source) -> memoryview:
    """An uncompressed TIFF of every page, with the tags that were kept."""
    notes = unwrap(source.wrapper)[0]
    *resolution, unit = notes.get("resolution", (1, 1, 1))
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        source.frame.samples,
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
