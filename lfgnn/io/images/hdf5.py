"""The uncompressed image datasets of an HDF5 file. h5py finds them, and plain reads do the rest."""

import importlib.util
import itertools
import json
import math
import operator
import re
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.formats import Header, NotRawError
from lfgnn.io.frame import WORDS
from lfgnn.io.jsontext import as_numbers
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout
from lfgnn.io.kept.record import expect
from lfgnn.io.kept.survey import Found, Survey
from lfgnn.io.limits import MAX_STACKS
from lfgnn.io.stack import Axis

_LISTER = Path(__file__).parents[1] / "dialects" / "hdf5_listing.py"
_SHORTEST_SIDE = 16
"""An array with a shorter side is taken for a table."""
_BAND_BYTES = 1 << 25
_LETTERS = {"time": "T", "frame": "T", "plane": "Z", "channel": "C", "row": "Y", "column": "X"}
_LETTERS |= {letter.lower(): letter for letter in "TZCYX"}


@dataclass(frozen=True)
class _Dataset:
    """An entry of `hdf5_listing.listing`. A contiguous dataset counts as one chunk."""

    name: str
    shape: list[int]
    dtype: str
    problem: str = ""
    chunk: list[int] | None = None
    chunks: list[list[int]] | None = None
    labels: list[str] | None = None
    voxel: list[float] | None = None

    @cached_property
    def letters(self) -> str:
        """Return the axes' letters, if they are named with Y just before X."""
        letters = "".join(_LETTERS.get(label.lower(), "Q") for label in self.labels or ())
        return letters if "YX" in letters and len(letters) == len(self.shape) else ""

    @cached_property
    def down(self) -> int:
        """Return which axis runs down a page. The next runs across it."""
        shape, chunk = self.shape, self.chunk or self.shape
        usual = down = len(shape) - 2
        if self.letters:
            down = self.letters.index("YX")
        elif usual and min(shape[-3:-1]) >= max(_SHORTEST_SIDE, shape[-1] + 1):
            # Channels or frames come last if that makes pages far nearer to square.
            is_thin = _aspect(*shape[-2:]) > 4 * _aspect(*shape[-3:-1])
            down -= is_thin or shape[-1] < _SHORTEST_SIDE
        # A span holds successive pages, with no room for spare ones in a chunk at the edge.
        is_run = chunk[down + 3 :] == shape[down + 3 :]
        return down if down < usual and is_run and not shape[down + 2] % chunk[down + 2] else usual

    @property
    def page_shape(self) -> tuple[int, int]:
        """Return a page's height and width."""
        return self.shape[self.down], self.shape[self.down + 1]

    @property
    def is_image(self) -> bool:
        """Tell whether it may hold frames."""
        if min(self.shape) < 1 or np.dtype(self.dtype).name not in WORDS:
            return False
        if min(self.page_shape) >= _SHORTEST_SIDE:
            return True
        # Chunks that cut the last axis unevenly leave only thin pages.
        return len(self.shape) > 2 and min(self.shape[-3:-1]) >= _SHORTEST_SIDE

    @property
    def refusal(self) -> str:
        """Say why its samples cannot be coded, if so."""
        chunk = self.chunk or self.shape
        area = math.prod(map(min, chunk[self.down :][:2], self.page_shape))
        tiles = len({tuple(row[1 + self.down :][:2]) for row in self.chunks or ()})
        is_empty = 4 * tiles * area < math.prod(self.page_shape)
        return self.problem or "is empty, or nearly so" * is_empty


def survey(file: RandomFile, lossy: bool, path: Path) -> Survey:
    """Return the image datasets of the file at `path`, the largest stack first."""
    return survey_of(file, lossy, _listing(path))


def survey_of(file: RandomFile, lossy: bool, listing: list[dict[str, Any]]) -> Survey:
    """Datasets of one shape and type make a stack if their names differ only in numbers."""
    datasets = [each for entry in listing if (each := _Dataset(**entry)).is_image]
    refused = [f"{each.name} {each.refusal}" for each in datasets if each.refusal]
    series = defaultdict(list)
    for each in sorted(datasets, key=lambda each: re.sub(r"\d+", _padded, each.name)):
        if not each.refusal:
            series[re.sub(r"\d+", "", each.name), each.dtype, each.down, *each.shape].append(each)
    if not series:
        why = f"its dataset {refused[0]}" if refused else "it has no dataset of images"
        raise NotRawError(f"is HDF5, and {why}; lfgnn codes uncompressed image datasets")
    groups = sorted(series.values(), key=_rank)
    # Masks and tables can pass for images, so loss is kept to the frames.
    taken = groups[: 1 if lossy else MAX_STACKS]
    size = sum(len(each.chunks or ()) * _chunk_bytes(each) for group in taken for each in group)
    expect(size <= file.size, "its chunks overlap")
    found = [_found(file, group) for group in taken]
    remarks = _remarks(taken[0], found[0])
    if refused:
        kept = f"{len(refused):,} of its datasets are kept as bytes, not as frames"
        remarks.append(f"{kept}: {refused[0]}")
    if left := groups[len(taken) :]:
        remarks.append(f"its other datasets, such as {left[0][0].name}, are kept as bytes")
    return replace(Survey.of_spans(found), remarks=remarks)


