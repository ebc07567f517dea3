"""What ImageJ, OME, Micro-Manager, MetaMorph and tifffile say about the pages of a TIFF."""

import contextlib
import json
import math
import re
from collections.abc import Iterator

from lfgnn.io.dialects import micro_manager
from lfgnn.io.dialects.ome import Ome
from lfgnn.io.dialects.series import Scales, Series, Sizes
from lfgnn.io.images.tiff_directory import Directory, Entry
from lfgnn.io.jsontext import as_number
from lfgnn.io.kept.spans import Edit
from lfgnn.io.stack import Axis

_DESCRIPTION, _RESOLUTION_UNIT, _STK_PLANES = 270, 296, 33629
_RESOLUTIONS = {"X": 282, "Y": 283}
_MICRONS = {2: 25400, 3: 10000}
"""An inch and a centimetre have this many micrometres."""
_SCREEN_RESOLUTIONS = (1, 72, 96, 300)
"""Dots per inch that programs write when they know no better."""
_DIGEST_TAGS = (50781, 50972, 51111)
"""DNG's RawDataUniqueID, RawImageDigest and NewRawImageDigest."""
_LONGEST_TEXT = 1 << 16


def first_series(directory: Directory, samples: int) -> list[Series]:
    """Read what the first directory, which has `samples` in all, says. The best comes first."""
    found, is_managed = [], micro_manager.TAG in directory.entries
    if entry := ome_entry(directory):
        found.append(Ome(directory, entry).series(micro_manager.POSITIONS if is_managed else "I"))
    if is_managed:
        found.append(micro_manager.series(directory, find_order=not (found and found[0].sizes)))
    for entry in _descriptions(directory):
        if (text := directory.text(entry, _LONGEST_TEXT)).startswith(("ImageJ=", "SCIFIO=")):
            # Micro-Manager's ImageJ text is about all the files of an experiment.
            found.append(_imagej(directory, text, is_whole=not is_managed))
    if _STK_PLANES in directory.entries:
        planes = directory.entries[_STK_PLANES][2]
        found.append(Series("its MetaMorph tags", planes, True, [("I", planes)]))
    return found + list(filter(None, [shaped(directory, samples)]))


def ome_entry(directory: Directory) -> Entry | None:
    """Return the description that holds OME-XML."""
    for entry in _descriptions(directory):
        text = directory.text(entry, _LONGEST_TEXT).removeprefix("\ufeff")
        if text.startswith("<") and re.search(r"<(\w+:)?OME\b", text):
            return entry
    return None


def _descriptions(directory: Directory) -> list[Entry]:
    return [entry for entry in directory.listed if entry[0] == _DESCRIPTION][:4]


def shaped(directory: Directory, samples: int) -> Series | None:
    """Return what tifffile's description says, which can start a series at any directory."""
    for entry in _descriptions(directory):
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
    if not notes.keys() & {"frames", "channels", "hyperstack", "spacing"}:
        series.sizes = [("I", sizes["Z"])]  # ImageJ calls the pages of any plain stack slices.
    units = {name: notes.get(f"{name.lower()}unit", notes.get("unit")) for name in "ZYX"}
    steps = {"Z": abs(as_number(notes.get("spacing")) or 0)}
    for name, dots in _resolutions(directory):
        is_screen = units[name] in ("inch", "inches") and round(dots) in _SCREEN_RESOLUTIONS
        steps[name] = 0 if is_screen else 1 / dots
    steps["T"], units["T"] = as_number(notes.get("finterval")) or 0, notes.get("tunit", "s")
    for name, step in steps.items():
        if step and (unit := _imagej_unit(units[name] or "")):
            series.scales[name] = step, unit
    return series


def _imagej_unit(text: str) -> str:
    """ImageJ escapes all but ASCII as Java does. Old versions wrote µ in Latin-1."""
    unit = re.sub(r"\\+u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), text.strip())
    unit = re.sub("^(micron|micromet[er]{2})s?$", "µm", unit.replace("\ufffd", "µ"))
    return "" if unit in ("pixel", "pixels") else "".join(filter(str.isprintable, unit[:20]))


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
    known = {name: scale for name, scale in known.items() if scale[0] > 0}
    ordering = [series for series in described if series.places_pages] or described
    fitting = (_sizes(series, pages) for series in ordering)
    sizes = [(name, size) for name, size in next(filter(None, fitting), []) if size > 1]
    if not known and (not sizes or sizes == [("Q", pages)]):
        return ()
    sizes = sizes or [("I", pages)] * (pages > 1)
    named = [*sizes, ("Y", shape[-2]), ("X", shape[-1])]
    return tuple(Axis(name, size, *known.get(name, ())) for name, size in named)


def _sizes(series: Series, pages: int) -> Sizes:
    """Return the series' axes, if they hold just these pages."""
    planes = math.prod(size for _, size in series.sizes)
    if planes * series.components == pages and series.components > 1:
        return [*series.sizes, ("S" if "C" in dict(series.sizes) else "C", series.components)]
    return series.sizes if planes == pages else []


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
