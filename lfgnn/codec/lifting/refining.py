"""The pass that corrects a lossy view's samples once the whole view is decoded.

A program, the *refiner*, sees each sample's neighbours on all sides and of all colours. It reads
nothing but the view and its guides, so a view needs no more chunks than it did.

Inputs are Q8. A length x, in 16ths of a step, is *squashed* to ±log₂(1 + |x|/8).
"""

import numpy as np

from lfgnn.codec.core.lanes import LANES
from lfgnn.codec.core.logarithms import add_parabola, linear_log2
from lfgnn.codec.core.program.corrector import Corrector, capture_inputs, correct, is_active
from lfgnn.codec.core.program.machine import Machine, put_input
from lfgnn.codec.lifting.context.magnitudes import step_in_levels
from lfgnn.codec.lifting.fixed import Lanes, clip, exp2
from lfgnn.codec.lifting.layout import BANDS, BASE, GUIDES, MIDDLE, NEAR, SIDE, WINDOW_OFFSETS
from lfgnn.codec.lifting.picture import Canvas
from lfgnn.codec.lifting.state import Job
from lfgnn.support.jit import inlined, inner, kernel
from lfgnn.support.simd import convert, gather, load, ramp, select, splat, store

TABLE = "refiner"
_WINDOW = len(WINDOW_OFFSETS)
_FIRST_OTHER, _FIRST_ERROR, _FIRST_GUIDE = _WINDOW, _WINDOW + NEAR, _WINDOW + 2 * NEAR
_FIRST_PLACE = _FIRST_GUIDE + GUIDES - 1
_FIRST_OWN = _FIRST_PLACE + 4
INPUTS = _FIRST_OWN + 10
SITE, CAPTURED = INPUTS, 1
"""A record ends with its sample's `row · columns + column`."""

_COLOUR, _RESIDUAL, _HIGHPASS, _ERROR, _BAND, _LIGHT, _GUIDES = range(7)
"""These are the planes. `_COLOUR` is 1 + the colour index, or 0 with no sample. `_HIGHPASS` is the
residual less its mean nearby in that colour. `_BAND` is −1 in a flat block."""
_PLANES = _GUIDES + GUIDES - 1
_MARGIN = 2
_SHARES = 4096 // np.maximum(np.arange(_WINDOW + 2), 1)


def refined(canvas: Canvas, refiner: Corrector) -> np.ndarray:
    """Return the canvas's samples, uint16 `[rows, columns]`. Only lossy ones are changed."""
    samples = np.ascontiguousarray(canvas.samples)
    if is_active.py_func(refiner) and canvas.job["fraction"][0]:
        rows, columns = SIDE * canvas.job["rows"][0], SIDE * canvas.job["columns"][0]
        planes = np.zeros((_PLANES, rows + 2 * _MARGIN, columns + 2 * _MARGIN + LANES), np.int32)
        _refine(canvas.blocks, canvas.guided, canvas.job, planes, refiner.for_a_thread(), samples)
    return samples


@inlined
def _squashed(length: Lanes) -> Lanes:
    size = add_parabola(linear_log2(abs(length) + 8), 89) - 768
    return select(length < 0, 0 - size, size)


@inlined
def _at(planes: np.ndarray, plane: int, row: int, column: int) -> int:
    return (plane * planes.shape[1] + _MARGIN + row) * planes.shape[2] + _MARGIN + column


@inlined
def _own(planes: np.ndarray, plane: int, row: int, column: int) -> Lanes:
    return load(planes, _at(planes, plane, row, column), LANES)


@inlined
def _around(planes: np.ndarray, plane: int, row: int, column: int, number: int) -> Lanes:
    """Return a plane at each site's neighbour `number` of the window."""
    down, right = WINDOW_OFFSETS[number, 0], WINDOW_OFFSETS[number, 1]
    return _own(planes, plane, row + down, column + ((right + (row & 1)) >> 1))


@inner
def _lay_out(blocks: np.ndarray, guided: np.ndarray, job: Job, planes: np.ndarray) -> None:
    """Fill all planes but `_HIGHPASS` from the blocks. Lengths are in 16ths of a step."""
    per_level = exp2(20 * 256 - clip(step_in_levels(job), -512, 14 * 256))
    for row in range(SIDE * job.rows):
        for number in range(job.columns):
            block, known = blocks[(row >> 3) + 1, number + 1], guided[(row >> 3) + 1, number + 1]
            for site in range(SIDE * (row & 7), SIDE * (row & 7) + SIDE):
                colour, level = block.colours[site], np.int64(block.levels[site])
                if colour < 0:
                    continue
                own = planes[:, _MARGIN + row, _MARGIN + SIDE * number + (site & 7)]
                own[_COLOUR], own[_BAND] = colour + 1, -1
                own[_RESIDUAL] = (level - known.guides[site, BASE]) * per_level >> 16
                own[_LIGHT] = (level + MIDDLE - job.black) * per_level >> 16
                for guide in range(1, GUIDES):
                    own[_GUIDES + guide - 1] = known.guides[site, guide] * per_level >> 16
                if not block.flat[colour]:
                    own[_BAND] = (known.stages[site] - 1) % BANDS
                    own[_ERROR] = 16 * known.energy[site] * clip(block.indices[site], -1, 1)