def _listing(path: Path) -> list[dict[str, Any]]:
    if not importlib.util.find_spec("h5py"):
        raise NotRawError("is HDF5, which needs h5py: pip install 'lfgnn[hdf5]'")
    done = subprocess.run([sys.executable, "-P", _LISTER, path], capture_output=True, check=False)
    if done.returncode:
        *_, last = ["", *done.stderr.decode(errors="replace").splitlines()]
        cause = last.partition(": ")[2] if done.returncode == 1 else "the library crashed or looped"
        raise InputError(f"cannot be read as HDF5; it may be cut off, damaged or open ({cause})")
    listing: list[dict[str, Any]] = json.loads(done.stdout)
    return listing


def _aspect(height: int, width: int) -> float:
    return max(height, width) / min(height, width)


def _padded(number: re.Match[str]) -> str:
    return number[0].zfill(20)


def _rank(group: list[_Dataset]) -> tuple[bool, int]:
    """A camera's own words come before wider ones, which are more often results."""
    return np.dtype(group[0].dtype).itemsize > 2, -len(group) * math.prod(group[0].shape)


def _chunk_bytes(dataset: _Dataset) -> int:
    return math.prod(dataset.chunk or ()) * np.dtype(dataset.dtype).itemsize


def _found(file: RandomFile, group: list[_Dataset]) -> Found:
    first = group[0]
    expect(min(min(each.chunk or [0]) for each in group) > 0, "its chunks have no size")
    Header("hdf5", first.page_shape, 8)
    layout = Layout(file, first.page_shape, np.dtype(first.dtype).newbyteorder("="))
    covered = sum(_add(layout, dataset) for dataset in group)
    expect(layout.samples <= 16 * covered, "most of its samples are absent")
    layout.sparse = covered < layout.samples
    is_whole = layout.samples == len(group) * math.prod(first.shape)
    return Found.plain("hdf5", layout, _axes(first, len(group)) if is_whole else ())


def _add(layout: Layout, dataset: _Dataset) -> int:
    """Add the pages of which something was written. Return how many samples their spans hold."""
    shape, chunk, down = dataset.shape, dataset.chunk or dataset.shape, dataset.down
    (height, width), (rows, columns) = dataset.page_shape, chunk[down : down + 2]
    planes = math.prod(chunk[down + 2 :])
    row_bytes = columns * planes * layout.dtype.itemsize
    band = max(_BAND_BYTES // row_bytes, 1) if planes > 1 else rows
    # These are the chunks that lie side by side on the same pages.
    sheets = defaultdict[tuple[Any, ...], list[tuple[int, ...]]](list)
    chunks = dataset.chunks or []
    expect(len({tuple(corner) for _, *corner in chunks}) == len(chunks), "a chunk stands twice")
    for at, *corner in chunks:
        expect(not any(map(operator.mod, corner, chunk)), "a chunk is out of place")
        if all(0 <= start < size for start, size in zip(corner, shape, strict=True)):
            sheets[tuple(corner[:down]), *corner[down + 2 :]].append((at, *corner[down:][:2]))
    slices = [
        (tuple(start + step for start, step in zip(key[0], steps, strict=True)), key, number)
        for key in sheets
        for number, steps in enumerate(itertools.product(*map(range, chunk[:down])))
    ]
    covered = 0
    for index, key, number in sorted(slices):
        if any(at >= size for at, size in zip(index, shape, strict=False)):
            continue
        page = layout.pages
        for at, top, left in sheets[key]:
            for row in range(0, min(rows, height - top), band):
                size = min(band, rows - row, height - top - row), min(columns, width - left)
                form = _form(*size, dataset.dtype, planes, columns)
                layout.add(at + (number * rows + row) * row_bytes, form, page, top + row, left)
                covered += planes * math.prod(size)
    return covered


@lru_cache(64)
def _form(rows: int, columns: int, word: str, planes: int, stored_columns: int) -> Form:
    tile = (rows, stored_columns) if stored_columns > columns else ()
    return Form(rows, columns, word, planes=(planes,) * (planes > 1), tile=tile)


def _axes(dataset: _Dataset, count: int) -> tuple[Axis, ...]:
    """Return the axes in the order of the pages, if the dataset has several or names them."""
    down, letters = dataset.down, dataset.letters
    voxel = as_numbers(dataset.voxel, 3) or ()
    is_named = letters[down : down + 2] == "YX"
    if not is_named and (letters or down < len(dataset.shape) - 2):
        voxel = ()
    letters = letters if is_named else ("Q" * down + "YX").ljust(len(dataset.shape), "Q")
    scales = {name: (step, "µm") for name, step in zip("ZYX", voxel, strict=False) if step > 0}
    axes = [Axis(a, n, *scales.get(a, ())) for a, n in zip(letters, dataset.shape, strict=True)]
    others = [a for a in (Axis("I", count), *axes[:down], *axes[down + 2 :]) if a.size > 1]
    return (*others, *axes[down : down + 2]) if is_named or scales or others[1:] else ()


def _remarks(group: list[_Dataset], found: Found) -> list[str]:
    first, remarks = group[0], []
    if not first.letters and first.down < len(first.shape) - 2:
        remarks.append(
            f"its dataset {first.name} names no axes; by its shape, {tuple(first.shape)}, "
            "the pages are taken to run along the last one"
        )
    if found.layout.samples < len(group) * math.prod(first.shape):
        remarks.append(f"the pages of {first.name} that were never written are left out")
    if found.layout.sparse:
        remarks.append(f"some chunks of {first.name} were never written, and count as zeros")
    return remarks
