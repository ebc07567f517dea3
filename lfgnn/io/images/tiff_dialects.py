"""What ImageJ, OME, Micro-Manager, MetaMorph and tifffile say about the pages of a TIFF."""

import contextlib
import json
import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from lfgnn.io.images.tiff_directory import Directory, Entry, Tiff
from lfgnn.io.jsontext import as_number
from lfgnn.io.kept.access import CHUNK
from lfgnn.io.kept.spans import Edit
from lfgnn.io.stack import Axis

_DESCRIPTION, _RESOLUTION_UNIT, _STK_PLANES, _MICRO_MANAGER = 270, 296, 33629, 51123
_RESOLUTIONS = {"X": 282, "Y": 283}
_MICRONS = {2: 25400, 3: 10000}
"""An inch and a centimetre have this many micrometres."""
_SCREEN_RESOLUTIONS = (1, 72, 96, 300)
"""Dots per inch that programs write when they know no better."""
_MICRO_MANAGER_TABLES = {8: 54773648, 16: 483765892, 24: 99384722}
"""The marks, by place in the header, before the offsets of its index, settings and comments."""
_DIGEST_TAGS = (50781, 50972, 51111)
"""DNG's RawDataUniqueID, RawImageDigest and NewRawImageDigest."""
_LONGEST_TEXT = 1 << 16

Sizes = list[tuple[str, int]]
Scales = dict[str, tuple[float, str | None]]


@dataclass
class Series:
    """What a directory says of the pages that start with it."""

    author: str
    """This names the metadata in messages."""
    images: int = 0
    """How many directories like this one it names; 0 if it does not say."""
    runs_on: bool = False
    """Whether their samples may follow this one's, with no directories of their own."""
    sizes: Sizes = field(default_factory=list)
    """The axes that the pages run through, the slowest first."""
    scales: Scales = field(default_factory=dict)
    truncated: bool = False
    """Whether it says that they do."""
    digests: list[Edit] = field(default_factory=list)


def first_series(directory: Directory, samples: int) -> list[Series]:
    """Read what the first directory, which has `samples` in all, says. The best comes first."""
    found = []
    for entry in [entry for entry in directory.listed if entry[0] == _DESCRIPTION][:4]:
        text = directory.text(entry, _LONGEST_TEXT)
        if text.startswith(("ImageJ=", "SCIFIO=")):
            # Micro-Manager's ImageJ text is about all the files of an experiment.
            found.append(_imagej(directory, text, _MICRO_MANAGER not in directory.entries))
        elif text.startswith("<") and re.search(r"<(\w+:)?OME\b", text):
            found.insert(0, _Ome(directory, entry).series())
    if _STK_PLANES in directory.entries:
        planes = directory.entries[_STK_PLANES][2]
        found.append(Series("its MetaMorph tags", planes, True, [("I", planes)]))
    return found + list(filter(None, [shaped(directory, samples)]))


def shaped(directory: Directory, samples: int) -> Series | None:
    """Return what tifffile's description says, which can start a series at any directory."""
    entries = [entry for entry in directory.listed if entry[0] == _DESCRIPTION][:4]
    for entry in entries:
        if not directory.text(entry, 16).startswith(("{", "shape=(")):
            continue
        with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
            text = directory.text(entry, 1 << 24)
            if text.startswith("shape="):
                text = '{"shape": [' + text[6:].strip("(,) ") + "]}"
            notes = json.loads(text) if '"shape"' in text else {}
            shape = notes["shape"]
            if len(shape) > 64 or not all(type(size) is int and size > 0 for size in shape):
                continue
            if samples > 0 and math.prod(shape) % samples == 0:
                names = notes.get("axes")
                if not isinstance(names, str) or len(names) != len(shape):
                    names = "Q" * (len(shape) - 2) + "YX"
                sizes = [
                    axis for axis in zip(names.upper(), shape, strict=False) if axis[0] not in "YX"
                ]
                images, truncated = math.prod(shape) // samples, notes.get("truncated") is True
                return Series("its description", images, True, sizes, truncated=truncated)
    return None


