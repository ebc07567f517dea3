"""The OME-XML that describes a stack of bare samples."""

import html
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lfgnn.io.acquisition import Acquisition
from lfgnn.io.dialects.micro_manager import POSITIONS
from lfgnn.io.dialects.series import MICROMETRES, SECONDS, converted
from lfgnn.io.stack import Axis, Stack

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_TYPES = {"float32": "float", "float64": "double"}
_LENGTHS = ("X", "Y", "Z")
_PLANE = {"time": "DeltaT", "x": "PositionX", "y": "PositionY", "z": "PositionZ"}


def ome_xml(stack: Stack, acquisition: Acquisition) -> bytes | None:
    """Return the description of a TIFF with a directory for each page, or None if none is needed.

    OME has the axes T, Z and C, and an image for each stage position. Pages that run through any
    other axis are listed along T.
    """
    word, (height, width) = np.dtype(stack.word or stack.dtype), stack.page_shape
    named = known_axes(acquisition)
    leading = named or [Axis("T", stack.pages)]
    sizes = dict.fromkeys(("T", "Z", "C", POSITIONS), 1) | {a.name: a.size for a in leading}
    count, scales = sizes.pop(POSITIONS), _scales([*leading, *(acquisition.axes or ())[-2:]])
    data, planes = ([list[str]() for _ in range(count)] for _ in range(2))
    notes = list[str]()
    for page, at in enumerate(np.ndindex(*(axis.size for axis in leading))):
        place = dict.fromkeys("TZC", 0) | {a.name: n for a, n in zip(leading, at, strict=True)}
        image = place.pop(POSITIONS, 0)
        if count > 1:
            first = {f"First{name}": index for name, index in place.items()}
            data[image].append(f'<TiffData IFD="{page}" PlaneCount="1"{_attributes(first)}/>')
        if record := acquisition.pages(page):
            where = {f"The{name}": index for name, index in place.items()} | dict(_position(record))
            planes[image].append(f"<Plane{_attributes(where)}>{_note(record, notes)}</Plane>")
    own = _note(acquisition.metadata, notes) if acquisition.metadata else ""
    if word.name in ("int64", "uint64") or not (named or scales or notes):
        return None
    order = dict.fromkeys([*(a.name for a in reversed(leading) if a.name in sizes), *"CZT"])
    pixels = scales | {f"Size{name}": n for name, n in ({"X": width, "Y": height} | sizes).items()}
    pixels |= {"DimensionOrder": "XY" + "".join(order), "Type": _TYPES.get(word.name, word.name)}
    images = (
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}"{_attributes(pixels)}>'
        + "".join(f'<Channel ID="Channel:{n}:{c}" SamplesPerPixel="1"/>' for c in range(sizes["C"]))
        + ("".join(data[n]) or f'<TiffData IFD="0" PlaneCount="{stack.pages}"/>')
        + f"{''.join(planes[n])}</Pixels>{own}</Image>"
        for n in range(count)
    )
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><OME xmlns="{_SCHEMA}" Creator="lfgnn">'
        f"{''.join(images)}<StructuredAnnotations>{''.join(notes)}</StructuredAnnotations></OME>"
    ).encode("ascii", "xmlcharrefreplace")


def known_axes(acquisition: Acquisition) -> list[Axis]:
    """Return the axes that the pages run through, or none if OME lacks any of them."""
    axes = [axis for axis in (acquisition.axes or ())[:-2] if axis.size > 1]
    known = {axis.name for axis in axes} & {"T", "Z", "C", POSITIONS}
    return axes if len(known) == len(axes) else []


def _scales(axes: list[Axis]) -> dict[str, Any]:
    scales: dict[str, Any] = {}
    for axis in (axis for axis in axes if (axis.scale or 0) > 0):
        if axis.name == "T" and (step := converted(axis.scale, axis.unit, SECONDS)):
            scales |= {"TimeIncrement": step, "TimeIncrementUnit": "s"}
        elif axis.name in _LENGTHS and (step := converted(axis.scale, axis.unit, MICROMETRES)):
            scales |= {f"PhysicalSize{axis.name}": step, f"PhysicalSize{axis.name}Unit": "µm"}
    return scales


def _position(record: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, name in _PLANE.items():
        value = record.get(key, math.nan)
        if type(value) in (int, float) and -math.inf < value < math.inf:
            yield name, value
            yield f"{name}Unit", "s" if key == "time" else "µm"


def _attributes(values: dict[str, Any]) -> str:
    return "".join(f' {name}="{value}"' for name, value in values.items())


def _note(record: dict[str, Any], notes: list[str]) -> str:
    """Add an annotation with all of `record` to `notes`, and return the reference to it."""
    name = f'ID="Annotation:{len(notes)}"'
    value = f'<Value><M K="json">{html.escape(json.dumps(record), quote=False)}</M></Value>'
    notes.append(f'<MapAnnotation {name} Namespace="lfgnn">{value}</MapAnnotation>')
    return f"<AnnotationRef {name}/>"
