"""TIFFs whose samples are compressed. All other bytes stay where they were.

The compressed strips or tiles leave holes. New ones go into those, or else to the end of the file.
"""

import array
import bisect
import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

import numpy as np
import tifffile

from lfgnn.errors import InputError
from lfgnn.io.images import tiff_coding, tiff_image
from lfgnn.io.images.tiff_coding import Coding
from lfgnn.io.images.tiff_directory import LONG, LONG8, WORDS, Directory, Tiff
from lfgnn.io.images.tiff_image import Geometry
from lfgnn.io.kept import spans
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout, records
from lfgnn.io.kept.record import Record, differences, expect
from lfgnn.io.kept.supply import Supply, source_values
from lfgnn.io.kept.survey import Chosen, Found, Kept, Survey, keep_whole
from lfgnn.io.limits import MAX_FORMS, MAX_PAGES, MAX_SAMPLES, check_limit
from lfgnn.io.stack import Stack

# Its complaints about a damaged file would stand on standard error beside our own.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_FIELDS = ["stack", "coding", "page", "first_hole", "last_hole", "compression"]
_FIELDS += ["offsets_tag", "offsets", "counts_tag", "counts"]
IMAGE = np.dtype([(name, "<i8") for name in _FIELDS])
"""A compressed image: its pages, its holes, and the places of the tags that are written anew."""
_CLASSIC_BYTES = 1 << 32
_ALIGNMENT = 16
"""Zeros between two pieces count as part of the hole, if there are fewer than this."""


class Unpacker:
    """Decompresses a file's images with tifffile, one directory at a time."""

    def __init__(self, tiff: Tiff) -> None:
        self.tiff, self._lock = tiff, threading.Lock()
        self._file: tifffile.TiffFile | None = None

    def decoder(self, directory: Directory, geometry: Geometry) -> "_Decoder":
        """What stands for this image in a layout."""
        samples = geometry.pages * geometry.plane.rows * geometry.plane.columns
        check_limit(samples, MAX_SAMPLES, "samples in one compressed image")
        return _Decoder(self, geometry)

    def values(self, at: int, geometry: Geometry, pieces: Iterator[bytes]) -> np.ndarray:
        """`pieces` under the tags at `at`, as `[sheets, depth, height, width, channels]`."""
        with self._lock:
            if self._file is None:  # No dialect is followed: some point to other files.
                flags: Any = dict.fromkeys(("is_ome", "is_lsm", "is_ndpi", "is_scanimage"), False)
                self._file = tifffile.TiffFile(self.tiff.file.opened(), name="source", **flags)
            self._file.filehandle.seek(at)
            page = tifffile.TiffPage(self._file, index=0)
            decode, tables = page.decode, page.jpegtables
        plane = geometry.plane
        shape = geometry.sheets, geometry.depth, plane.rows, plane.columns, plane.channels
        if page.shaped != shape or page.dtype != plane.dtype:
            raise InputError("is damaged: the tags of a page contradict one another")
        values = np.empty(shape, plane.dtype)
        for number, (sheet, *corner) in enumerate(geometry.corners()):
            piece = cast(np.ndarray, decode(next(pieces), number, jpegtables=tables)[0])
            target = values[sheet][tiff_coding.window(corner, geometry.piece)]
            piece = piece[tiff_coding.window((0, 0, 0), target.shape[:3])]
            expect(piece.shape == target.shape, "a strip or tile is too small")
            target[:] = piece
        if plane.packed and int(values.max()) >> plane.packed:
            raise InputError(
                f"is damaged: its samples exceed the {plane.packed} bits that it names"
            )
        return values


@dataclass(frozen=True)
class _Decoder:
    unpacker: Unpacker
    geometry: Geometry

    @property
    def pages(self) -> int:
        return self.geometry.pages

    def decode(self, at: int) -> np.ndarray:
        offsets, counts = tiff_image.pieces(Directory(self.unpacker.tiff, at), self.geometry)
        pieces = map(self.unpacker.tiff.file.read, offsets.tolist(), counts.tolist())
        return self._pages(at, pieces)

    def agrees_with(self, coding: Coding, at: int) -> bool:
        """Whether what `coding` makes of a pattern is decoded to it under the tags at `at`."""
        plane = self.geometry.plane
        ramp = np.arange(251) * min(plane.highest(False), 65535) // 250
        pattern = np.resize(ramp.astype(plane.dtype), (self.pages, plane.rows, plane.columns))
        try:
            return np.array_equal(self._pages(at, iter(coding.compress(pattern))), pattern)
        except Exception:  # The libraries raise every kind for what they cannot do.
            return False

    def _pages(self, at: int, pieces: Iterator[bytes]) -> np.ndarray:
        return tiff_coding.pages_of(self.unpacker.values(at, self.geometry, pieces), self.geometry)


