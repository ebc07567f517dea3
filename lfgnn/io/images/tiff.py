"""Mosaics and stacks of them stored as TIFF, raw DNG included."""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.dialects import micro_manager
from lfgnn.io.dialects.series import Series
from lfgnn.io.formats import Header, NotRawError
from lfgnn.io.images import dng, tiff_dialects, tiff_image
from lfgnn.io.images.tiff_directory import Directory, Tiff
from lfgnn.io.images.tiff_image import CFA, LINEAR_RAW, PHOTOMETRIC, Geometry
from lfgnn.io.kept.access import RandomFile, cut_off
from lfgnn.io.kept.layout import Layout
from lfgnn.io.kept.record import Record
from lfgnn.io.kept.spans import Edit
from lfgnn.io.kept.survey import Found, Survey
from lfgnn.io.limits import MAX_PAGES, MAX_STACKS, check_limit
from lfgnn.io.stack import Stack

if TYPE_CHECKING:
    from lfgnn.io.images.tiff_unpacking import Unpacker

_SUBFILE_TYPE, _OLD_SUBFILE_TYPE, _DESCRIPTION, _DNG_VERSION = 254, 255, 270, 50706
_INTERLEAVE_TAGS = (50975, 52547)
"""DNG's RowInterleaveFactor and ColumnInterleaveFactor."""
_CAMERA_TAGS = frozenset([271, 272, 33421, 33422, *range(50706, 51126)])
_RAW, _FULL, _REDUCED = range(3)
"""The roles of an image. Only those of the first role that a file has are its frames."""


def survey(file: RandomFile, lossy: bool = False) -> Survey:
    """Return every image at full resolution. Those of one size and type make a stack."""
    walk = _Walk(Tiff(file))
    found = walk.found()
    if all(each.layout.is_plain for each in found):
        result = Survey.of_spans(found, walk.edits)
    else:
        from lfgnn.io.images import tiff_compressed

        result = tiff_compressed.survey(walk.tiff, found, walk.edits, lossy)
    is_new = walk.is_incomplete or any(each.layout.turn for each in found)
    return replace(result, remarks=walk.remarks(found), version=3 if is_new else 2)


def write(record: Record, stacks: list[Stack], out: BinaryIO, changed: bool) -> None:
    """Write a TIFF whose samples were compressed."""
    from lfgnn.io.images import tiff_filling

    tiff_filling.write(record, stacks, out, changed)


@dataclass
class _Kind:
    """The images of one role, size and type."""

    role: int
    layout: Layout
    first: Directory
    geometry: Geometry
    described: list[Series]


@dataclass
class _OpenSeries:
    """A series whose directories have not all been seen yet."""

    series: Series
    directory: Directory
    geometry: Geometry | None
    kind: _Kind | None
    seen: int = 1


