"""What is known of how a stack was acquired: its pixel size, its axes, and each page's record."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from lfgnn.errors import InputError, StreamError
from lfgnn.io.dialects import micro_manager
from lfgnn.io.dialects.ome import Ome
from lfgnn.io.dialects.series import MICROMETRES, SECONDS, converted
from lfgnn.io.images import tiff, tiff_dialects
from lfgnn.io.images.tiff_directory import Directory, Tiff
from lfgnn.io.images.tiff_image import LENGTH, WIDTH
from lfgnn.io.kept import spans
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.record import Record
from lfgnn.io.kept.survey import first_frame
from lfgnn.io.stack import Axis

_ODD = (InputError, ValueError, TypeError, LookupError, AttributeError, OverflowError)
"""These are what tags or records raise that make no sense."""


@dataclass(frozen=True)
class Acquisition:
    """The metadata of a file's first stack."""

    pixel_size: float | None = None
    """The side of a pixel, in micrometres."""
    metadata: dict[str, Any] = field(default_factory=dict)
    pages: Callable[[int], dict[str, Any]] = lambda page: {}
    """Gives a page's record, with `time` in seconds and `x`, `y` and `z` in micrometres."""
    axes: tuple[Axis, ...] | None = None
    """These replace the stack's own, unless they are None."""


def source_acquisition(format: str, kept: BinaryIO, stored: bool) -> Acquisition:
    """Return what a source says, from its kept bytes, or from the whole file if it is `stored`."""
    try:
        return _of_tiff(RandomFile(kept), stored) if format == "tiff" else Acquisition()
    except StreamError:
        raise
    except _ODD:
        return Acquisition()


def pixel_size(axes: tuple[Axis, ...]) -> float | None:
    """Return the side of a pixel in micrometres, if the axes give one and it is square."""
    sides = [converted(axis.scale, axis.unit, MICROMETRES) for axis in axes[-2:] if axis.scale]
    known = [side for side in sides if side]
    return known[-1] if known and math.isclose(known[0], known[-1], rel_tol=1e-3) else None


def _of_tiff(file: RandomFile, stored: bool) -> Acquisition:
    record = None if stored else Record.open(file)
    if record and record.notes["kind"] == "spans":
        shapes = [own["shape"] for own in record.notes["stacks"]]
        file = spans.without_samples(record)
    else:
        file = RandomFile(file.opened(record.at)) if record else file
        survey = tiff.survey(file, lossy=True)
        main = first_frame(survey)
        layouts = [main.layout, *(found.layout for found in survey.found if found is not main)]
        shapes = [[layout.pages, *layout.page_shape] for layout in layouts]
    first = Directory(parsed := Tiff(file), parsed.first)
    (count, *size), *others = shapes
    is_first = size == [first.number(LENGTH), first.number(WIDTH)]
    if not is_first or any(other[1:] == size for other in others):
        return Acquisition()  # The description may be about other pages.
    described = tiff_dialects.first_series(first, tiff.samples_of(first))
    axes = tiff_dialects.axes(first, described, (count, *size))
    metadata = next(filter(None, (series.metadata for series in described)), {})
    return Acquisition(pixel_size(axes), metadata, _Records(first, count, axes), axes)


@dataclass(frozen=True)
class _Records:
    """Gives the record of each of `count` pages. The first call reads through the metadata."""

    first: Directory
    count: int
    axes: tuple[Axis, ...]

    def __call__(self, page: int) -> dict[str, Any]:
        record = self._by_interval(page)
        try:
            if len(self._directories) == self.count:
                directory = Directory(self.first.tiff, self._directories[page])
                record |= micro_manager.record(directory)
            return record | (self._ome.record(page, self.count) if self._ome else {})
        except StreamError:
            raise
        except _ODD:
            return record

    def _by_interval(self, page: int) -> dict[str, Any]:
        """Without a time of its own, a page has that of its step along T."""
        leading = self.axes[:-2]
        for number, axis in enumerate(leading):
            if axis.name == "T" and axis.scale:
                step = page // math.prod(each.size for each in leading[number + 1 :]) % axis.size
                time = converted(step * axis.scale, axis.unit, SECONDS)
                return {} if time is None else {"time": time}
        return {}

    @functools.cached_property
    def _directories(self) -> list[int]:
        if micro_manager.TAG not in self.first.entries:
            return []
        return [directory.at for directory in micro_manager.directories(self.first)]

    @functools.cached_property
    def _ome(self) -> Ome | None:
        entry = tiff_dialects.ome_entry(self.first)
        return Ome(self.first, entry, records=True) if entry else None
