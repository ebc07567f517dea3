"""The loop over a chunk's planes. It is the same code for writing and for reading."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import LANES, inlined, work_space
from lfgnn.codec.core.network import Network
from lfgnn.codec.core.program.corrector import Corrector, is_active
from lfgnn.codec.core.rangecoder import CODER, Channel
from lfgnn.codec.lifting.state import Record
from lfgnn.codec.sectors.correction import CODED_INDEX, CODED_KIND, MISS, SHIFT
from lfgnn.codec.sectors.filters import (
    LEVEL,
    RECIPE,
    Filters,
    code_recipe,
    follow_recipe,
    magnitude_at,
    new_filters,
)
from lfgnn.codec.sectors.numbers import Alphabets, alphabets, code_index
from lfgnn.codec.sectors.prediction import (
    INPUTS,
    Filter,
    Model,
    Row,
    along_row,
    heard_planes,
    predict_sites,
)
from lfgnn.codec.sectors.stack import (
    FIRST_MAGNITUDES,
    GUIDES,
    LARGEST_MAGNITUDE,
    MARGIN,
    RUNNING,
    STEP,
    STEP_BITS,
    Stack,
    limited,
)
from lfgnn.codec.sectors.trellis import Search, dequantise, new_search, next_state, quantise_row
from lfgnn.support.jit import bare_kernel
from lfgnn.support.simd import bit_length

INDEX, KIND = INPUTS // 2, INPUTS // 2 + 1
"""The columns that follow the network's inputs in a site's record."""
NO_RECORDS = np.zeros((0, 0, KIND + 1), np.int32)
_NO_AIMS = np.zeros((0, 0), np.int64)


class _Work(NamedTuple):
    """What the loop needs besides the stack."""

    model: Model
    alphabets: Alphabets
    search: Search
    row: Row
    indices: np.ndarray


class PlaneCoder:
    """Codes the planes of one chunk into its stack, in order."""

    def __init__(
        self, stack: Stack, network: Network, corrector: Corrector, ranks: int, channel: Channel
    ) -> None:
        """`ranks` is how many a lossless chunk has, or 0 for a lossy one."""
        columns = stack.present.shape[2]
        self.stack, self.channel, self.filters = stack, channel, new_filters(stack, ranks > 0)
        self._work = _Work(
            Model(network, work_space(network.spans[-1, 1] * LANES), corrector, ranks),
            alphabets(ranks > 0),
            new_search(columns),
            Row(*np.full((4, columns + LANES), -1, np.int32)),
            np.zeros(columns, np.int64),
        )

    def read(self) -> None:
        """Read all planes. Any bytes are safe."""
        recipes = np.zeros((len(self.stack.present), RECIPE), np.int64)
        self._code(0, recipes, _NO_AIMS, NO_RECORDS)

    def write(self, plane: int, recipe: np.ndarray, aims: np.ndarray, records: np.ndarray) -> None:
        """Write the next plane, whose true values less the trend are `aims [rows, columns]`.

        `records`, int32 `[rows, columns, KIND + 1]`, is filled with what the network saw.
        """
        self._code(plane, recipe[None], aims.astype(np.int64), records)

    def _code(self, first: int, recipes: np.ndarray, aims: np.ndarray, records: np.ndarray) -> None:
        state = self.channel.coder.view(np.int64), self.channel.data, self.stack, self.filters
        _code_planes(*state, self._work, first, recipes, aims, records)


@inlined
def _code_rank(
    coder: Record, data: np.ndarray, work: _Work, column: int, mean: int, true: int
) -> tuple[int, int, int]:
    """A lossless value, its index and its kind. Indices count towards the side of `mean`."""
    nearest = (mean + STEP // 2) >> STEP_BITS
    lean, scale = mean - STEP * nearest, work.row.scales[column]
    side, kind = 1 if lean >= 0 else -1, (abs(lean) + STEP // 16) // (STEP // 8)
    row = work.alphabets.rows[kind, work.row.shapes[column], scale]
    index = side * ((true >> STEP_BITS) - nearest)
    index = code_index(coder, data, row, work.alphabets.shifts[scale], index)
    return STEP * min(max(nearest + side * index, 0), work.model.ranks - 1), index, kind


@inlined
def _code_row(
    coder: Record,
    data: np.ndarray,
    stack: Stack,
    work: _Work,
    plane: int,
    own: Filter,
    y: int,
    state: int,
    aims: np.ndarray,
    records: np.ndarray,
) -> int:
    """Code a predicted row, and give the trellis's state after it."""
    trends, rests = stack.trend[MARGIN + y, MARGIN:], stack.rest[MARGIN + y, MARGIN:]
    values = stack.values[GUIDES + plane, MARGIN + y, MARGIN:]
    magnitudes = stack.magnitudes[FIRST_MAGNITUDES + plane, MARGIN + y, MARGIN:]
    present, left, further_left = stack.present[plane, y], 0, 0
    corrects = is_active(work.model.corrector)
    for x in range(len(present)):
        mean = limited(trends[x] + work.row.rests[x] + along_row(own.taps, left, further_left))
        if work.model.ranks:
            mean = min(max(mean, 0), STEP * (work.model.ranks - 1))
        value = (mean + STEP // 2) & -STEP if work.model.ranks and present[x] else mean
        if present[x] and own.magnitude:
            if work.model.ranks:
                true = trends[x] + aims[y, x] if coder.writing else 0
                value, index, kind = _code_rank(coder, data, work, x, mean, true)
            else:
                scale, kind = work.row.scales[x], state & 1
                row = work.alphabets.rows[kind, work.row.shapes[x], scale]
                index = code_index(coder, data, row, work.alphabets.shifts[scale], work.indices[x])
                value, state = limited(mean + dequantise(state, index)), next_state(state, index)
            magnitudes[x] = min(abs(value - mean), LARGEST_MAGNITUDE)
            if len(records):
                records[y, x, INDEX], records[y, x, KIND] = index, kind
            if corrects:
                stack.errors[plane, MARGIN + y, MARGIN + x] = value - mean
                if work.row.notes[x] >= 0:
                    note = work.model.corrector.notes[work.row.notes[x]]
                    note[MISS] = trends[x] + aims[y, x] - mean + note[SHIFT]
                    note[CODED_INDEX], note[CODED_KIND] = index, kind
        left, further_left = value - trends[x], left
        values[x], rests[x] = value, left
    return state


@inlined
def _fill(picture: np.ndarray, value: int) -> None:
    for y in range(picture.shape[0]):
        for x in range(picture.shape[1]):
            picture[y, x] = value


@inlined
def _repeat_edges(picture: np.ndarray, rows: int, columns: int) -> None:
    for y in range(MARGIN, MARGIN + rows):
        for x in range(MARGIN):
            picture[y, x] = picture[y, MARGIN]
            picture[y, MARGIN + columns + x] = picture[y, MARGIN + columns - 1]
    for y in range(MARGIN):
        for x in range(columns + 2 * MARGIN):
            picture[y, x] = picture[MARGIN, x]
            picture[MARGIN + rows + y, x] = picture[MARGIN + rows - 1, x]


@inlined
def _finish(stack: Stack, plane: int) -> None:
    """Make a coded plane fit for the later ones to read, and add it to the running magnitudes."""
    present, picture = stack.present[plane], FIRST_MAGNITUDES + plane
    (rows, columns), total, count = present.shape, 0, 0
    for y in range(rows):
        line = stack.magnitudes[picture, MARGIN + y, MARGIN:]
        for x in range(columns):
            total, count = total + line[x] * present[y, x], count + present[y, x]
    usual = stack.usual[picture] = total // max(count, 1)
    inverse, shift = (1 << 24) // (usual + STEP // 4), min(bit_length(plane + 1), 4)
    for y in range(rows):
        line = stack.magnitudes[picture, MARGIN + y, MARGIN:]
        running = stack.magnitudes[RUNNING, MARGIN + y, MARGIN:]
        for x in range(columns):
            line[x] = line[x] if present[y, x] else usual
            running[x] += (min(line[x] * inverse >> 16, 1 << 14) - running[x]) >> shift
    stack.usual[RUNNING] += ((usual * inverse >> 16) - stack.usual[RUNNING]) >> shift
    _repeat_edges(stack.magnitudes[picture], rows, columns)
    _repeat_edges(stack.magnitudes[RUNNING], rows, columns)
    _repeat_edges(stack.values[GUIDES + plane], rows, columns)


@inlined
def _code_plane(
    coder: Record,
    data: np.ndarray,
    stack: Stack,
    work: _Work,
    plane: int,
    own: Filter,
    aims: np.ndarray,
    records: np.ndarray,
) -> None:
    (_, rows, columns), state = stack.present.shape, np.int64(0)
    heard = heard_planes(stack, plane)
    _fill(stack.magnitudes[FIRST_MAGNITUDES + plane], own.magnitude)
    for y in range(rows):
        for x in range(0, columns, LANES):
            predict_sites(stack, work.model, plane, heard, own, (y, x), work.row)
            for lane in range(min(columns - x, LANES) if len(records) else 0):
                for pair in range(INPUTS // 2):
                    records[y, x + lane, pair] = work.model.values[pair * LANES + lane]
        if coder.writing and own.magnitude and not work.model.ranks:
            present, search, indices = stack.present[plane, y], work.search, work.indices
            quantise_row(
                search, work.alphabets, own.taps, work.row, present, aims[y], state, indices
            )
        state = _code_row(coder, data, stack, work, plane, own, y, state, aims, records)


@bare_kernel
def _code_planes(
    registers: np.ndarray,
    data: np.ndarray,
    stack: Stack,
    filters: Filters,
    work: _Work,
    first: int,
    recipes: np.ndarray,
    aims: np.ndarray,
    records: np.ndarray,
) -> None:
    """Code a plane for each of `recipes`, from plane `first` on.

    `registers` is the channel's coder, as plain numbers.
    """
    coder = registers.view(CODER)[0]
    for plane in range(first, first + len(recipes)):
        recipe = recipes[plane - first]
        code_recipe(coder, data, filters, stack.width, plane, recipe)
        follow_recipe(stack, filters, plane, recipe)
        own = Filter(filters.taps[plane], magnitude_at(recipe[LEVEL]))
        _code_plane(coder, data, stack, work, plane, own, aims, records)
        _finish(stack, plane)
