"""Kept bytes of the kind `spans`: all of a file that its spans of samples do not give."""

import functools
import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any, BinaryIO, cast

import numpy as np

from lfgnn.io.kept.access import CHUNK, RandomFile, joined
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import SPAN, TURN, Layout, records
from lfgnn.io.kept.record import Record, differences, expect, head, offset_of
from lfgnn.io.kept.supply import Supply, source_values
from lfgnn.io.limits import MAX_FORMS, MAX_SPANS, check_limit
from lfgnn.io.stack import Stack

Edit = tuple[int, str, int]
"""A change for when the samples have changed: its place, bytes in hex, and their repeats."""
HOLE = 0xFFFF
"""The `stack` of a span that is left blank. Its `top` and `left` hold its size."""
_NO_HOLES = np.empty((0, 2), np.int64)


def keep(
    file: RandomFile,
    stacks: Sequence[tuple[Layout, int]],
    edits: Sequence[Edit] = (),
    holes: np.ndarray = _NO_HOLES,
    appendix: bytes = b"",
    **notes: Any,
) -> BinaryIO:
    """Return the kept bytes of `file`, which are read from it when they are asked for.

    `stacks` are layouts with their offsets. `holes` `[count, 2]` are the starts and ends of
    compressed samples, and `appendix` and `notes` say how to fill them.
    """
    forms = [[f if isinstance(f, Form) else None for f in layout.forms] for layout, _ in stacks]
    spans = _in_file_order([layout for layout, _ in stacks], forms, holes)
    check_limit(len(spans), MAX_SPANS, "scattered strips or tiles")
    described = [
        {"shape": [layout.pages, *layout.page_shape], "forms": [f and f.to_notes() for f in own]}
        | {key: value for key, value in (("offset", offset), ("turn", layout.turn)) if value}
        for (layout, offset), own in zip(stacks, forms, strict=True)
    ]
    notes |= {"size": file.size, "spans": len(spans), "appendix": len(appendix)}
    front = [head("spans", stacks=described, edits=edits, **notes), b"", appendix]
    rests = _each(spans, forms, "rest_size")
    taken = np.cumsum(_sizes(spans, forms) - rests)
    # A part of the body is the bytes before a span, then its padding. The last has no span.
    ends = np.append(spans["at"] + rests, file.size)
    ends[1:] -= taken
    del rests, taken
    fronts = np.cumsum([len(front[0]), spans.nbytes, len(appendix)])
    ends = np.concatenate([fronts, ends + fronts[-1]])

    @functools.lru_cache(1)
    def padding(at: int, form: Form) -> bytes:
        return form.rest(file.array(at, form.size))

    def fetch(part: int, skip: int, size: int) -> bytes:
        if part == 1:  # The table, from the row before the first that is asked for.
            first = max(skip // SPAN.itemsize - 1, 0)
            steps = differences(spans[first : (skip + size) // SPAN.itemsize + 1])
            return steps[skip - first * SPAN.itemsize :][:size].tobytes()
        if part < len(front):
            return front[part][skip : skip + size]
        at, form = file.size, None
        if part - len(front) < len(spans):
            at, stack, number, *_ = spans[part - len(front)].tolist()
            form = None if stack == HOLE else forms[stack][number]
        gap = int(ends[part] - ends[part - 1]) - (form.rest_size if form else 0)
        before = file.read(at - gap + skip, min(size, gap - skip)) if skip < gap else b""
        if form and skip + size > gap:
            return before + padding(at, form)[max(skip - gap, 0) : skip + size - gap]
        return before

    return joined(ends, fetch)


def _in_file_order(
    layouts: list[Layout], forms: list[list[Form | None]], holes: np.ndarray
) -> np.ndarray:
    """Where spans share bytes, the first stands for them all and the others are left out."""
    tables = []
    for stack, (layout, own) in enumerate(zip(layouts, forms, strict=True)):
        table = layout.spans
        table["stack"] = stack
        plain = np.array([form is not None for form in own])
        tables.append(table if plain.all() else table[plain[table["form"]]])
    if len(holes):
        blank, sizes = np.zeros(len(holes), SPAN), holes[:, 1] - holes[:, 0]
        blank["at"], blank["stack"] = holes[:, 0], HOLE
        blank["top"], blank["left"] = sizes >> 32, sizes & 0xFFFF_FFFF
        tables.append(blank)
    spans = np.concatenate(tables) if len(tables) > 1 else tables[0]
    if (spans["at"][1:] < spans["at"][:-1]).any():
        spans = spans[np.argsort(spans["at"], kind="stable")]
    reach = np.maximum.accumulate(spans["at"] + _sizes(spans, forms))
    shared = spans["at"][1:] < reach[:-1]
    return spans[np.append(True, ~shared)] if shared.any() else spans


def _each(spans: np.ndarray, forms: list[list[Form | None]], name: str) -> np.ndarray:
    """Return this property of each span's form, and 0 for a hole: int64."""
    values = np.zeros(len(spans), np.int64)
    for stack, own in enumerate(forms):
        chosen = spans["stack"] == stack
        known = np.array([getattr(form, name, 0) for form in own], np.int64)
        values[chosen] = known[spans["form"][chosen]]
    return values


def _sizes(spans: np.ndarray, forms: list[list[Form | None]]) -> np.ndarray:
    sizes, blank = _each(spans, forms, "size"), spans["stack"] == HOLE
    sizes[blank] = spans["top"][blank].astype(np.int64) << 32 | spans["left"][blank]
    return sizes


def front_of(kept: RandomFile) -> bytes:
    """Return the notes and the table of a record, which say where in its file the samples lie."""
    record = Record.open(kept)
    return kept.read(0, record.at + record.notes.get("spans", 0) * SPAN.itemsize)


def layouts_of(record: Record, file: RandomFile) -> list[Layout]:
    """Return the layouts in `file` that the front of its record describes."""
    table, layouts = _table(record), []
    for number, (own, forms) in enumerate(zip(record.notes["stacks"], _forms(record), strict=True)):
        pages, height, width = own["shape"]
        spans = table[table["stack"] == number]
        expect(forms and all(forms) and all(type(n) is int for n in own["shape"]), "it is invalid")
        layout = Layout(file, (height, width), cast(Form, forms[0]).dtype)
        layout.add_blank(pages)
        areas = np.array([form.pages * form.rows * form.columns for form in filter(None, forms)])
        layout.sparse = bool(areas[spans["form"]].sum() < layout.samples)
        for at, _, form, *corner in records(spans[np.argsort(spans["page"], kind="stable")]):
            layout.add(at, cast(Form, forms[form]), *corner)
        expect(layout.samples <= 16 * file.size, "it has more samples than its file")
        layouts.append(layout)
    return layouts


def without_samples(record: Record) -> RandomFile:
    """Return the record's file with zeros in its spans, so that its metadata can be read."""
    spans, forms = _table(record), _forms(record)
    record.skip(record.notes.get("appendix", 0))
    sizes = _sizes(spans, forms)
    # The even parts are the bytes between the spans, and the odd ones the spans.
    ends = np.append(np.column_stack([spans["at"], spans["at"] + sizes]), record.notes["size"])
    expect((np.diff(ends, prepend=0) >= 0).all(), "its spans overlap")
    taken = np.append(0, np.cumsum(sizes - _each(spans, forms, "rest_size")))

    def fetch(part: int, skip: int, size: int) -> bytes:
        if part % 2:
            return bytes(size)
        start = int(ends[part - 1] - taken[part // 2]) if part else 0
        return record.file.read(record.at + start + skip, size)

    return RandomFile(joined(ends, fetch))


def _table(record: Record) -> np.ndarray:
    return record.table(SPAN, record.notes.get("spans", 0), MAX_SPANS)


def _forms(record: Record) -> list[list[Form | None]]:
    described = record.notes["stacks"]
    expect(all(len(own["forms"]) <= MAX_FORMS for own in described), "it has too many forms")
    return [[Form.from_notes(f) if f else None for f in own["forms"]] for own in described]


class Plan:
    """Kept bytes that have been checked against the stacks, ready to be written out.

    They make a file of at most their own size, plus 96 bytes a sample, plus the holes.
    """

    def __init__(self, record: Record, stacks: Sequence[Stack]) -> None:
        self._record, self._stacks, described = record, stacks, record.notes["stacks"]
        shapes = [[stack.pages, *stack.page_shape] for stack in stacks]
        expect([own["shape"] for own in described] == shapes, "it is for pages of another size")
        self.offsets = [offset_of(own) for own in described]
        self.turns = [own.get("turn", "") for own in described]
        self._forms = _forms(record)
        most = min(MAX_SPANS, 4 * sum(map(math.prod, shapes)) + 64)
        self._spans = spans = record.table(SPAN, record.notes.get("spans", 0), most)
        self.appendix_at = record.skip(record.notes.get("appendix", 0))
        self.size = record.notes["size"]
        blank = spans["stack"] == HOLE
        expect((blank | (spans["stack"] < len(stacks))).all(), "a span is of no stack")
        expect((spans["top"][blank] < 1 << 28).all(), "a hole is too large")
        for stack in range(len(stacks)):
            self._check_inside(stack)
        expect(type(self.size) is int and 0 <= self.size < 1 << 60, "its size is invalid")
        starts = spans["at"]
        expect(((starts >= 0) & (starts <= self.size)).all(), "its spans overlap the file's end")
        ends = _sizes(spans, self._forms)
        filled = int(ends.sum())
        ends += starts
        expect(
            (starts[1:] >= ends[:-1]).all() and ends.max(initial=0) <= self.size,
            "its spans overlap",
        )
        self.holes = np.column_stack([starts[blank], ends[blank]])
        del ends
        body = self.size - filled + _each(spans, self._forms, "rest_size").sum()
        expect(body == record.left, "its length does not fit its spans")

    def _check_inside(self, number: int) -> None:
        stack, own, spans = self._stacks[number], self._forms[number], self._of_stack(number)
        expect(TURN.fullmatch(self.turns[number]), "a turn is unknown")
        expect((spans["form"] < len(own)).all(), "a span has no form")
        height, width = stack.page_shape[:: -1 if self.turns[number] == "transposed" else 1]
        samples = np.bincount(spans["form"], minlength=len(own)).astype(float)
        for start, length, end in (
            ("page", "pages", stack.pages),
            ("top", "rows", height),
            ("left", "columns", width),
        ):
            lengths = np.array([getattr(form, length, end + 1) for form in own], np.int64)
            expect((spans[start] <= (end - lengths)[spans["form"]]).all(), "a span is off its page")
            samples *= lengths
        expect(samples.sum() <= 3.001 * stack.pages * height * width, "it repeats its samples")

    def _of_stack(self, number: int) -> np.ndarray:
        chosen = self._spans["stack"] == number
        return self._spans if chosen.all() else self._spans[chosen]

    def write(self, out: BinaryIO, changed: bool) -> None:
        """Write the file from its first byte to its last, with zeros in the holes."""
        edits = self._record.notes.get("edits", ()) if changed else ()
        writer = _Editing(out, edits, self.size) if edits else out
        record, end = self._record, 0
        with ExitStack() as cleanup:
            supplies = [
                cleanup.enter_context(closing(self._supply(n))) for n in range(len(self._stacks))
            ]
            for at, stack, number, page, top, left in records(self._spans):
                self._copy(at - end, writer)
                if stack == HOLE:
                    end = at + (top << 32 | left)
                    for start in range(at, end, CHUNK):
                        writer.write(bytes(min(CHUNK, end - start)))
                    continue
                form = self._forms[stack][number]
                assert form
                samples = supplies[stack].take(page, form.pages, top, form.rows)
                samples = samples[..., left : left + form.columns]
                offset = self.offsets[stack]
                values = source_values(samples, form.dtype, offset, form.highest(changed))
                rest = record.take(form.rest_size) if form.rest_size else b""
                writer.write(form.pack(values, rest).data)
                end = at + form.size
        self._copy(self.size - end, writer)

    def _supply(self, stack: int) -> Supply:
        spans = self._of_stack(stack)
        counts = _each(spans, self._forms, "pages")
        return Supply(self._stacks[stack], spans["page"], counts, self.turns[stack])

    def _copy(self, size: int, writer: "BinaryIO | _Editing") -> None:
        for chunk in self._record.file.chunks(self._record.skip(size), size):
            writer.write(chunk)


class _Editing:
    """Passes bytes on to `out`, with the edits made."""

    def __init__(self, out: BinaryIO, edits: Sequence[Edit], size: int) -> None:
        self._out, self._at = out, 0
        self._edits: list[tuple[int, bytes]] = []
        """The edits still to make are listed last first."""
        total = 0
        for at, text, repeats in sorted(edits, reverse=True):
            total += len(text) // 2 * repeats
            expect(repeats >= 0 and total <= 1 << 26 and 0 <= at <= size, "an edit does not fit")
            self._edits.append((at, bytes.fromhex(text) * repeats))

    def write(self, data: bytes | memoryview) -> None:
        start, self._at = self._at, self._at + len(data)
        if not self._edits or self._edits[-1][0] >= self._at:
            self._out.write(data)
            return
        edited, unfinished = bytearray(data), (self._at, b"")
        while self._edits and self._edits[-1][0] < self._at:
            at, new = self._edits.pop()
            fits = new[: self._at - at]
            edited[at - start : at - start + len(fits)] = fits
            unfinished = (self._at, new[len(fits) :] or unfinished[1])
        if unfinished[1]:
            self._edits.append(unfinished)
        self._out.write(edited)
