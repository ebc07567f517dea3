"""Where in a file the pages of one stack lie, and reading them from there."""

import bisect
import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from lfgnn.io.formats import colour_picture
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.form import Form
from lfgnn.io.limits import MAX_FORMS, MAX_PAGES, MAX_SPANS, check_limit

SPAN = np.dtype(
    [
        ("at", "<i8"),
        ("stack", "<u2"),
        ("form", "<u2"),
        ("page", "<u4"),
        ("top", "<u4"),
        ("left", "<u4"),
    ]
)
"""A span's place in the file, its form, and the place of its first sample in the stack."""
_RECORD = struct.Struct("<qHHIII")
_SCAN_BYTES = 1 << 19
"""What stays in the processor's cache between being read and being searched."""


class Decoder(Protocol):
    """Stands in for a `Form` where whole pages are compressed."""

    @property
    def pages(self) -> int:
        """Return how many pages one call gives."""

    def decode(self, at: int) -> np.ndarray:
        """Return the pages that the place `at` of the file describes: `[pages, height, width]`."""


TURN = re.compile(r"|flipped|transposed|interleaved [1-9]\d{0,4} [1-9]\d{0,4}", re.ASCII)
"""The ways in which a file may order the rows and columns of a page."""


def turned(pages: np.ndarray, turn: str, back: bool = False) -> np.ndarray:
    """Return pages as the file has them, from pages as they are seen. `back` is the other way."""
    if turn.startswith("interleaved"):
        for axis, factor in zip((-2, -1), map(int, turn.split()[1:]), strict=True):
            order = np.argsort(np.arange(pages.shape[axis]) % factor, kind="stable")
            pages = pages.take(np.argsort(order) if back else order, axis)
    if turn == "transposed":
        return pages.swapaxes(-1, -2)
    return pages[..., ::-1, :] if turn == "flipped" else pages


@dataclass(eq=False)
class Layout:
    """The spans of one stack, which are added page by page and then read."""

    file: RandomFile
    page_shape: tuple[int, int]
    dtype: np.dtype
    turn: str = ""
    """`flipped` if the last row comes first, and `transposed` if the file runs down the columns.
    `interleaved R C` if it has every Rth row and every Cth column together, as DNG allows."""
    sparse: bool = False
    """Whether some samples are in no span. They count as 0."""
    negative_zeros: bool = False
    """Whether a scan met the floating-point −0, which no sample gives back."""
    pages: int = 0
    forms: dict[Form | Decoder, int] = field(default_factory=dict)
    _records: bytearray = field(default_factory=bytearray)
    _decoded: tuple[int, np.ndarray] | None = None

    def add(self, at: int, form: Form | Decoder, page: int, top: int = 0, left: int = 0) -> None:
        """Note a span. `page` never falls from one span to the next."""
        if isinstance(form, Form):
            self.file.require(at, form.size)
        self.pages = max(self.pages, page + form.pages)
        number = self.forms.setdefault(form, len(self.forms))
        check_limit(self.pages, MAX_PAGES, "pages")
        check_limit(len(self.forms), MAX_FORMS, "forms of strip or tile")
        check_limit(len(self._records) // SPAN.itemsize, MAX_SPANS, "scattered strips or tiles")
        self._records += _RECORD.pack(at, 0, number, page, top, left)

    def add_blank(self, pages: int) -> None:
        """Note that the stack has this many pages so far, and that spans do not fill them."""
        check_limit(pages, MAX_PAGES, "pages")
        self.pages, self.sparse = max(self.pages, pages), True

    def add_run(self, at: int, form: Form, count: int) -> None:
        """Note `count` spans of whole pages that follow one another."""
        check_limit(self.pages + count * form.pages, MAX_PAGES, "pages")
        self.file.require(at, count * form.size)
        for number in range(count):
            self.add(at + number * form.size, form, self.pages)

    @cached_property
    def spans(self) -> np.ndarray:
        """Return all spans, as `SPAN` records. None can be added after this."""
        return np.frombuffer(self._records, SPAN)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return `[stop − start, height, width]`, in the file's type of number."""
        shape = self.page_shape[::-1] if self.turn == "transposed" else self.page_shape
        out = (np.zeros if self.sparse else np.empty)((stop - start, *shape), self.dtype)
        pages, forms = self.spans["page"], self._forms
        begun = bisect.bisect_right(pages, start)
        first = begun and bisect.bisect_left(pages, pages[begun - 1])
        for at, _, number, page, top, left in records(
            self.spans[first : bisect.bisect_left(pages, stop)]
        ):
            form = forms[number]
            low, high = max(start, page), min(stop, page + form.pages)
            if low >= high:
                continue
            target = out[low - start : high - start]
            if not isinstance(form, Form):
                target[:] = self._decode(form, at)[low - page : high - page]
                continue
            target = target[:, top : top + form.rows, left : left + form.columns]
            if form.is_bare and target.flags.c_contiguous and not form.echo:
                self.file.read_into(at, target)
                continue
            samples = form.unpack(self.file.array(at, form.size), low - page, high - page)
            if form.echo and not np.array_equal(samples, target):
                raise colour_picture("3 channels")
            target[:] = samples
        return turned(out, self.turn, back=True)

    def scan(self) -> Iterator[np.ndarray]:
        """Yield all samples, in pieces of any shape. Each is valid until the next is asked for."""
        if any(isinstance(form, Form) and form.echo for form in self.forms):
            yield from (self.read(page, page + 1) for page in range(self.pages))
            return
        if self.sparse:
            yield np.zeros(1, self.dtype)
        buffer = np.empty(_SCAN_BYTES, np.uint8)
        for at, _, number, *_ in records(self.spans):
            form = self._forms[number]
            if not isinstance(form, Form):
                yield self._decode(form, at)
            elif form.is_bare:
                for start in range(0, form.size, _SCAN_BYTES):
                    piece = buffer[: form.size - start]
                    self.file.read_into(at + start, piece)
                    yield piece.view(self.dtype)
            else:
                yield form.unpack(self.file.array(at, form.size))

    @property
    def shape(self) -> tuple[int, ...]:
        """Return (pages, height, width), or (height, width) for a single page."""
        return self.page_shape if self.pages == 1 else (self.pages, *self.page_shape)

    @property
    def is_plain(self) -> bool:
        """Tell whether no page is compressed."""
        return all(isinstance(form, Form) for form in self.forms)

    @property
    def samples(self) -> int:
        """Return how many samples all pages have."""
        return self.pages * math.prod(self.page_shape)

    @cached_property
    def _forms(self) -> list[Form | Decoder]:
        return list(self.forms)

    def _decode(self, decoder: Decoder, at: int) -> np.ndarray:
        """The last result is kept, so that a single picture is decompressed only once."""
        last = self._decoded
        if last is None or last[0] != at:
            self._decoded = last = at, decoder.decode(at)
        return last[1]


def records(table: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Yield the rows of a table as Python's numbers, without making them all at once."""
    for start in range(0, len(table), 4096):
        yield from table[start : start + 4096].tolist()