def _imagej(directory: Directory, text: str, is_whole: bool) -> Series:
    notes = dict(line.partition("=")[::2] for line in text.splitlines())

    def count(key: str) -> int:
        return max(int(as_number(notes.get(key)) or 1), 1)

    sizes = {"T": count("frames"), "Z": count("slices"), "C": count("channels")}
    order = notes.get("order", "").upper()[::-1]
    series = Series("its ImageJ description", count("images") if is_whole else 0, is_whole)
    series.sizes = [
        (name, sizes[name]) for name in (order if sorted(order) == sorted(sizes) else sizes)
    ]
    if "unit" in notes:
        unit = notes["unit"].replace("\\u00B5", "µ").replace("micron", "µm")
        series.scales = {name: (1 / dots, unit) for name, dots in _resolutions(directory)}
        if spacing := as_number(notes.get("spacing")):
            series.scales["Z"] = abs(spacing), notes.get("zunit", unit)
    if interval := as_number(notes.get("finterval")):
        series.scales["T"] = interval, notes.get("tunit", "s")
    return series


class _Ome:
    """OME-XML, read in pieces: it has an element or two for every page."""

    def __init__(self, directory: Directory, entry: Entry) -> None:
        self._file, (self._at, self._size) = directory.tiff.file, directory.place_of_value(entry)
        self._series = Series("its OME-XML")
        self._uuid = self._text = ""
        self._pixels: dict[str, str] = {}
        self._data: dict[str, str] = {}
        self._images = self._digest_at = self._all_planes = 0
        self._in_order = True
        self._reach: dict[str, int] = {}
        """For each file's UUID, how many of its directories are named."""
        self._parser = expat.ParserCreate()

    def series(self) -> Series:
        """XML that does not parse says nothing."""
        parser = self._parser
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        try:
            for chunk in self._file.chunks(self._at, self._size):
                parser.Parse(chunk.rstrip(b"\0") if len(chunk) < CHUNK else chunk)
        except (expat.ExpatError, ValueError, LookupError):
            if parser.ErrorCode != expat.errors.codes[expat.errors.XML_ERROR_INVALID_TOKEN]:
                return Series("its OME-XML")
        own = [self._uuid, ""] if self._uuid or len(self._reach) > 1 else list(self._reach)
        self._series.images = max([self._all_planes, *(self._reach.get(uuid, 0) for uuid in own)])
        if self._images != 1 or not self._in_order:
            self._series.sizes = []
        return self._series

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name, self._text = name.rpartition(":")[2], ""
        if name == "OME":
            self._uuid = attributes.get("UUID", "")
        elif name == "Pixels":
            self._pixels, self._images = attributes, self._images + 1
            if self._images == 1:
                self._series.sizes, self._series.scales = self._sizes(), dict(self._scales())
        elif name == "Channel" and int(attributes.get("SamplesPerPixel", 1)) > 1:
            self._pixels = self._pixels | {"SizeC": "1"}
        elif name == "TiffData":
            self._data = attributes
        elif name == "HashSHA1":
            self._digest_at = self._parser.CurrentByteIndex

    def _characters(self, text: str) -> None:
        self._text = (self._text + text)[:200]

    def _end(self, name: str) -> None:
        name = name.rpartition(":")[2]
        if name == "UUID":
            self._data = self._data | {"UUID": self._text.strip()}
        elif name == "TiffData":
            self._note_pages(self._data)
        elif name == "HashSHA1" and self._text:
            end = self._parser.CurrentByteIndex
            end += self._file.peek(self._at + end, 64).find(b">") + 1
            self._series.digests.append((self._at + self._digest_at, "20", end - self._digest_at))

    def _note_pages(self, data: dict[str, str]) -> None:
        place, sizes = 0, self._sizes()
        for name, size in sizes:
            place = place * size + int(data.get(f"First{name}", 0))
        first, planes = int(data.get("IFD", 0)), math.prod(size for _, size in sizes)
        count = int(data.get("PlaneCount", 1))
        # A lone element that names no directory stands for all the planes.
        is_lone = not (self._reach or data.keys() & {"IFD", "PlaneCount"})
        self._all_planes = planes if is_lone else 0
        self._in_order &= first == place
        uuid = data.get("UUID", "")
        if count > 0 and (uuid in self._reach or uuid == self._uuid or len(self._reach) < 4):
            self._reach[uuid] = max(self._reach.get(uuid, 0), first + count)

    def _sizes(self) -> Sizes:
        order = self._pixels.get("DimensionOrder", "XYZCT")[:1:-1][:3]
        return [(name, int(self._pixels.get(f"Size{name}", 1))) for name in order]

    def _scales(self) -> Iterator[tuple[str, tuple[float, str]]]:
        for name in "TZYX":
            key, unit = ("TimeIncrement", "s") if name == "T" else (f"PhysicalSize{name}", "µm")
            if step := as_number(self._pixels.get(key)):
                yield name, (step, self._pixels.get(f"{key}Unit", unit)[:20])


