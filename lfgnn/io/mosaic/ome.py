"""The OME-XML that describes a stack of bare samples."""

import html
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lfgnn.io.acquisition import Acquisition
from lfgnn.io.dialects.series import MICROMETRES, SECONDS, converted
from lfgnn.io.stack import Axis, Stack

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_TYPES = {"float32": "float", "float64": "double"}
_LENGTHS = ("X", "Y", "Z")
_PLANE = {"time": "DeltaT", "x": "PositionX", "y": "PositionY", "z": "PositionZ"}


def ome_xml(stack: Stack, acquisition: Acquisition) -> bytes | None:
    """Return the description of a TIFF with a directory for each page, or None if none is needed.

    OME has the axes T, Z and C. Pages that run through any other are listed along T.
    """
    word, (height, width) = np.dtype(stack.word or stack.dtype), stack.page_shape
    named = [axis for axis in (acquisition.axes or ())[:-2] if axis.size > 1]
    names = [axis.name for axis in named]
    is_ome = len(set(names) & set("TZC")) == len(names) > 0
    leading = named if is_ome else [Axis("T", stack.pages)]
    sizes = dict.fromkeys("TZC", 1) | {axis.name: axis.size for axis in leading}
    order = dict.fromkeys([*(axis.name for axis in reversed(leading)), *"CZT"])
    scales = _scales([*leading, *(acquisition.axes or ())[-2:]])
    planes, notes = list[str](), list[str]()
    for page, at in enumerate(np.ndindex(*(axis.size for axis in leading))):
        if record := acquisition.pages(page):
            place = dict.fromkeys("TZC", 0) | {a.name: n for a, n in zip(leading, at, strict=True)}
            where = {f"The{name}": index for name, index in place.items()} | dict(_position(record))
            planes.append(f"<Plane{_attributes(where)}>{_note(record, notes)}</Plane>")
    if word.name in ("int64", "uint64") or not (is_ome or scales or planes or acquisition.metadata):
        return None
    pixels = {
        "ID": "Pixels:0",
        "DimensionOrder": "XY" + "".join(order),
        "Type": _TYPES.get(word.name, word.name),
    }
    pixels |= {f"Size{name}": size for name, size in ({"X": width, "Y": height} | sizes).items()}
    channels = (f'<Channel ID="Channel:0:{n}" SamplesPerPixel="1"/>' for n in range(sizes["C"]))
    own = _note(acquisition.metadata, notes) if acquisition.metadata else ""
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><OME xmlns="{_SCHEMA}" Creator="lfgnn">'
        f'<Image ID="Image:0"><Pixels{_attributes(pixels | scales)}>{"".join(channels)}'
        f'<TiffData IFD="0" PlaneCount="{stack.pages}"/>{"".join(planes)}</Pixels>{own}</Image>'
        f"<StructuredAnnotations>{''.join(notes)}</StructuredAnnotations></OME>"
    ).encode("ascii", "xmlcharrefreplace")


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
        if type(value := record.get(key)) in (int, float) and -math.inf < value < math.inf:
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
