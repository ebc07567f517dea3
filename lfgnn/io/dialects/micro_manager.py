"""Micro-Manager's TIFFs, NDTiff included: a summary in the header, and JSON with every page."""

import struct
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from lfgnn.io.dialects.series import (
    MICROMETRES,
    SECONDS,
    Series,
    Sizes,
    converted,
    json_object,
    nested_sizes,
)
from lfgnn.io.images.tiff_directory import Directory, Tiff
from lfgnn.io.images.tiff_image import LENGTH, WIDTH
from lfgnn.io.jsontext import as_number, look_up
from lfgnn.io.limits import MAX_JSON_BYTES

TAG = 51123
POSITIONS = "R"
"""This is tifffile's letter for the axis of the stage's positions."""
_TABLES = {8: 54773648, 16: 483765892, 24: 99384722}
"""The marks, by place in the header, before the offsets of its index, settings and comments."""
_SUMMARY = 2355492
"""This mark stands before the summary's length."""
_LETTERS = {"time": "T", "position": POSITIONS, "z": "Z", "channel": "C"}
_INDICES = {"time": "Frame", "position": "Position", "z": "Slice", "channel": "Channel"}
_MOST_AXES = 16
_FIELDS = {
    "time": (("ElapsedTime-ms",), "ms", SECONDS),
    "exposure": (("Exposure-ms", "Exposure"), "ms", SECONDS),
    **{axis.lower(): ((f"{axis}PositionUm",), "µm", MICROMETRES) for axis in "XYZ"},
}
"""For each field of a page's record, its keys and their unit."""


def check_whole(tiff: Tiff) -> None:
    """Refuse a Micro-Manager file that has lost the tables at its end."""
    start = tiff.file.peek(0, 32).ljust(32, b"\0")
    for place, mark in _TABLES.items():
        found, at = struct.unpack_from(f"{tiff.order}II", start, place)
        if found == mark and at and tiff.first >= 32:
            absent = "Micro-Manager's tables at its end are absent"
            tiff.file.require(at, 8, absent)
            (count,) = struct.unpack(f"{tiff.order}I", tiff.file.read(at + 4, 4))
            tiff.file.require(at + 8, count * (20 if place == 8 else 1), absent)


def series(first: Directory, find_order: bool) -> Series:
    """Return what the summary and the first page say. `find_order` reads every page's JSON."""
    summary, notes = _summary(first.tiff), _notes(first)
    found = Series("its Micro-Manager tags", places_pages=True, metadata=summary)
    pixel = as_number(look_up(summary | notes, "PixelSizeUm", "PixelSize_um"))
    if pixel is not None:  # It is 0 if nobody calibrated it, and the resolution then means nothing.
        found.scales = {"Y": (pixel, "µm"), "X": (pixel, "µm")}
    if step := as_number(summary.get("z-step_um")):
        found.scales["Z"] = abs(step), "µm"
    interval = converted(summary.get("Interval_ms"), "ms", SECONDS)
    if interval and not summary.get("CustomIntervals_ms"):
        found.scales["T"] = interval, "s"
    found.sizes = _sizes(first) if find_order and _indices(notes) else []
    return found


def directories(first: Directory) -> Iterator[Directory]:
    """Yield the pages that have the size of the first."""
    size = first.number(LENGTH), first.number(WIDTH)
    for directory, on_chain in first.tiff.images():
        if on_chain and (directory.number(LENGTH), directory.number(WIDTH)) == size:
            yield directory


def record(directory: Directory) -> dict[str, Any]:
    """Return a page's own JSON, with its time, exposure and position under lfgnn's names."""
    notes = _notes(directory)
    values = {
        name: converted(look_up(notes, *keys), unit, units)
        for name, (keys, unit, units) in _FIELDS.items()
    }
    return notes | {name: value for name, value in values.items() if value is not None}


def _notes(directory: Directory) -> dict[str, Any]:
    entry = directory.entries.get(TAG)
    if entry is None or sum(directory.place_of_value(entry)) > directory.tiff.file.size:
        return {}
    return json_object(directory.text(entry, MAX_JSON_BYTES))


def _summary(tiff: Tiff) -> dict[str, Any]:
    """Its place in the header differs between the formats and their versions."""
    words = struct.unpack(f"{tiff.order}10I", tiff.file.peek(0, 40).ljust(40, b"\0"))
    if _SUMMARY not in words[2:-1]:
        return {}
    at = words.index(_SUMMARY, 2)
    text = tiff.file.peek(4 * at + 8, min(words[at + 1], MAX_JSON_BYTES))
    return json_object(text.rstrip(b"\0").decode(errors="replace"))


def _indices(notes: dict[str, Any]) -> dict[str, int | str]:
    """Return where a page belongs: NDTiff names any axes, and the older format has four."""
    named = notes.get("Axes")
    if not isinstance(named, dict) or not named:
        named = {name: notes.get(f"{key}Index") for name, key in _INDICES.items()}
        named = {name: as_number(index) for name, index in named.items()}
    indices = {
        name: index if isinstance(index, str) else int(index)
        for name, index in named.items()
        if isinstance(index, str) or (isinstance(index, int | float) and abs(index) < 1 << 31)
    }
    return indices if len(indices) <= _MOST_AXES else {}


def _sizes(first: Directory) -> Sizes:
    columns = {name: array("q") for name in _indices(_notes(first))}
    ranks = {name: dict[str, int]() for name in columns}
    for directory in directories(first):
        indices = _indices(_notes(directory))
        if indices.keys() != columns.keys():
            return []
        for name, index in indices.items():
            if isinstance(index, str):  # Names, as of channels, count in the order of their pages.
                index = ranks[name].setdefault(index, len(ranks[name]))
            columns[name].append(index)
    return nested_sizes([(_LETTERS.get(name, "Q"), np.array(c)) for name, c in columns.items()])