def survey(tiff: Tiff, found: list[Found], edits: Sequence[spans.Edit], lossy: bool) -> Survey:
    """A file that can be compressed again loses its old strips. Any other is kept whole."""
    planned = _Holes(tiff, [each.layout for each in found], lossy)

    def keep(chosen: Chosen) -> Kept:
        layouts = [layout for layout, _ in chosen]
        holes = planned if len(chosen) == len(found) else _Holes(tiff, layouts, lossy)
        if not holes.codings:
            return Kept(spans.keep(tiff.file, chosen, edits), exact=True)
        if not (lossy or (holes.is_safe and holes.codings_work())):
            return keep_whole(found, chosen)
        if not all(coding.is_sound() for coding in holes.codings):
            raise InputError(
                "has a layout that lfgnn cannot write, so it can only be coded losslessly"
            )
        notes = [coding.to_notes() for coding in holes.codings]
        appendix = differences(holes.images).tobytes()
        more = {"codings": notes, "order": tiff.order, "big": tiff.big}
        return Kept(spans.keep(tiff.file, chosen, edits, holes.ranges, appendix, **more), False)

    return Survey(found, keep, exact=not (lossy or planned.is_safe))


class _Holes:
    """The holes that the compressed images of `layouts` leave, and how to fill them again."""

    def __init__(self, tiff: Tiff, layouts: list[Layout], lossy: bool) -> None:
        self._tiff, self._layouts = tiff, layouts
        self.codings: dict[Coding, int] = {}
        self._examples: list[tuple[_Decoder, int]] = []
        self._recodable, self._growth, self._room = True, 0, 0
        self._directories = array.array("q")
        ranges, rows = array.array("q"), array.array("q")
        for stack, layout in enumerate(layouts):
            forms = list(layout.forms)
            for at, _, number, page, *_ in records(layout.spans):
                if isinstance(decoder := forms[number], _Decoder):
                    coding, *places = self._note(Directory(tiff, at), decoder, ranges)
                    rows.extend([stack, coding, page, *places])
        self.images = np.frombuffer(rows, IMAGE)
        self.ranges = _merged(np.frombuffer(ranges, np.int64).reshape(-1, 2))
        apart = self._are_apart() and np.diff(self.ranges).sum() <= self._room
        fits = tiff.big or tiff.file.size + self._growth < _CLASSIC_BYTES
        self.is_safe = self._recodable and apart and fits
        """Whether the file surely can be written again, with nothing but old samples lost."""
        if not apart:
            self.ranges = self.ranges[:0]
        for name, step in (("first_hole", 1), ("last_hole", 0)):
            after = np.searchsorted(self.ranges[:, 0], self.images[name], "right")
            self.images[name] = np.maximum(after - step, 0)

    def codings_work(self) -> bool:
        """Whether an image of each coding, compressed again, gives its samples back."""
        pairs = zip(self.codings, self._examples, strict=True)
        return all(decoder.agrees_with(coding, at) for coding, (decoder, at) in pairs)

    def _note(self, directory: Directory, decoder: _Decoder, ranges: array.array) -> list[int]:
        """The fields of `IMAGE` but stack and page, with places in the file for its holes."""
        offsets, counts = tiff_image.pieces(directory, decoder.geometry)
        tags = tiff_image.piece_tags(directory)
        kinds = [directory.entries[tag][1] for tag in tags]
        first = self._tiff.file.peek(int(offsets[0]), min(int(counts[0]), 1024))
        coding = Coding.again(decoder.geometry, first, kinds)
        compression = 0
        if coding.geometry.compression != decoder.geometry.compression:
            self._recodable = False
            compression = directory.place_of_entry(tiff_image.COMPRESSION)
        self._recodable &= decoder.geometry.compression != 1
        if coding not in self.codings:
            self._recodable &= coding.is_sound()
            self.codings[coding] = len(self.codings)
            self._examples.append((decoder, directory.at))
            check_limit(len(self.codings), MAX_FORMS, "ways of compressing a page")
        self._directories.append(directory.at)
        self._growth += int(1.1 * counts.max() + 0.1 * counts.sum()) + 16 * len(counts)
        self._room += coding.most_bytes
        ranges.frombytes(self._closed_up(np.column_stack([offsets, offsets + counts])).tobytes())
        places = [
            place
            for tag in tags
            for place in (
                directory.place_of_entry(tag),
                directory.place_of_value(directory.entries[tag])[0],
            )
        ]
        return [self.codings[coding], int(offsets.min()), int(offsets.max()), compression, *places]

    def _closed_up(self, ranges: np.ndarray) -> np.ndarray:
        """Ranges `[count, 2]`, joined over the zeros that align them."""
        ranges = _merged(ranges)
        for number in np.flatnonzero(ranges[1:, 0] - ranges[:-1, 1] < _ALIGNMENT).tolist():
            end, start = int(ranges[number, 1]), int(ranges[number + 1, 0])
            if not any(self._tiff.file.read(end, start - end)):
                ranges[number, 1] = start
        return _merged(ranges)

    def _are_apart(self) -> bool:
        """Whether no tag or other image lies in a hole, as a wrong byte count would have it."""
        starts, ends = (array.array("q", self.ranges[:, side].tobytes()) for side in (0, 1))

        def touches(at: int, size: int) -> bool:
            hole = bisect.bisect_right(ends, at)
            return size > 0 and hole < len(starts) and starts[hole] < at + size

        return not any(touches(at, size) for at, size in self._other_extents())

    def _other_extents(self) -> Iterator[tuple[int, int]]:
        yield 0, 2 * self._tiff.offset.size
        for layout in self._layouts:
            forms = list(layout.forms)
            for at, _, number, *_ in records(layout.spans):
                if isinstance(form := forms[number], Form):
                    yield at, form.size
        own = np.sort(np.frombuffer(self._directories, np.int64))
        for directory, _ in self._tiff.images():
            yield from directory.extents()
            if own[np.searchsorted(own, directory.at) :][:1].tolist() != [directory.at]:
                offsets, counts = tiff_image.pieces(directory, None)
                yield from zip(offsets.tolist(), counts.tolist(), strict=True)


