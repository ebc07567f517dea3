"""A lab's files: the metadata of microscopes' TIFFs, HDF5's listing, and files with no header.

An input's first byte picks one of `_CHECKS`. The HDF5 library itself runs in a process of its own,
so what is fuzzed is the listing that it gives.
"""

import contextlib
import io
import json
import math
import re
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fuzz import images
from lfgnn.errors import InputError, UsageError
from lfgnn.io.acquisition import source_acquisition
from lfgnn.io.formats import blaming
from lfgnn.io.frame import Headerless
from lfgnn.io.images import hdf5, headerless, tiff
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.survey import Survey, stacks_of
from lfgnn.io.parts import Parts, kept_before_stored, put_together, read_stored

_MOST_SAMPLES = 1 << 17
_CONTENT = (np.arange(6000) * 7 % 300).astype("<f4").tobytes()
_NUMBERS = [b"0", b"1", b"2", b"3", b"-1", b"16", b"20", b"4294967295", b"9" * 19, b"1e999", b"0.5"]
_OME = (
    '<OME UUID="a"><Image><Pixels DimensionOrder="XYCZT" SizeX="3" SizeY="2" SizeC="2" SizeT="2" '
    'PhysicalSizeX="2" PhysicalSizeXUnit="nm" TimeIncrement="3"><Channel SamplesPerPixel="1"/>'
    '<TiffData IFD="0" PlaneCount="3"><UUID>a</UUID></TiffData><TiffData IFD="3" FirstT="1" '
    'FirstC="1"/><Plane TheT="1" DeltaT="2" PositionX="1" PositionXUnit="mm"><AnnotationRef '
    'ID="b"/><HashSHA1>0</HashSHA1></Plane></Pixels><AnnotationRef ID="b"/></Image><Image><Pixels '
    'SizeX="3" SizeY="2"><TiffData IFD="4"><UUID>c</UUID></TiffData></Pixels></Image>'
    '<MapAnnotation ID="b" Namespace="lfgnn"><M K="json">{"fish": 3}</M></MapAnnotation></OME>'
)
_IMAGEJ = "ImageJ=1\nframes=2\nslices=2\nunit=\\u00B5m\nspacing=2\nfinterval=3\ntunit=ms\norder=zct"
_SUMMARY = '{"PixelSize_um": 2, "Interval_ms": 5, "z-step_um": -1}'
_NDTIFF = [
    f'{{"Axes": {{"time": {t}, "channel": "{c}"}}, "Exposure": 2}}' for t in "01" for c in "ab"
]
_MANAGED = [f'{{"FrameIndex": {t}, "ElapsedTime-ms": "{t}", "PixelSizeUm": 1}}' for t in "0123"]
_LISTING: list[dict[str, Any]] = [
    {
        "name": "t1",
        "shape": [2, 20, 18],
        "dtype": "<f4",
        "chunk": [2, 20, 18],
        "chunks": [[8, 0, 0, 0]],
    },
    {"name": "t0", "shape": [16, 16, 4], "dtype": ">u2", "chunk": [8, 16, 2], "labels": list("yxt")}
    | {"chunks": [[3000 + 128 * (y + c // 2 * 4), y, 0, c] for y in (0, 8) for c in (0, 2)]},
    {"name": "a", "shape": [3, 17, 20], "dtype": "|u1", "chunk": [2, 16, 16], "voxel": [2, 1, 1]}
    | {"chunks": [[8000, 0, 0, 0], [9000, 0, 16, 16], [9600, 2, 0, 0]]},
    {"name": "b", "shape": [20, 20], "dtype": "<u2", "problem": "is compressed"},
]


def seeds() -> Iterator[bytes]:
    """Yield sound inputs for each check."""
    for texts in (
        [_OME, _IMAGEJ, "", "", "", "", ""],
        ["", _IMAGEJ, "", "", "", "", ""],
        ["", "", _SUMMARY, *_NDTIFF],
        [_OME, _IMAGEJ, _SUMMARY, *_MANAGED],
    ):
        yield b"\0" + (text := "\0".join(texts).encode())
        yield b"\1" + (content := _tiff(text))
        yield b"\2" + _parts(tiff.survey(RandomFile(io.BytesIO(content)))).kept.read()
    yield b"\3" + json.dumps(_LISTING).encode()
    yield b"\4" + kept_before_stored(_parts(_of_listing(_LISTING)))
    yield from (b'\5[[20, 30], "%s", 4]' % word for word in (b"<f4", b">i2"))


def mutate(data: bytes, change: Callable[[bytes], bytes], random: np.random.Generator) -> bytes:
    """Change `data` as an image file, or give one of its numbers an awkward value."""
    numbers = list(re.finditer(rb"-?\d+", data)) if data[:1] in b"\0\3\5" else []
    if not numbers or random.random() < 0.4:
        return images.mutate(data, change, random)
    old, new = numbers[random.integers(len(numbers))], _NUMBERS[random.integers(len(_NUMBERS))]
    return data[: old.start()] + new + data[old.end() :]


def check(data: bytes) -> None:
    """An input gets lfgnn's own error, or its file comes back and its facts are sound."""
    if data:
        with contextlib.suppress(InputError, UsageError):
            _CHECKS[data[0] % len(_CHECKS)](data[1:])


def _check_texts(texts: bytes) -> None:
    """No description may keep a sound TIFF from being read."""
    content = _tiff(texts)
    with contextlib.suppress(InputError):  # It may name more frames than the file has.
        tiff.survey(RandomFile(io.BytesIO(content)))
        _check_tiff(content)


def _check_tiff(content: bytes) -> None:
    _check_facts(content, stored=True)
    with blaming("it is damaged"):
        parts = _parts(tiff.survey(RandomFile(io.BytesIO(content))))
    _check_facts(parts.kept.read(), stored=False)


def _check_facts(kept: bytes, stored: bool = False) -> None:
    found = source_acquisition("tiff", io.BytesIO(kept), stored)
    scales = [axis.scale for axis in found.axes or ()]
    pages = [found.pages(page) for page in range(2)]
    json.dumps([found.pixel_size, found.metadata, pages, scales], allow_nan=False)
    assert all(scale is None or scale > 0 for scale in (found.pixel_size, *scales))


def _check_listing(text: bytes) -> None:
    with blaming("it is damaged"):
        # The library gives sizes and places as whole numbers, whatever the file holds.
        parts = _parts(_of_listing(json.loads(text, parse_float=len, parse_constant=len)))
    _check_restores(parts)


def _check_front(front: bytes) -> None:
    for stack in read_stored(io.BytesIO(_CONTENT), "hdf5", kept=io.BytesIO(front)):
        assert math.prod(stack.shape) <= 16 * len(_CONTENT)
        stack.page(0)


def _check_keys(text: bytes) -> None:
    with blaming("it is no list of the three keys"):
        shape, dtype, skip = json.loads(text)
    if told := Headerless.of(shape, dtype, skip):
        with blaming("it is damaged"):
            parts = _parts(headerless.survey(RandomFile(io.BytesIO(_CONTENT)), False, told))
        _check_restores(parts)


_CHECKS: list[Callable[[bytes], None]] = [
    *(_check_texts, _check_tiff, _check_facts),
    *(_check_listing, _check_front, _check_keys),
]


def _check_restores(parts: Parts) -> None:
    try:
        put_together(parts, out := io.BytesIO())
    except InputError as error:
        raise AssertionError("a file that reads must restore") from error
    assert out.getvalue() == _CONTENT or not parts.exact
    for stack in parts.stacks:
        assert not stack.axes or math.prod(a.size for a in stack.axes) == math.prod(stack.shape)


def _of_listing(listing: list[dict[str, Any]]) -> Survey:
    return hdf5.survey_of(RandomFile(io.BytesIO(_CONTENT)), False, listing)


def _parts(survey: Survey) -> Parts:
    if sum(found.layout.samples for found in survey.found) > _MOST_SAMPLES:
        raise InputError("reading it would only be slow")
    pairs, _ = stacks_of(survey, None, "it is damaged")
    kept = survey.keep([(found.layout, stack.offset) for found, stack in pairs])
    return Parts(
        format=pairs[0][0].header.format,
        stacks=[stack for _, stack in pairs],
        kept=io.BytesIO(kept.file.read()),
        exact=not any(found.layout.negative_zeros for found, _ in pairs),
    )


def _tiff(texts: bytes) -> bytes:
    """Make pages of 2×3 from two descriptions, a summary and each page's JSON, parted by NULs."""
    first, second, summary, *notes = (texts + bytes(max(3 - texts.count(0), 0))).split(b"\0")
    file = bytearray(b"II*\0\0\0\0\0" + struct.pack("<II", 2355492, len(summary)) + summary)
    link = 4
    for page, own in enumerate(notes[:64]):
        tags = [(256, 4, 1, 3), (257, 4, 1, 2), (258, 4, 1, 8), (282, 4, 1, 4)]
        tags += [(273, 4, 1, len(file)), (279, 4, 1, 6)]
        file += bytes(range(6))
        for code, text in [(270, first), (270, second)] * (not page) + [(51123, own)]:
            if text:
                tags.append((code, 2, len(text) + 5, len(file)))
                file += text + bytes(5)
        struct.pack_into("<I", file, link, len(file))
        file += struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *t) for t in tags)
        link, file = len(file), file + bytes(4)
    return bytes(file)