class _Walk:
    """One pass through all directories, which notes where every page lies."""

    def __init__(self, tiff: Tiff) -> None:
        self.tiff = tiff
        self.edits: list[Edit] = []
        self._kinds: dict[tuple[object, ...], _Kind] = {}
        self._geometries: dict[tuple[object, ...], Geometry | NotRawError] = {}
        self._refusals: dict[int, tuple[NotRawError, int]] = {}
        """For each role, this has why its first image was refused, and how many were."""
        self._open_series: _OpenSeries | None = None
        self._accounted = self._count = self._pieces = 0
        self._first = Directory(tiff, tiff.first) if tiff.first else None
        self._described: list[Series] = []
        self._empty = 0
        """How many strips or tiles were left empty."""
        self._shortfall: str | None = None
        """The first description that names more frames than there are."""
        micro_manager.check_whole(tiff)
        for directory, on_chain in tiff.images():
            self._visit(directory, on_chain)
        self._settle(self._open_series, None)
        for series in self._described:
            if not series.runs_on and series.images > self._count:
                self._note_shortfall(series, self._count)
        if last := tiff.dangling:  # Compressed samples may come back in the place that it names.
            self.edits.append((last.end - tiff.offset.size, "00", tiff.offset.size))

    def found(self) -> list[Found]:
        """Return the stacks, the largest first."""
        role = self._role()
        kinds = [kind for kind in self._kinds.values() if kind.role == role]
        if not kinds:
            why, _ = self._refusals[role]
            raise InputError(str(why)) if isinstance(why, tiff_image.UnreadableError) else why
        # Records count these stacks, and earlier releases left the floating-point ones out.
        kinds.sort(
            key=lambda k: (k.layout.dtype.kind == "f", k.geometry.coloured, -k.layout.samples)
        )
        return [self._found(kind) for kind in kinds]

    @property
    def is_incomplete(self) -> bool:
        """Tell whether the file names frames, directories or tiles that it lacks."""
        return bool(self._shortfall or self.tiff.dangling or self._empty)

    def remarks(self, found: list[Found]) -> list[str]:
        """List what the file lacks, and what is kept as bytes though it may pass for frames."""
        remarks = [self._shortfall] if self._shortfall else []
        if self.tiff.dangling:
            remarks.append(
                f"its page {self._count:,} points to a next one that was never written, as after "
                "a crash; the pages that it has are taken; if it is a copy, check the original"
            )
        if self._empty:
            remarks.append(f"{self._empty:,} of its strips or tiles are empty, and count as zeros")
        if found[0].header.format == "dng":
            kind = next(kind for kind in self._kinds.values() if kind.layout is found[0].layout)
            remarks += dng.remarks(self._camera_tags(kind))
        if refusal := self._refusals.get(self._role()):
            why, count = refusal
            remarks.append(f"{count} of its images are kept as bytes, not as frames: one {why}")
        spare, layout = self.tiff.file.size - self._accounted, found[0].layout
        if spare > max(
            layout.samples * layout.dtype.itemsize // layout.pages, self._accounted // 2, 1 << 20
        ):
            remarks.append(f"{spare:,} of its bytes belong to no page; they are kept as they are")
        if stray := sorted(self.tiff.stray_tags):
            remarks.append(f"its tag {stray[0]} points outside the file; it is kept as it is")
        return remarks

    def _role(self) -> int:
        return min([*self._refusals, *(kind.role for kind in self._kinds.values())])

    def _visit(self, directory: Directory, on_chain: bool) -> None:
        self._accounted += directory.end - directory.at + directory.check_whole()
        self.edits += tiff_dialects.digest_edits(directory) if len(self.edits) < 64 else []
        role, verdict = _role(directory), self._geometry(directory)
        geometry = verdict if isinstance(verdict, Geometry) else None
        offsets, counts = tiff_image.pieces(directory, geometry)
        self._accounted += int(counts.sum())
        self._pieces += len(offsets)
        self._empty += int(np.count_nonzero(offsets == 0)) if geometry else 0
        if self._pieces > self.tiff.file.size:
            raise InputError("is damaged: it lists more strips or tiles than it has bytes")
        described = self._series_at(directory) if on_chain else []
        kind = self._kind(role, directory, geometry, described) if geometry else None
        if geometry and kind:
            self._add(kind.layout, directory, geometry, offsets)
        else:
            many = NotRawError(f"is beyond the first {MAX_STACKS} sizes and types")
            why, count = self._refusals.get(role, (many if geometry else verdict, 0))
            assert isinstance(why, NotRawError)
            self._refusals[role] = why, count + 1
        if running := next((series for series in described if series.runs_on), None):
            self._open_series = _OpenSeries(running, directory, geometry, kind)

    def _geometry(self, directory: Directory) -> Geometry | NotRawError:
        """Most pages of a recording have the same few tags, so each set is worked out once."""
        key = tuple(map(directory.entries.get, tiff_image.GEOMETRY_TAGS))
        if key not in self._geometries:
            if len(self._geometries) > 256:
                self._geometries.clear()
            try:
                self._geometries[key] = Geometry.of(directory)
            except NotRawError as error:
                self._geometries[key] = error
        return self._geometries[key]

    def _series_at(self, directory: Directory) -> list[Series]:
        """Return what this directory of the main chain starts. That ends the series before it."""
        self._count += 1
        if self._count == 1:
            self._described = tiff_dialects.first_series(directory, samples_of(directory))
            self.edits += [edit for series in self._described for edit in series.digests]
            return self._described
        pending, series = self._open_series, None
        if _DESCRIPTION in directory.entries:
            series = tiff_dialects.shaped(directory, samples_of(directory))
        is_open = pending and pending.seen < pending.series.images and not pending.series.truncated
        if pending and is_open and (series is None or series == pending.series):
            pending.seen += 1  # Some programs copy the description to every page.
            return []
        self._settle(pending, directory)
        self._open_series = None
        return [series] if series else []

    def _settle(self, pending: _OpenSeries | None, following: Directory | None) -> None:
        """Find the pages that a series names and has no directories for."""
        if pending is None or pending.seen >= pending.series.images:
            return
        series, directory, geometry = pending.series, pending.directory, pending.geometry
        offsets, counts = tiff_image.pieces(directory, geometry)
        is_run = not geometry or (geometry.is_plain and tiff_image.is_one_run(geometry, offsets))
        if pending.seen > 1 or not len(offsets) or not is_run:
            self._note_shortfall(series, pending.seen)
            return
        start, size = int(offsets[0]), int((geometry.sizes if geometry else counts).sum())
        limits = [at for at, _ in directory.extents()] + [following.at if following else 0]
        limits += [directory.next] if directory.next < self.tiff.file.size else []
        limit = min((at for at in limits if at > start), default=None)
        room = min(limit or self.tiff.file.size, self.tiff.file.size) - start
        images = min(max(room // max(size, 1), 1), series.images)
        if images < series.images:
            # Frames that run up to the file's end were cut off there, unless the first is alone.
            if limit is None and (images > 1 or not self._is_padding(start + size)):
                raise cut_off(_claim(series, images))
            self._note_shortfall(series, images)
        self._accounted += (images - 1) * size
        if geometry and pending.kind:
            layout = pending.kind.layout
            check_limit(layout.pages + (images - 1) * geometry.pages, MAX_PAGES, "pages")
            for number in range(1, images):
                tiff_image.add_plain(layout, geometry, offsets + number * size)

    def _is_padding(self, at: int) -> bool:
        """Tell whether the file has no more than a few zeros from `at` on."""
        rest = self.tiff.file.peek(at, 16)
        return len(rest) < 16 and not any(rest)

    def _note_shortfall(self, series: Series, present: int) -> None:
        self._shortfall = self._shortfall or f"{_claim(series, present)}; it is taken as it is"

    def _kind(
        self, role: int, directory: Directory, geometry: Geometry, described: list[Series]
    ) -> _Kind | None:
        plane = geometry.plane
        rows, columns = (min(max(directory.number(tag), 1), 65535) for tag in _INTERLEAVE_TAGS)
        turn = f"interleaved {rows} {columns}" if rows * columns > 1 else ""
        key = role, plane.rows, plane.columns, plane.dtype, plane.bits, geometry.coloured, turn
        if (
            key not in self._kinds
            and sum(k.role == role for k in self._kinds.values()) < MAX_STACKS
        ):
            layout = Layout(self.tiff.file, (plane.rows, plane.columns), plane.dtype, turn)
            self._kinds[key] = _Kind(role, layout, directory, geometry, described)
        return self._kinds.get(key)

    def _add(
        self, layout: Layout, directory: Directory, geometry: Geometry, offsets: np.ndarray
    ) -> None:
        if geometry.is_plain:
            tiff_image.add_plain(layout, geometry, offsets)
        else:
            layout.add(directory.at, self._unpacker.decoder(directory, geometry), layout.pages)

    @functools.cached_property
    def _unpacker(self) -> "Unpacker":
        from lfgnn.io.images.tiff_unpacking import Unpacker

        return Unpacker(self.tiff)

    def _found(self, kind: _Kind) -> Found:
        assert self._first
        shape, bits = kind.layout.shape, min(max(kind.geometry.plane.bits, 8), 16)
        header = Header("tiff", shape, bits)
        if _DNG_VERSION in self._first.entries or kind.first.number(PHOTOMETRIC) == CFA:
            tags = self._camera_tags(kind)
            header = Header("dng", shape, bits, dng.bayer_phase(tags), dng.camera(tags))
        axes = tiff_dialects.axes(kind.first, kind.described, shape)
        return Found(header, kind.layout, axes, kind.geometry.coloured)

    def _camera_tags(self, kind: _Kind) -> dict[str, object]:
        assert self._first
        return _camera_tags(self._first) | _camera_tags(kind.first)


def _role(directory: Directory) -> int:
    if directory.number(_SUBFILE_TYPE) & 1 or directory.number(_OLD_SUBFILE_TYPE) == 2:
        return _REDUCED
    return _RAW if directory.number(PHOTOMETRIC) in (CFA, LINEAR_RAW) else _FULL


def samples_of(directory: Directory) -> int:
    """Return how many values the image has, over all its channels."""
    number = directory.number
    area = number(tiff_image.WIDTH) * number(tiff_image.LENGTH)
    return area * number(tiff_image.CHANNELS, 1) * number(tiff_image.DEPTH, 1)


def _claim(series: Series, present: int) -> str:
    return f"{series.author} names {series.images:,} frames, and it has {present:,}"


def _camera_tags(directory: Directory) -> dict[str, object]:
    from tifffile import TIFF

    codes = (_CAMERA_TAGS & directory.entries.keys()) - directory.tiff.stray_tags
    tags = {TIFF.TAGS.get(code, str(code)): directory.value(code) for code in codes}
    return {name: value for name, value in tags.items() if len(value)}
