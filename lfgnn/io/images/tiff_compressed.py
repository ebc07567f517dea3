"""TIFFs whose samples are compressed. All other bytes stay where they were.

The compressed strips or tiles leave holes. New ones go into those, or else to the end of the file.
"""

import array
import bisect
from collections.abc import Iterator, Sequence

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.images import tiff_image
from lfgnn.io.images.tiff_coding import Coding
from lfgnn.io.images.tiff_directory import Directory, Tiff
from lfgnn.io.images.tiff_filling import CLASSIC_BYTES, IMAGE
from lfgnn.io.images.tiff_unpacking import Decoder
from lfgnn.io.kept import spans
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout, records
from lfgnn.io.kept.record import differences
from lfgnn.io.kept.survey import Chosen, Found, Kept, Survey, keep_whole
from lfgnn.io.limits import MAX_FORMS, check_limit

_ALIGNMENT = 16
"""Zeros between two pieces count as part of the hole, if there are fewer than this."""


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
        self._examples: list[tuple[Decoder, int]] = []
        self._recodable, self._growth, self._room = True, 0, 0
        self._directories = array.array("q")
        ranges, rows = array.array("q"), array.array("q")
        for stack, layout in enumerate(layouts):
            forms = list(layout.forms)
            for at, _, number, page, *_ in records(layout.spans):
                if isinstance(decoder := forms[number], Decoder):
                    coding, *places = self._note(Directory(tiff, at), decoder, ranges)
                    rows.extend([stack, coding, page, *places])
        self.images = np.frombuffer(rows, IMAGE)
        self.ranges = _merged(np.frombuffer(ranges, np.int64).reshape(-1, 2))
        apart = self._are_apart() and np.diff(self.ranges).sum() <= self._room
        fits = tiff.big or tiff.file.size + self._growth < CLASSIC_BYTES
        self.is_safe = self._recodable and apart and fits and not tiff.dangling
        """Whether the file surely can be written again, with nothing but old samples lost."""
        if not apart:
            self.ranges = self.ranges[:0]
        for name, step in (("first_hole", 1), ("last_hole", 0)):
            after = np.searchsorted(self.ranges[:, 0], self.images[name], "right")
            self.images[name] = np.maximum(after - step, 0)

    def codings_work(self) -> bool:
        """Tell whether an image of each coding, compressed again, gives its samples back."""
        pairs = zip(self.codings, self._examples, strict=True)
        return all(decoder.agrees_with(coding, at) for coding, (decoder, at) in pairs)

    def _note(self, directory: Directory, decoder: Decoder, ranges: array.array) -> list[int]:
        """Return the fields of `IMAGE` but stack and page, with file offsets for its holes."""
        offsets, counts = tiff_image.pieces(directory, decoder.geometry)
        self._recodable &= bool(counts.all())  # Empty tiles would come back filled.
        if counts.any():
            offsets, counts = offsets[counts > 0], counts[counts > 0]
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
        holes = np.column_stack([offsets, offsets + counts])[counts > 0]
        ranges.frombytes(self._closed_up(holes).tobytes())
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
        """Return ranges `[count, 2]`, joined over the zeros that align them."""
        ranges = _merged(ranges)
        for number in np.flatnonzero(ranges[1:, 0] - ranges[:-1, 1] < _ALIGNMENT).tolist():
            end, start = int(ranges[number, 1]), int(ranges[number + 1, 0])
            if not any(self._tiff.file.read(end, start - end)):
                ranges[number, 1] = start
        return _merged(ranges)

    def _are_apart(self) -> bool:
        """Tell whether no tag or other image lies in a hole, as after a wrong byte count."""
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
    """Return the union of ranges `[count, 2]`, in order."""
    if len(ranges) < 2:
        return ranges.copy()
    ranges = ranges[np.argsort(ranges[:, 0], kind="stable")]
    reach = np.maximum.accumulate(ranges[:, 1])
    fresh = ranges[1:, 0] > reach[:-1]
    return np.column_stack([ranges[np.append(True, fresh), 0], reach[np.append(fresh, True)]])
