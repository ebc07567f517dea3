"""A program is given these inputs for each sample, and its results correct the network's."""

import numpy as np

from lfgnn.codec.archive.predictor.causal_graph import OTHER_INPUTS
from lfgnn.codec.core.dense_layers import UNIT
from lfgnn.codec.core.lanes import LANES, Lanes, Mask
from lfgnn.codec.core.logarithms import log2
from lfgnn.codec.core.program.corrector import Corrector, capture_inputs, correct
from lfgnn.codec.core.program.machine import put_input
from lfgnn.support.jit import inlined, inner
from lfgnn.support.simd import load, splat

NEAR, FAR = 12, 6
"""The first so many of the graph's near and far neighbours are inputs."""
ERRORS = NEAR + FAR
WAVES, BUSY, BRIGHT, RIM = ERRORS + 8, ERRORS + 16, ERRORS + 17, ERRORS + 18
"""The network's own inputs follow the neighbours: pairs of probes, waves, and three more."""
SHIFT, SCALE_OFFSET, SHAPE, COARSENESS, ODD_ROW, ODD_COLUMN = range(RIM + 1, RIM + 7)
INPUTS = ODD_COLUMN + 1
RANK, WIDTH, LOW, HIGH, MEAN_USED, MEAN, SPREAD, LOG_SCALE, TAIL = range(9)
"""These are captured after the inputs. MEAN and LOG_SCALE are those before the correction."""
CAPTURED = TAIL + 1
_FARTHEST = 8 * UNIT


@inlined
def _value(values: np.ndarray, number: int) -> Lanes:
    pair = load(values, (number >> 1) * LANES, LANES)
    return (pair if number & 1 else pair << 16) >> 16


@inner
def corrected(
    corrector: Corrector,
    edges: tuple[int, int],
    values: np.ndarray,
    outputs: tuple[Lanes, Lanes, Lanes],
    phase: int,
    coarseness: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the network's `outputs` after the program. `values` holds their inputs.

    `edges` counts the near neighbours, and all. `coarseness` is 256·log₂(bin width / spread).
    """
    machine, (shift, scale_offset, shape) = corrector.machine, outputs
    near, neighbours = edges
    for number in range(NEAR + FAR):
        is_near = number < NEAR
        difference = shift - shift
        if number < near if is_near else near + number - NEAR < neighbours:
            gathered = _value(values, number if is_near else near + number - NEAR)
            difference = min(max((8 * gathered - shift) >> 1, -_FARTHEST), _FARTHEST)
        put_input(machine, number, difference)
    for number in range(OTHER_INPUTS - 1):
        put_input(machine, ERRORS + number, _value(values, neighbours + number))
    put_input(machine, SHIFT, min(max(shift, -_FARTHEST), _FARTHEST))
    put_input(machine, SCALE_OFFSET, scale_offset)
    put_input(machine, SHAPE, shape)
    put_input(machine, COARSENESS, max(coarseness + 2 * UNIT, 0) >> 1)
    put_input(machine, ODD_ROW, splat(np.int32((phase >> 1) * UNIT), LANES))
    put_input(machine, ODD_COLUMN, splat(np.int32((phase & 1) * UNIT), LANES))
    more_shift, more_scale = correct(corrector)
    return shift + more_shift, scale_offset + more_scale, shape


@inner
def capture_outcomes(
    corrector: Corrector,
    active: Mask,
    coded: tuple[Lanes, ...],
    before: tuple[Lanes, Lanes, Lanes],
    spread: Lanes,
    scale_offset: Lanes,
) -> None:
    """Capture the columns up to MEAN_USED from `coded`, and the uncorrected parameters `before`."""
    columns = coded + (before[0], spread, log2(spread) + scale_offset, before[2])  # noqa: RUF005
    for lane in range(LANES):
        row = capture_inputs(corrector, lane) if active[lane] else -1
        for column in range(CAPTURED if row >= 0 else 0):
            corrector.captured[row, INPUTS + column] = columns[column][lane]