def _merged(ranges: np.ndarray) -> np.ndarray:
    """The union of ranges `[count, 2]`, in order."""
    if len(ranges) < 2:
        return ranges.copy()
    ranges = ranges[np.argsort(ranges[:, 0], kind="stable")]
    reach = np.maximum.accumulate(ranges[:, 1])
    fresh = ranges[1:, 0] > reach[:-1]
    return np.column_stack([ranges[np.append(True, fresh), 0], reach[np.append(fresh, True)]])


def write(record: Record, stacks: list[Stack], out: BinaryIO, changed: bool) -> None:
    """Write all kept bytes, then compress each image into its holes and mend its tags."""
    notes = record.notes
    expect(notes["kind"] == "spans" and len(notes["codings"]) <= MAX_FORMS, "it has no codings")
    codings = [Coding.from_notes(coding) for coding in notes["codings"]]
    plan = spans.Plan(record, stacks)
    rows = notes["appendix"] // IMAGE.itemsize
    most = min(sum(stack.pages for stack in stacks), MAX_PAGES)
    images = Record(record.file, notes, plan.appendix_at).table(IMAGE, rows, most)
    _check_images(images, codings, stacks, plan)
    start = out.tell()
    plan.write(out, changed)
    filler = _Filler(out, start, plan.holes, plan.size, notes["order"], bool(notes.get("big")))
    for number, stack in enumerate(stacks):
        own = images[images["stack"] == number]
        counts = np.array([coding.geometry.pages for coding in codings])[own["coding"]]
        with closing(Supply(stack, own["page"], counts, "")) as supply:
            for _, which, page, *places in records(own):
                coding, plane = codings[which], codings[which].geometry.plane
                samples = supply.take(page, coding.geometry.pages, 0, plane.rows)
                offset = plan.offsets[number]
                filler.put(
                    coding,
                    source_values(samples, plane.dtype, offset, plane.highest(True)),
                    *places,
                )
    out.seek(start + filler.end)


