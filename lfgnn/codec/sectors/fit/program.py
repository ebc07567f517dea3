"""The fit of `effort=max`: a program that corrects the sectors' means and scales."""

import numpy as np

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.examples import Examples
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.lifting.fit import descent
from lfgnn.codec.sectors import correction
from lfgnn.codec.sectors.fit.rounds import Rounds
from lfgnn.codec.sectors.numbers import SCALE_SIZES, SCALES, upper_edge
from lfgnn.codec.sectors.stack import STEP


def examples_of(seen: np.ndarray, notes: np.ndarray, lossless: bool) -> Examples:
    """From a corrector's notes. Their unit is the scale before the correction."""
    miss, index, kind, log_scale, shape, _ = notes.astype(np.int64).T
    scale = SCALE_SIZES[(log_scale >> 5).clip(0, SCALES - 1), None] / 256
    ends = (miss[:, None] + np.array([-STEP, STEP]) / (1 + lossless)) / scale
    cells = upper_edge(np.stack([index - 1, index], 1), kind[:, None], lossless) / scale
    within = (log_scale / 256 - np.log2(scale[:, 0])).clip(-1 / 16, 1 / 16)
    return Examples.of(seen, ends, cells * (not lossless), within, shape)


def fit_program(
    rounds: Rounds, samples: int, lossless: bool, start: Program, threads: int | None
) -> Program | None:
    """`start`, fitted to a mosaic that `rounds` has coded. None if too few values were coded."""
    corrector = Corrector.of(None, correction.INPUTS)
    corrector = corrector.noting(descent.EXAMPLES, correction.NOTED, samples)
    size, _ = rounds.observe(corrector)
    examples = examples_of(*corrector.written(), lossless)
    if len(examples.inputs) < descent.FEWEST_EXAMPLES:
        return None
    layers, given = descent.starting_layers(start, size / 4), (correction.TAIL, descent.SHAPE)
    fit = descent.Descent(layers, correction.INPUTS, 1, threads, given)
    return fit.learn(examples.inputs, descent.targets_of(examples), corrector.offered)
