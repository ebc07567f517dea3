"""What each dialect of TIFF tells of a run of pages, and the units in which it does."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfgnn.io.jsontext import as_number
from lfgnn.io.kept.spans import Edit

Sizes = list[tuple[str, int]]
Scales = dict[str, tuple[float, str | None]]

MICROMETRES = {"pm": 1e-6, "å": 1e-4, "nm": 1e-3, "µm": 1.0, "μm": 1.0, "um": 1.0, "mm": 1e3}
MICROMETRES |= {"cm": 1e4, "m": 1e6, "meter": 1e6, "in": 25400.0, "inch": 25400.0}
SECONDS = {"ns": 1e-9, "µs": 1e-6, "μs": 1e-6, "us": 1e-6, "usec": 1e-6, "ms": 1e-3, "msec": 1e-3}
SECONDS |= dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
SECONDS |= dict.fromkeys(("min", "minute", "minutes"), 60.0)
SECONDS |= dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)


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
    places_pages: bool = False
    """Whether it says where each page belongs, which overrules any order that others state."""
    components: int = 1
    """Each of the pages in `sizes` may be this many, if its pixels have several samples."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """What it says of the whole run."""


def converted(value: Any, unit: str | None, units: dict[str, float]) -> float | None:
    """Return `value` in `MICROMETRES` or `SECONDS`, if it is a number in one of their units."""
    number, factor = as_number(value), units.get((unit or "").lower())
    # Rounding takes off what the product adds, as in 0.11 µm from 110 nm.
    return None if number is None or factor is None else float(f"{number * factor:.15g}")


def nested_sizes(indices: Sequence[tuple[str, np.ndarray]]) -> Sizes:
    """Return the axes, the slowest first, if the pages fill an array in raster order.

    `indices` has each axis's letter, and every page's index along it.
    """
    varying = [(name, index - index[0]) for name, index in indices if (index != index[:1]).any()]
    varying.sort(key=lambda axis: -np.flatnonzero(axis[1])[0])
    sizes, place, total = [], np.zeros(1, np.int64), 1
    for name, index in varying:
        sizes.append((name, size := int(index.max()) + 1))
        total *= size
        if index.min() < 0 or total > len(index):
            return []
        place = place * size + index
    return sizes if np.array_equal(place, np.arange(total)) else []


def json_object(text: str) -> dict[str, Any]:
    """Return the object in `text`, or an empty one. Numbers that JSON forbids become None."""
    try:
        parsed = json.loads(text, parse_constant=lambda _: None, parse_float=_finite, strict=False)
    except (ValueError, RecursionError):
        return {}
    return parsed if isinstance(parsed, dict) else {}


def _finite(text: str) -> float | None:
    return number if abs(number := float(text)) < np.inf else None
