"""The loop over a chunk's planes is the same code for writing and for reading."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import LANES, Record, aligned_zeros
from lfgnn.codec.core.network import NO_RECORDER, Network, Recorder, record_inputs
from lfgnn.codec.core.program.corrector import Corrector, is_active
from lfgnn.codec.core.rangecoder import CODER, Channel
from lfgnn.codec.sectors.correction import CODED_INDEX, CODED_KIND, MISS, SHIFT
from lfgnn.codec.sectors.filters import (
    LEVEL,
    PARAMETERS,
    Filters,
    apply_parameters,
    code_parameters,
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
    context_planes,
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
from lfgnn.support.jit import bare_kernel, inlined
from lfgnn.support.simd import bit_length

INDEX, KIND = INPUTS // 2, INPUTS // 2 + 1
"""These columns follow the network's inputs in a site's record."""


class _Work(NamedTuple):
    """It holds what the loop needs besides the range coder's registers."""

    data: np.ndarray
    stack: Stack
    filters: Filters
    model: Model
    alphabets: Alphabets
    search: Search
    row: Row
    indices: np.ndarray
    targets: np.ndarray = np.zeros((0, 0), np.int64)
    recorder: Recorder = NO_RECORDER
    """Only a writer has these two."""


class PlaneCoder:
    """It codes the planes of one chunk into its stack, in order."""

    def __init__(
        self, stack: Stack, network: Network, corrector: Corrector, ranks: int, channel: Channel
    ) -> None:
        """`ranks` is how many a lossless chunk has, or 0 for a lossy one."""
        columns = stack.present.shape[2]
        self.stack, self.channel, self.filters = stack, channel, new_filters(stack, ranks > 0)
        values = aligned_zeros(network.spans[-1, 1] * LANES, dtype=np.int32)
        self._registers = channel.coder.view(np.int64)
        self._work = _Work(
            channel.data,
            stack,
            self.filters,
            Model(network, values, corrector, ranks),
            alphabets(ranks > 0),
            new_search(columns),
            Row(*np.full((4, columns + LANES), -1, np.int32)),
            np.zeros(columns, np.int64),
        )

    def read(self) -> None:
        """Read all planes. Any bytes are safe."""
        each = np.zeros((len(self.stack.present), PARAMETERS), np.int64)
        _code_planes(self._registers, self._work, 0, each)

    def write(
        self, plane: int, parameters: np.ndarray, targets: np.ndarray, recorder: Recorder
    ) -> None:
        """Write the next plane, whose true values less the trend are `targets [rows, columns]`.

        The `recorder` takes what the network saw, in records of `KIND + 1` columns.
        """
        work = self._work._replace(targets=targets.astype(np.int64), recorder=recorder)
        _code_planes(self._registers, work, plane, parameters[None])


@inlined
def _code_rank(
    coder: Record, work: _Work, column: int, mean: int, true: int
) -> tuple[int, int, int]:
    """Code and return a lossless value, its index and kind. Indices count towards `mean`."""
    nearest = (mean + STEP // 2) >> STEP_BITS
    fraction, scale = mean - STEP * nearest, work.row.scales[column]
    side, kind = 1 if fraction >= 0 else -1, (abs(fraction) + STEP // 16) // (STEP // 8)
    row = work.alphabets.rows[kind, work.row.shapes[column], scale]
    index = side * ((true >> STEP_BITS) - nearest)
    index = code_index(coder, work.data, row, work.alphabets.shifts[scale], index)
    return STEP * min(max(nearest + side * index, 0), work.model.ranks - 1), index, kind


@inlined
def _code_row(coder: Record, work: _Work, plane: int, own: Filter, y: int, state: int) -> int:
    """Code a predicted row, and return the trellis's state after it."""
    data, stack, targets, recorder = work.data, work.stack, work.targets, work.recorder
    trends, residuals = stack.trend[MARGIN + y, MARGIN:], stack.residual[MARGIN + y, MARGIN:]
    values = stack.values[GUIDES + plane, MARGIN + y, MARGIN:]
    magnitudes = stack.magnitudes[FIRST_MAGNITUDES + plane, MARGIN + y, MARGIN:]
    present, left, further_left = stack.present[plane, y], 0, 0
    corrects = is_active(work.model.corrector)
    for x in range(len(present)):
        mean = limited(trends[x] + work.row.residuals[x] + along_row(own.taps, left, further_left))
        if work.model.ranks:
            mean = min(max(mean, 0), STEP * (work.model.ranks - 1))
        value = (mean + STEP // 2) & -STEP if work.model.ranks and present[x] else mean
        if present[x] and own.magnitude:
            if work.model.ranks:
                true = trends[x] + targets[y, x] if coder.writing else 0
                value, index, kind = _code_rank(coder, work, x, mean, true)
            else:
                scale, kind = work.row.scales[x], state & 1
                row = work.alphabets.rows[kind, work.row.shapes[x], scale]
                index = code_index(coder, data, row, work.alphabets.shifts[scale], work.indices[x])
                value, state = limited(mean + dequantise(state, index)), next_state(state, index)
            magnitudes[x] = min(abs(value - mean), LARGEST_MAGNITUDE)
            if len(recorder.rows) and recorder.rows[y, x] >= 0:
                record = recorder.records[recorder.rows[y, x]]
                record[INDEX], record[KIND] = index, kind
            if corrects:
                stack.errors[plane, MARGIN + y, MARGIN + x] = value - mean
                if work.row.captured[x] >= 0:
                    captured = work.model.corrector.captured[work.row.captured[x]]
                    captured[MISS] = trends[x] + targets[y, x] - mean + captured[SHIFT]
                    captured[CODED_INDEX], captured[CODED_KIND] = index, kind
        left, further_left = value - trends[x], left
        values[x], residuals[x] = value, left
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
def _code_plane(coder: Record, work: _Work, plane: int, own: Filter) -> None:
    stack, targets, recorder = work.stack, work.targets, work.recorder
    (_, rows, columns), state = stack.present.shape, np.int64(0)
    earlier = context_planes(stack, plane)
    _fill(stack.magnitudes[FIRST_MAGNITUDES + plane], own.magnitude)
    for y in range(rows):
        for x in range(0, columns, LANES):
            predict_sites(stack, work.model, plane, earlier, own, (y, x), work.row)
            for lane in range(min(columns - x, LANES) if len(recorder.rows) else 0):
                record_inputs(recorder, y, x + lane, work.model.values, lane, KIND + 1 - INDEX)
        if coder.writing and own.magnitude and not work.model.ranks:
            present, search, indices = stack.present[plane, y], work.search, work.indices
            quantise_row(
                search, work.alphabets, own.taps, work.row, present, targets[y], state, indices
            )
        state = _code_row(coder, work, plane, own, y, state)


@bare_kernel
def _code_planes(registers: np.ndarray, work: _Work, first: int, each: np.ndarray) -> None:
    """Code the planes from `first` on, with a row of parameters for `each`.

    `registers` is the channel's coder, as plain numbers.
    """
    coder, stack, filters = registers.view(CODER)[0], work.stack, work.filters
    for plane in range(first, first + len(each)):
        parameters = each[plane - first]
        code_parameters(coder, work.data, filters, stack.width, plane, parameters)
        apply_parameters(stack, filters, plane, parameters)
        own = Filter(filters.taps[plane], magnitude_at(parameters[LEVEL]))
        _code_plane(coder, work, plane, own)
        _finish(stack, plane)
