"""TIFF's directories of tags, read one at a time, so that their number costs no memory."""

import itertools
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.kept.access import RandomFile, cut_off
from lfgnn.io.limits import MAX_PAGES, check_limit

ASCII, LONG, LONG8 = 2, 4, 16
WORDS = {1: "u1", 2: "u1", 3: "u2", 4: "u4", 5: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4", 10: "i4"}
WORDS |= {11: "f4", 12: "f8", 13: "u4", 16: "u8", 17: "i8", 18: "u8"}
"""numpy's name for each type of tag. A rational is two such words."""
_RATIONALS = (5, 10)
_SIZES = {kind: int(word[1]) * (2 if kind in _RATIONALS else 1) for kind, word in WORDS.items()}
_LETTERS = {1: "B", 3: "H", 4: "I", 13: "I", 16: "Q", 18: "Q"}
_SUB_IMAGES = 330
_SUB_DIRECTORIES = (34665, 34853, 40965, 400)
"""EXIF, GPS, interoperability and global parameters."""
_FIRST_PRIVATE_TAG = 32768
_ABSENT = "some of its pages are absent"

Entry = tuple[int, int, int, bytes]
"""A tag's code, its type, its count of values, and those values or their place."""


class Tiff:
    """A file's byte order and size of offsets, and the way through its directories."""

    def __init__(self, file: RandomFile) -> None:
        start = file.read(0, 8)
        self.file, self.order = file, "<" if start[:2] == b"II" else ">"
        self.big = b"+" in start[2:4]
        self.count = struct.Struct(self.order + "HQ"[self.big])
        self.entry = struct.Struct(self.order + ("HHI4s", "HHQ8s")[self.big])
        self.offset = struct.Struct(self.order + "IQ"[self.big])
        self.first: int = self.offset.unpack(file.read(self.offset.size, self.offset.size))[0]
        self.stray_tags: set[int] = set()
        """Private tags whose values lie far outside the file."""
        self.dangling: Directory | None = None
        """The last directory, if it points to a next one that was never written."""

    def images(self) -> Iterator[tuple["Directory", bool]]:
        """Yield each image, followed by its SubIFDs, and whether it is on the main chain."""
        if not self.first:
            raise cut_off(_ABSENT)
        nested: set[int] = set()
        # A loop has to jump back, so only those jumps are remembered.
        returns: set[int] = set()
        at, count, spent = self.first, 0, 0
        while at:
            top = Directory(self, at)
            for directory in itertools.chain([top], self._below(top, nested)):
                count, spent = count + 1, spent + directory.end - directory.at
                check_limit(count, 2 * MAX_PAGES, "pages and previews")
                if spent > 2 * self.file.size:
                    raise InputError("is damaged: its pages' tags overlap")
                yield directory, directory is top
            if 0 < top.next <= at:
                if top.next in returns:
                    raise InputError("is damaged: its pages run in a circle")
                returns.add(top.next)
            at = top.next
            if 0 < at <= self.file.size and not any(self.file.peek(at, self.count.size)):
                self.dangling = top
                return

    def _below(self, top: "Directory", seen: set[int]) -> Iterator["Directory"]:
        """Writers list SubIFDs, or chain them, or both."""
        waiting = top.whole_numbers(_SUB_IMAGES)[::-1] if _SUB_IMAGES in top.entries else []
        while waiting:
            at = waiting.pop()
            if at not in seen and at not in (0, top.at, top.next):
                seen.add(at)
                directory = Directory(self, at)
                yield directory
                waiting += [directory.next, *directory.whole_numbers(_SUB_IMAGES)[::-1]]


class Directory:
    """One list of tags. Of a tag that stands twice, the first counts."""

    def __init__(self, tiff: Tiff, at: int) -> None:
        file, self.tiff, self.at = tiff.file, tiff, at
        file.require(at, tiff.count.size, _ABSENT)
        (count,) = tiff.count.unpack(file.read(at, tiff.count.size))
        if not 0 < count < 1 << 16:
            raise cut_off(_ABSENT)
        size = count * tiff.entry.size
        file.require(at + tiff.count.size, size + tiff.offset.size, _ABSENT)
        data = file.read(at + tiff.count.size, size + tiff.offset.size)
        self.end = at + tiff.count.size + len(data)
        self.next: int = tiff.offset.unpack_from(data, size)[0]
        self.listed: list[Entry] = list(tiff.entry.iter_unpack(data[:size]))
        self.entries = {entry[0]: entry for entry in reversed(self.listed)}

    def check_whole(self) -> int:
        """Refuse a directory whose tags have lost their values. Gives the bytes of those."""
        file, total = self.tiff.file, 0
        for code, at, size in self._outside_values():
            if at + size <= file.size:
                total += size
            else:
                if code < _FIRST_PRIVATE_TAG or at <= file.size + 16:
                    file.require(at, size, f"the value of tag {code} is absent")
                self.tiff.stray_tags.add(code)
        for code in _SUB_DIRECTORIES:
            if code in self.entries and self.number(code):
                file.require(self.number(code), 2, f"the tags below tag {code} are absent")
        return total

    def extents(self, depth: int = 2) -> Iterator[tuple[int, int]]:
        """Yield the place and size of the directory, of its values, and of EXIF's."""
        yield self.at, self.end - self.at
        yield from ((at, size) for _, at, size in self._outside_values())
        for code in _SUB_DIRECTORIES:
            if depth and code in self.entries and self.number(code):
                try:
                    yield from Directory(self.tiff, self.number(code)).extents(depth - 1)
                except InputError:  # Nothing is read from there, and its bytes are kept anyway.
                    continue

    def place_of_entry(self, code: int) -> int:
        """Return where in the file the tag stands."""
        number = self.listed.index(self.entries[code])
        return self.at + self.tiff.count.size + number * self.tiff.entry.size

    def place_of_value(self, entry: Entry) -> tuple[int, int]:
        """Return where the values of a tag lie, and their size."""
        _, kind, count, field = entry
        size, tiff = count * _SIZES.get(kind, 0), self.tiff
        if size > len(field):
            return tiff.offset.unpack(field)[0], size
        end = self.at + tiff.count.size + (self.listed.index(entry) + 1) * tiff.entry.size
        return end - len(field), size

    def number(self, code: int, default: int = 0) -> int:
        """Return the first value of a tag that holds whole numbers."""
        entry = self.entries.get(code)
        if entry is None or not entry[2]:
            return default
        if entry[2] == 1 and entry[1] in _LETTERS and _SIZES[entry[1]] <= len(entry[3]):
            return struct.unpack_from(self.tiff.order + _LETTERS[entry[1]], entry[3])[0]
        values = self.array(code, most=1)
        return int(values[0]) if len(values) else default

    def whole_numbers(self, code: int) -> list[int]:
        """Return all values of such a tag; none if it is absent."""
        return self.array(code).astype(np.int64).tolist()

    def array(self, code: int, most: int = 1 << 26) -> np.ndarray:
        """Return a tag's values, up to `most`, with each fraction worked out."""
        entry = self.entries.get(code)
        if entry is None or entry[1] not in WORDS:
            return np.zeros(0, np.int64)
        values = np.frombuffer(self._bytes(entry, most), self.tiff.order + WORDS[entry[1]])
        if entry[1] in _RATIONALS:
            return values[::2] / np.where(values[1::2], values[1::2], 1)
        return values

    def text(self, entry: Entry, most: int) -> str:
        """Return up to `most` bytes of a tag's values, as text."""
        return self._bytes(entry, most).partition(b"\0")[0].decode("utf-8", "replace").strip()

    def value(self, code: int) -> Any:
        """Return a tag as text, or as an array of whole numbers or floats."""
        if self.entries[code][1] == ASCII:
            return self.text(self.entries[code], 1 << 16)
        values = self.array(code, 1 << 18)
        return values.astype(float if values.dtype.kind == "f" else np.int64)

    def _bytes(self, entry: Entry, most: int) -> bytes:
        _, kind, count, field = entry
        size = _SIZES.get(kind, 0)
        if count * size <= len(field):
            return field[: min(count, most) * size]
        return self.tiff.file.read(self.tiff.offset.unpack(field)[0], min(count, most) * size)

    def _outside_values(self) -> Iterator[tuple[int, int, int]]:
        for code, kind, count, field in self.listed:
            size = count * _SIZES.get(kind, 0)
            if size > len(field):
                yield code, self.tiff.offset.unpack(field)[0], size
