"""OME-XML, read in pieces: it has an element or two for every page."""

import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from xml.parsers import expat

import numpy as np

from lfgnn.io.dialects import series
from lfgnn.io.dialects.series import MICROMETRES, SECONDS, Series, Sizes
from lfgnn.io.images.tiff_directory import Directory, Entry
from lfgnn.io.images.tiff_image import LENGTH, WIDTH
from lfgnn.io.jsontext import as_number
from lfgnn.io.kept.access import CHUNK
from lfgnn.io.limits import MAX_JSON_BYTES, MAX_PAGES

_PLANE_FIELDS = {
    "time": ("DeltaT", "s", SECONDS),
    "exposure": ("ExposureTime", "s", SECONDS),
    **{axis.lower(): (f"Position{axis}", None, MICROMETRES) for axis in "XYZ"},
}
"""For each field of a page's record: its attribute, and the unit if that is not stated."""
_OWN_NAMESPACE = "lfgnn"


@dataclass
class _Image:
    """One `Pixels` element."""

    attributes: dict[str, str]
    components: int = 1
    """The samples of a pixel, which share a plane."""
    annotations: list[str] = field(default_factory=list)

    @cached_property
    def sizes(self) -> Sizes:
        """Return the axes of its planes, the slowest first."""
        order = self.attributes.get("DimensionOrder", "XYZCT")[:1:-1][:3]
        sizes = {name: int(self.attributes.get(f"Size{name}", 1)) for name in order}
        sizes["C"] = max(sizes.get("C", 1) // self.components, 1)
        is_sound = min(sizes.values()) > 0 and math.prod(sizes.values()) < 1 << 32
        if sorted(sizes) != list("CTZ") or not is_sound:
            raise ValueError("its sizes are invalid")
        return list(sizes.items())

    @property
    def planes(self) -> int:
        """Return how many planes it has, in all its files."""
        return math.prod(size for _, size in self.sizes)

    def plane(self, attributes: dict[str, str], prefix: str) -> int:
        """Return the number of the plane that an element names, or −1 if there is none."""
        place = 0
        for name, size in self.sizes:
            if not 0 <= (index := int(attributes.get(f"{prefix}{name}", 0))) < size:
                return -1
            place = place * size + index
        return place


class Ome:
    """One pass through the XML. With `records`, it keeps what the XML says of each plane."""

    def __init__(self, directory: Directory, entry: Entry, records: bool = False) -> None:
        self._file, (self._at, self._size) = directory.tiff.file, directory.place_of_value(entry)
        self._page_shape = [str(directory.number(tag)) for tag in (LENGTH, WIDTH)]
        self._keeps_records = records
        self._series = Series("its OME-XML")
        self._uuid = self._text = ""
        self._images: list[_Image] = []
        self._data: dict[str, str] = {}
        self._digest_at = self._elements = 0
        self._files: dict[str, int] = {}
        self._runs = array("q")
        """Each run of planes has its file, its first directory, count, image and first plane."""
        self._planes: dict[tuple[int, int], tuple[dict[str, float], list[str]]] = {}
        self._references: list[str] = []
        """This takes the annotations to which the open image or plane refers."""
        self._annotations: dict[str, list[str]] = {}
        self._annotation = ""
        self._json: list[str] | None = None
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        try:
            for chunk in self._file.chunks(self._at, self._size):
                parser.Parse(chunk.rstrip(b"\0") if len(chunk) < CHUNK else chunk)
        except (expat.ExpatError, ValueError, LookupError):
            # XML that does not parse says nothing, but stray bytes may follow it.
            if parser.ErrorCode != expat.errors.codes[expat.errors.XML_ERROR_INVALID_TOKEN]:
                self._series, self._images, self._runs = Series("its OME-XML"), [], array("q")

    def series(self, images_axis: str) -> Series:
        """Return what it says of this file. Several images of one size lie along `images_axis`."""
        found, (_, first, count, _, _) = self._series, self._own_runs.T
        found.images = int((first + count).max(initial=0)) if self._elements else 0
        if not self._images:
            return found
        images, planes = self._pages
        image = self._images[images[0] if len(images) else 0]
        found.places_pages, found.scales = True, dict(_scales(image.attributes))
        found.metadata = self._own_json(image.annotations)
        indices = {name: np.zeros_like(planes) for name in "TZC"}
        for number, pages in _groups(images):
            rest = planes[pages]
            for name, size in reversed(self._images[number].sizes):
                rest, indices[name][pages] = np.divmod(rest, size)
        rank = np.unique(images, return_inverse=True)[1]
        found.sizes = series.nested_sizes([(images_axis, rank), *indices.items()])
        found.components = image.components
        return found

    def record(self, page: int, pages: int) -> dict[str, Any]:
        """Return what it says of one of the stack's `pages`."""
        images, planes = self._pages
        if not len(images) or pages not in (len(images), len(images) * self._components):
            return {}
        number = page * len(images) // pages
        fields, references = self._planes.get((images[number], planes[number]), ({}, []))
        return fields | self._own_json(references)

    @property
    def _components(self) -> int:
        return self._images[self._pages[0][0]].components

    @cached_property
    def _own_runs(self) -> np.ndarray:
        runs = np.frombuffer(self._runs, np.int64).reshape(-1, 5)
        own = [self._uuid, ""] if self._uuid or len(self._files) > 1 else list(self._files)
        return runs[np.isin(runs[:, 0], [self._files.get(uuid, -1) for uuid in own])]

    @cached_property
    def _pages(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the image and the plane in each directory that has the size of the first."""
        fits = [
            [image.attributes.get(key) for key in ("SizeY", "SizeX")] == self._page_shape
            for image in self._images
        ]
        runs = self._own_runs[np.array(fits, bool)[self._own_runs[:, 3]]]
        _, first, count, image, plane = runs[np.argsort(runs[:, 1], kind="stable")].T
        is_sound = count.sum() <= min(MAX_PAGES, self._file.size // 16)
        if not is_sound or (plane < 0).any() or (first[1:] < (first + count)[:-1]).any():
            count = np.zeros_like(count)
        steps = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
        return np.repeat(image, count), np.repeat(plane, count) + steps

    def _own_json(self, references: list[str]) -> dict[str, Any]:
        """Return the metadata that lfgnn put into a TIFF that it wrote."""
        texts = ("".join(self._annotations.get(name, ())) for name in references)
        return series.json_object(next(filter(None, texts), ""))

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name, self._text = name.rpartition(":")[2], ""
        if name == "OME":
            self._uuid = attributes.get("UUID", "")
        elif name == "Pixels":
            self._images.append(_Image(attributes))
        elif name == "Channel":
            self._images[-1].components = max(int(attributes.get("SamplesPerPixel", 1)), 1)
        elif name == "TiffData":
            self._data, self._elements = attributes, self._elements + 1
        elif name == "Plane":
            self._references = []
            if self._keeps_records:
                place = len(self._images) - 1, self._images[-1].plane(attributes, "The")
                self._planes[place] = _plane_fields(attributes), self._references
        elif name == "AnnotationRef":
            self._references.append(attributes.get("ID", ""))
        elif name == "MapAnnotation":
            is_own = attributes.get("Namespace") == _OWN_NAMESPACE
            self._annotation = attributes.get("ID", "") if is_own else ""
        elif name == "M" and self._is_wanted(self._annotation) and attributes.get("K") == "json":
            self._json = self._annotations[self._annotation] = []
        elif name == "HashSHA1":
            self._digest_at = self._parser.CurrentByteIndex

    def _is_wanted(self, annotation: str) -> bool:
        of_run = self._images and annotation in self._images[0].annotations[:16]
        return bool(annotation and (self._keeps_records or of_run))

    def _characters(self, text: str) -> None:
        self._text = (self._text + text)[:200]
        if self._json is not None and len(self._json) < MAX_JSON_BYTES:
            self._json.append(text)

    def _end(self, name: str) -> None:
        name, self._json = name.rpartition(":")[2], None
        if name == "UUID":
            self._data = self._data | {"UUID": self._text.strip()}
        elif name == "TiffData":
            self._note_run(self._data)
        elif name == "Pixels":
            self._references = self._images[-1].annotations
            is_lone = len(self._images) == 1 and self._elements <= 1
            if is_lone and "PlaneCount" not in self._data and "IFD" not in self._data:
                del self._runs[:]  # A lone element that names no directory stands for all planes.
                self._note_run(self._data | {"PlaneCount": str(self._images[0].planes)})
        elif name == "Image":
            self._references = []
        elif name == "HashSHA1" and self._text:
            end = self._parser.CurrentByteIndex
            end += self._file.peek(self._at + end, 64).find(b">") + 1
            self._series.digests.append((self._at + self._digest_at, "20", end - self._digest_at))

    def _note_run(self, data: dict[str, str]) -> None:
        image = self._images[-1]
        first, count = int(data.get("IFD", 0)), int(data.get("PlaneCount", 1))
        plane = image.plane(data, "First")
        file = self._files.setdefault(data.get("UUID", ""), len(self._files))
        if 0 < count < 1 << 32 and 0 <= first < 1 << 32:
            plane = plane if plane + count <= image.planes else -1
            self._runs.extend([file, first, count, len(self._images) - 1, plane])


def _groups(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each value, with the places that have it."""
    order = np.argsort(values, kind="stable")
    unique, starts = np.unique(values[order], return_index=True)
    yield from zip(unique.tolist(), np.split(order, starts[1:]), strict=False)


def _scales(pixels: dict[str, str]) -> Iterator[tuple[str, tuple[float, str]]]:
    for name in "TZYX":
        key, unit = ("TimeIncrement", "s") if name == "T" else (f"PhysicalSize{name}", "µm")
        if (step := as_number(pixels.get(key)) or 0) > 0:
            yield name, (step, pixels.get(f"{key}Unit", unit)[:20])


def _plane_fields(plane: dict[str, str]) -> dict[str, float]:
    values = {
        name: series.converted(plane.get(key), plane.get(f"{key}Unit", unit), units)
        for name, (key, unit, units) in _PLANE_FIELDS.items()
    }
    return {name: value for name, value in values.items() if value is not None}
