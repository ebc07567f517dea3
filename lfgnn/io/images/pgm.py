"""Mosaics stored in Netpbm's formats: one or more grey maps, or pixel maps with R = G = B."""

import io
import re
from typing import BinaryIO

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.formats import Header
from lfgnn.io.images.pictures import one_picture, only_page
from lfgnn.io.kept.access import RandomFile, cut_off
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout
from lfgnn.io.kept.record import Record, expect, head
from lfgnn.io.kept.survey import Found, Kept, Survey
from lfgnn.io.limits import MAX_STACKS, check_limit
from lfgnn.io.stack import Stack

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_HEADER = re.compile(rb"\s*+P([256])" + (_GAP + rb"(\d{1,10})") * 3 + rb"(?:#[^\r\n]*+)?\s")
_START = re.compile(rb"\s*+P[56]\s")
_LONGEST_HEADER = 1 << 20


def survey(file: RandomFile, lossy: bool = False) -> Survey:
    """Return every picture in the file. Those of one size and type make a stack."""
    layouts: dict[tuple[int, int, str, int], Layout] = {}
    at = 0
    while at == 0 or _START.match(file.peek(at, 16)):
        is_text, form, at = _picture(file, at)
        if is_text:
            return _text_survey(file, form, at, lossy)
        kind = form.rows, form.columns, form.word, form.copies
        layout = layouts.setdefault(kind, Layout(file, (form.rows, form.columns), form.dtype))
        check_limit(len(layouts), MAX_STACKS, "sizes of picture")
        layout.add(at, form, layout.pages)
        at += form.size
    found = [
        Found(Header("pgm", layout.shape, 8 * layout.dtype.itemsize), layout, coloured=kind[3] > 1)
        for kind, layout in layouts.items()
    ]
    return Survey.of_spans(sorted(found, key=lambda each: -each.layout.samples))


def _picture(file: RandomFile, at: int) -> tuple[bool, Form, int]:
    """Return whether the picture at `at` is in digits, its form, and where its samples start."""
    header = _HEADER.match(file.peek(at, 256)) or _HEADER.match(file.peek(at, _LONGEST_HEADER))
    if not header:
        raise cut_off("a picture's header is not whole")
    kind, width, height, ceiling = map(int, header.groups())
    if not 1 <= ceiling <= 65535:
        raise InputError(f"is damaged: its highest value is {ceiling}, which must be 1 to 65535")
    Header("pgm", (height, width), 8)
    word = "|u1" if ceiling < 256 else ">u2"
    form = Form(height, width, word, copies=3 if kind == 6 else 1, ceiling=ceiling)
    return kind == 2, form, at + header.end()


def _text_survey(file: RandomFile, form: Form, at: int, lossy: bool) -> Survey:
    count = form.rows * form.columns
    file.require(at, 2 * count - 1)

    def samples() -> np.ndarray:
        words = re.sub(rb"#[^\r\n]*", b"", file.read(at, file.size - at)).split()
        if len(words) < count:
            raise cut_off("some of its samples are absent")
        if len(words) > count:
            raise InputError(f"has more than the {count:,} samples that its header names")
        return np.array([int(word) for word in words], form.dtype).reshape(1, form.rows, -1)

    found = [one_picture(file, Header("pgm", (form.rows, form.columns), form.bits), samples)]
    if not lossy:
        return Survey.stored(found)
    kept = head("pgm", ceiling=form.ceiling) + file.read(0, at)
    return Survey(found, lambda _: Kept(io.BytesIO(kept), exact=False), exact=False)


def write(record: Record, stacks: list[Stack], out: BinaryIO, changed: bool) -> None:
    """Write a grey map in digits, after its old header."""
    expect(record.notes["kind"] == "pgm", "it is of another format")
    samples = only_page(stacks).clip(max=record.notes["ceiling"])
    out.writelines(record.file.chunks(record.at, record.left))
    for row in samples:
        for start in range(0, len(row), 11):  # A line has at most 70 characters.
            out.write(" ".join(map(str, row[start : start + 11].tolist())).encode() + b"\n")