def _resolutions(directory: Directory) -> Iterator[tuple[str, float]]:
    for name, code in _RESOLUTIONS.items():
        values = directory.array(code, 1)
        if len(values) and 1e-12 < float(values[0]) < 1e12:
            yield name, float(values[0])


def axes(directory: Directory, described: list[Series], shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """Return the axes of a stack of `shape` that starts at `directory`, if any are known."""
    pages, scales, unit = math.prod(shape[:-2]), {}, directory.number(_RESOLUTION_UNIT, 2)
    for name, dots in _resolutions(directory):
        if unit in _MICRONS and not (unit == 2 and round(dots) in _SCREEN_RESOLUTIONS):
            scales[name] = _MICRONS[unit] / dots, "µm"
    known: Scales = dict(scales)
    for series in reversed(described):
        known |= series.scales
    fitting = (s.sizes for s in described if s.sizes and math.prod(n for _, n in s.sizes) == pages)
    sizes = [(name, size) for name, size in next(fitting, []) if size > 1]
    if not known and (not sizes or sizes == [("Q", pages)]):
        return ()
    sizes = sizes or [("I", pages)] * (pages > 1)
    named = [*sizes, ("Y", shape[-2]), ("X", shape[-1])]
    return tuple(Axis(name, size, *known.get(name, ())) for name, size in named)


def check_micro_manager(tiff: Tiff) -> None:
    """Refuse a Micro-Manager file that has lost the tables at its end."""
    start = tiff.file.peek(0, 32).ljust(32, b"\0")
    for place, mark in _MICRO_MANAGER_TABLES.items():
        found, at = struct.unpack_from(f"{tiff.order}II", start, place)
        if found == mark and at and tiff.first >= 32:
            absent = "Micro-Manager's tables at its end are absent"
            tiff.file.require(at, 8, absent)
            (count,) = struct.unpack(f"{tiff.order}I", tiff.file.read(at + 4, 4))
            tiff.file.require(at + 8, count * (20 if place == 8 else 1), absent)


def digest_edits(directory: Directory) -> list[Edit]:
    """Return the edits that take DNG's digests of the samples out of a directory."""
    digests = [entry for entry in directory.listed if entry[0] in _DIGEST_TAGS]
    if not digests:
        return []
    tiff, rest = directory.tiff, [entry for entry in directory.listed if entry not in digests]
    entries = b"".join(tiff.entry.pack(*entry) for entry in rest)
    shorter = tiff.count.pack(len(rest)) + entries + tiff.offset.pack(directory.next)
    moves_others = any(entry[0] < 1 << 15 for entry in rest[directory.listed.index(digests[0]) :])
    if moves_others:  # The tags are out of order, and those of the strips must keep their places.
        shorter = tiff.file.read(directory.at, directory.end - directory.at)
    edits = [(directory.at, shorter.ljust(directory.end - directory.at, b"\0").hex(), 1)]
    places = map(directory.place_of_value, digests)
    return edits + [(at, "00", 16) for at, size in places if size == 16 and at < tiff.file.size]