@inner
def _find_highpasss(planes: np.ndarray, row: int, column: int) -> None:
    colour, residual = _own(planes, _COLOUR, row, column), _own(planes, _RESIDUAL, row, column)
    falls, count = residual * 0, residual * 0 + 1
    for number in range(_WINDOW):
        same = _around(planes, _COLOUR, row, column, number) == colour
        falls += select(same, residual - _around(planes, _RESIDUAL, row, column, number), 0)
        count += select(same, residual * 0 + 1, 0)
    highpass = convert(convert(falls, np.int64) * gather(_SHARES, count) >> 12, np.int32)
    store(planes, _at(planes, _HIGHPASS, row, column), highpass)


@inlined
def _describe_window(
    machine: Machine, planes: np.ndarray, row: int, column: int
) -> tuple[Lanes, Lanes]:
    """Set the neighbours' inputs. Gives the summed sizes of the rises, and of the errors."""
    colour, residual = _own(planes, _COLOUR, row, column), _own(planes, _RESIDUAL, row, column)
    rises = errors = residual * 0
    for number in range(_WINDOW):
        same = _around(planes, _COLOUR, row, column, number) == colour
        rise = _squashed(
            select(same, _around(planes, _RESIDUAL, row, column, number) - residual, 0)
        )
        error = _around(planes, _ERROR, row, column, number)
        rises, errors = rises + abs(rise), errors + abs(error)
        put_input(machine, number, rise)
        if number < NEAR:
            highpass = select(same, 0, _around(planes, _HIGHPASS, row, column, number))
            put_input(machine, _FIRST_OTHER + number, _squashed(highpass))
            put_input(machine, _FIRST_ERROR + number, _squashed(error))
    return rises, errors


@inlined
def _edge(place: Lanes) -> Lanes:
    """Return 256 in a block's first row or column, and −256 in its last."""
    return select((place & 7) == 0, 256, select((place & 7) == 7, place * 0 - 256, 0))


@inner
def _describe(machine: Machine, job: Job, planes: np.ndarray, row: int, column: int) -> None:
    """Set all inputs, for the sites from (row, column) on."""
    rises, errors = _describe_window(machine, planes, row, column)
    for guide in range(GUIDES - 1):
        value = _own(planes, _GUIDES + guide, row, column)
        put_input(machine, _FIRST_GUIDE + guide, _squashed(value))
    rows, columns = splat(np.int32(row), LANES), ramp(LANES) + column
    colour, error = _own(planes, _COLOUR, row, column), _own(planes, _ERROR, row, column)
    others = (
        _edge(rows),
        _edge(columns),
        (rows * ((1 << 18) // job.rows) >> 12) - 256,
        (columns * ((1 << 18) // job.columns) >> 12) - 256,
        _squashed(_own(planes, _RESIDUAL, row, column)) >> 1,
        _squashed(_own(planes, _LIGHT, row, column)) >> 1,
        _squashed(_own(planes, _HIGHPASS, row, column)),
        _squashed(error),
        abs(_squashed(error)),
        _squashed(errors >> 2),
        rises >> 4,
        (_own(planes, _BAND, row, column) - 2) * 128,
        (colour - 2) * 256,
        rows * 0 + 4 * (job.radius - 96),
    )
    for number, value in enumerate(others):
        put_input(machine, _FIRST_PLACE + number, value)


@kernel
def _refine(
    blocks: np.ndarray,
    guided: np.ndarray,
    jobs: np.ndarray,
    planes: np.ndarray,
    refiner: Corrector,
    samples: np.ndarray,
) -> None:
    """Correct `samples [rows, columns]`, which are those of `blocks`. `planes` starts as zeros."""
    job, (rows, columns) = jobs[0], samples.shape
    _lay_out(blocks, guided, job, planes)
    for row in range(rows):
        for column in range(0, columns, LANES):
            _find_highpasss(planes, row, column)
    for row in range(rows):
        for column in range(0, columns, LANES):
            _describe(refiner.machine, job, planes, row, column)
            shifts, _ = correct(refiner)
            colours, bands = _own(planes, _COLOUR, row, column), _own(planes, _BAND, row, column)
            for lane in range(min(columns - column, LANES)):
                if colours[lane] and bands[lane] >= 0:
                    change = (shifts[lane] * job.step + (1 << 15)) >> 16
                    value = samples[row, column + lane] + change
                    samples[row, column + lane] = clip(value, 0, job.peak)
                    record = capture_inputs(refiner, lane)
                    if record >= 0:
                        refiner.captured[record, SITE] = row * columns + column + lane