def _check_images(
    images: np.ndarray, codings: list[Coding], stacks: list[Stack], plan: spans.Plan
) -> None:
    room, reached = 0, [0] * len(stacks)
    for stack, which, page, first, last, *places in records(images):
        expect(0 <= stack < len(stacks) and 0 <= which < len(codings), "an image is of no stack")
        geometry = codings[which].geometry
        fits = (geometry.plane.rows, geometry.plane.columns) == stacks[stack].page_shape
        expect(fits and reached[stack] <= page, "an image is off its pages")
        reached[stack] = page + geometry.pages
        expect(reached[stack] <= stacks[stack].pages, "an image is off its pages")
        expect(0 <= first <= last <= len(plan.holes), "an image has no holes")
        expect(min(places) >= 0 and max(places) < plan.size, "a tag lies outside the file")
        room += codings[which].most_bytes
    expect(np.diff(plan.holes).sum() <= room, "its holes are too large")


@dataclass
class _Filler:
    """Puts compressed pieces into a file that starts at `start` of `out`."""

    out: BinaryIO
    start: int
    holes: np.ndarray
    """`[count, 2]`. The start of each moves up as it is filled."""
    end: int
    order: str
    big: bool

    def put(self, coding: Coding, pages: np.ndarray, *places: int) -> None:
        """Compress one image. `places` are the fields of `IMAGE` from `first_hole` on."""
        hole, last, compression, *tags = places
        pieces = coding.compress(pages)
        if coding.can_try_harder and sum(map(len, pieces)) > np.diff(self.holes[hole:last]).sum():
            others = coding.compress(pages, harder=True)
            pieces = [min(pair, key=len) for pair in zip(pieces, others, strict=True)]
        offsets = []
        for piece in pieces:
            if hole + 1 < last and self._room(hole) < len(piece):
                hole += 1
            offsets.append(self._place(piece, hole if hole < last else None))
        for values, kind, tag, at in zip(
            (offsets, [len(piece) for piece in pieces]),
            coding.kinds,
            tags[::2],
            tags[1::2],
            strict=True,
        ):
            self._mend(values, kind, tag, at)
        if compression:
            self._enter(compression, 3, [coding.geometry.compression])

    def _room(self, hole: int) -> int:
        return int(self.holes[hole, 1] - self.holes[hole, 0])

    def _place(self, data: bytes, hole: int | None = None) -> int:
        """Write into `hole` if it has room or ends the file, and otherwise at the end."""
        if hole is not None and (self._room(hole) >= len(data) or self.holes[hole, 1] == self.end):
            at = int(self.holes[hole, 0])
            self.holes[hole] = at + len(data), max(at + len(data), self.holes[hole, 1])
        else:
            at = self.end + self.end % 2
        self.end = max(self.end, at + len(data))
        if self.end >= _CLASSIC_BYTES and not self.big:
            raise InputError(
                "would pass the 4 GiB that its kind of TIFF can hold; "
                "an output that ends in .npy still gets the samples"
            )
        self._write(at, data)
        return at

    def _mend(self, values: list[int], kind: int, tag: int, at: int) -> None:
        """Put new values in the place of a tag's old ones, unless they need a wider type."""
        word = np.dtype(self.order + WORDS[kind])
        if kind in (3, LONG, LONG8) and max(values) <= np.iinfo(word).max:
            self._write(at, np.array(values, word).tobytes())
        else:
            self._enter(tag, LONG8 if self.big else LONG, values)

    def _enter(self, tag: int, kind: int, values: list[int]) -> None:
        """Give the tag that stands at `tag` a new type and new values."""
        offset = np.dtype(self.order + ("u8" if self.big else "u4"))
        data = np.array(values, self.order + WORDS[kind]).tobytes()
        if len(data) > offset.itemsize:
            data = np.array(self._place(data), offset).tobytes()
        entry = (
            np.array(kind, f"{self.order}u2").tobytes() + np.array(len(values), offset).tobytes()
        )
        self._write(tag + 2, entry + data.ljust(offset.itemsize, b"\0"))

    def _write(self, at: int, data: bytes) -> None:
        self.out.seek(self.start + at)
        self.out.write(data)
