"""A program is given these inputs for each site, and its results correct the mean and scale."""

import numpy as np

from lfgnn.codec.core.dense_layers import UNIT
from lfgnn.codec.core.lanes import LANES, Lanes
from lfgnn.codec.core.program.corrector import CodedValues, Corrector, correct
from lfgnn.codec.core.program.machine import put_input
from lfgnn.codec.sectors.numbers import SCALE_SIZES, SCALES, upper_edge
from lfgnn.codec.sectors.stack import FIRST_MAGNITUDES, GUIDES, STEP, Stack, place
from lfgnn.support.jit import inlined, inner
from lfgnn.support.simd import convert, gather, load, splat

OWN, LEFT, ABOVE, FURTHER_LEFT, ABOVE_LEFT, FURTHER_ABOVE, ABOVE_RIGHT = range(7)
"""A program reads these planes: the one in hand, and then those of `context_planes`."""
_CROSS = ((0, 0), (0, -1), (0, 1), (-1, 0), (1, 0))
NODES = (
    *((OWN, *site) for site in ((-1, -1), (-1, 0), (-1, 1), (-2, 0))),
    *((plane, *site) for plane in (LEFT, ABOVE) for site in _CROSS),
    *((plane, 0, 0) for plane in (FURTHER_LEFT, ABOVE_LEFT, FURTHER_ABOVE, ABOVE_RIGHT)),
)
"""Each is (plane, down, right). Node n has the inputs 2n, its error, and 2n + 1, its value."""
MEAN, RESIDUAL, COARSENESS, SCALE_OFFSET, BRIGHTNESS, ORDER, LOSSLESS, TAIL = range(
    2 * len(NODES), 2 * len(NODES) + 8
)
INPUTS = TAIL + 1
MISS, CODED_INDEX, CODED_KIND, LOG_SCALE, SHAPE, SHIFT = range(INPUTS, INPUTS + 6)
"""These are captured after the inputs. MISS is the true value less the mean, in units. It and
LOG_SCALE are as before the correction, and SHIFT is what that added to the mean."""
CAPTURED = SHIFT + 1 - INPUTS

_NODES = np.array(NODES)
_RECIPROCALS = (1 << 38) // SCALE_SIZES
_FARTHEST, _LONGEST_SHIFT = 8 * UNIT, 1 << 24


@inlined
def _in_scales(length: Lanes, reciprocal: Lanes) -> Lanes:
    """Return a length in 256ths of twice the scale."""
    scaled = convert(length, np.int64) * reciprocal >> 23
    return convert(min(max(scaled, -_FARTHEST), _FARTHEST), np.int32)


@inner
def corrections(
    corrector: Corrector,
    stack: Stack,
    pictures: tuple[int, ...],
    site: tuple[int, int],
    lossless: bool,
    prediction: tuple[Lanes, Lanes, Lanes, Lanes],
    others: tuple[Lanes, Lanes, Lanes, Lanes],
) -> tuple[Lanes, Lanes]:
    """Return the shift of each mean in units, and the change of each log₂ scale in 256ths.

    `pictures` is the number among the magnitudes of each plane from OWN on. `prediction` is the
    mean as far as it is known, its residual, and the classes of scale and shape. `others` is
    COARSENESS to ORDER.
    """
    machine, (mean, residual, scale, shape), (row, column) = corrector.machine, prediction, site
    reciprocal, zero = gather(_RECIPROCALS, scale), splat(np.int32(0), LANES)
    for node in range(len(_NODES)):
        earlier, down, right = _NODES[node, 0], _NODES[node, 1], _NODES[node, 2]
        plane, error, value = pictures[earlier] - FIRST_MAGNITUDES, zero, zero
        if plane >= 0:
            error = load(stack.errors, place(stack, plane, row, down, right) + column, LANES)
            at = place(stack, GUIDES + plane, row, down, right) + column
            value = load(stack.values, at, LANES)
            if earlier != OWN and (down or right):
                value -= load(stack.values, place(stack, GUIDES + plane, row, 0, 0) + column, LANES)
            elif earlier == OWN or lossless:
                value -= mean
        put_input(machine, 2 * node, _in_scales(error, reciprocal))
        put_input(machine, 2 * node + 1, _in_scales(value, reciprocal))
    for number, length in enumerate((mean, residual)):
        put_input(machine, MEAN + number, _in_scales(length, reciprocal))
    for number, other in enumerate((*others, zero + UNIT * lossless, shape * 64 - 224)):
        put_input(machine, COARSENESS + number, other)
    shift, change = correct(corrector)
    shift = convert(shift, np.int64) * gather(SCALE_SIZES, scale) >> 16
    return convert(min(max(shift, -_LONGEST_SHIFT), _LONGEST_SHIFT), np.int32), change


def coded_values(seen: np.ndarray, captured: np.ndarray, lossless: bool) -> CodedValues:
    """Describe what a corrector captured. The unit is the scale before the correction."""
    miss, index, kind, log_scale, shape, _ = captured.astype(np.int64).T
    scale = SCALE_SIZES[(log_scale >> 5).clip(0, SCALES - 1), None] / 256
    ends = (miss[:, None] + np.array([-STEP, STEP]) / (1 + lossless)) / scale
    bins = upper_edge(np.stack([index - 1, index], 1), kind[:, None], lossless) / scale
    within = (log_scale / 256 - np.log2(scale[:, 0])).clip(-1 / 16, 1 / 16)
    return CodedValues.of(seen, ends, bins * (not lossless), within, shape)
