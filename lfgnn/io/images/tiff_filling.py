"""Writes a TIFF whose samples were compressed: new strips go into the holes of the old."""

from contextlib import closing
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.images.tiff_coding import Coding
from lfgnn.io.images.tiff_directory import LONG, LONG8, WORDS
from lfgnn.io.kept import spans
from lfgnn.io.kept.layout import records
from lfgnn.io.kept.record import Record, expect
from lfgnn.io.kept.supply import Supply, source_values
from lfgnn.io.limits import MAX_FORMS, MAX_PAGES
from lfgnn.io.stack import Stack

_FIELDS = ["stack", "coding", "page", "first_hole", "last_hole", "compression"]
_FIELDS += ["offsets_tag", "offsets", "counts_tag", "counts"]
IMAGE = np.dtype([(name, "<i8") for name in _FIELDS])
"""A compressed image: its pages, its holes, and the places of the tags that are written anew."""
CLASSIC_BYTES = 1 << 32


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
    big = bool(notes.get("big"))
    filler = _Filler(out, start, plan.holes, plan.size, notes["order"], big, changed)
    for number, stack in enumerate(stacks):
        own = images[images["stack"] == number]
        counts = np.array([coding.geometry.pages for coding in codings])[own["coding"]]
        with closing(Supply(stack, own["page"], counts, plan.turns[number])) as supply:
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
    """The holes are `[count, 2]`. The start of each moves up as it is filled."""
    end: int
    order: str
    big: bool
    changed: bool
    _ways: dict[Coding, list[int]] = field(default_factory=dict)
    """These ways are still worth a try. The most promising comes first."""

    def put(self, coding: Coding, pages: np.ndarray, *places: int) -> None:
        """Compress one image. `places` are the fields of `IMAGE` from `first_hole` on."""
        hole, last, compression, *tags = places
        pieces = self._compressed(coding, pages, self.holes[hole:last])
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

    def _compressed(self, coding: Coding, pages: np.ndarray, holes: np.ndarray) -> list[bytes]:
        """Compress to pieces that fit `holes` if any way does, as an empty hole is wasted.

        Two ways are enough where the samples are new, or the last hole can grow.
        """
        ways = self._ways.setdefault(coding, list(coding.ways))
        enough = self.changed or self.end in holes[-1:, 1]
        pieces, sizes = list[bytes](), dict[int, int]()
        for way in ways[: 2 if enough else None]:
            made = coding.compress(pages, way)
            sizes[way] = sum(map(len, made))
            pieces = [min(pair, key=len) for pair in zip(pieces or made, made, strict=True)]
            if sum(map(len, pieces)) <= np.diff(holes).sum():
                ways.insert(0, ways.pop(ways.index(way)))
                return pieces
        if not enough:  # The file's own compressor is none of ours, so the search ends here.
            ways[:] = sorted(ways, key=sizes.__getitem__)[:2]
        return pieces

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
        if self.end >= CLASSIC_BYTES and not self.big:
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
