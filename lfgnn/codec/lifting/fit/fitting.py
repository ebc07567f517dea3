"""The fit of `effort=max`: a program that corrects means and scales, and then a refiner.

Each is kept only if it saves more than its own bytes.
"""

import numpy as np

from lfgnn.codec.core.program.machine import run_program
from lfgnn.codec.core.program.steps import Program, read_program, write_program
from lfgnn.codec.engine import BITS_A_SQUARED_STEP, Tables
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context import correction
from lfgnn.codec.lifting.fit.dense import random_layers
from lfgnn.codec.lifting.fit.descent import (
    EXAMPLES,
    FEWEST_EXAMPLES,
    SCALE,
    Descent,
    bits_of,
    starting_layers,
    targets_of,
)
from lfgnn.codec.lifting.fit.lessons import examples_of, probabilities_of
from lfgnn.codec.lifting.fit.rehearsal import Outcome, Rehearsal, spread_views
from lfgnn.codec.lifting.views import Offset
from lfgnn.support.parallel import one_blas_thread

_LESSONS = 3
_FEWEST_VIEWS = 24
_SMALL_REFINER, _LARGE_REFINER = (16, 12, 8), (24, 16, 16)
_ROOM_FOR_LARGE = 8 * 300_000
"""Bits of the views."""


def fit_programs(rehearsal: Rehearsal, tables: Tables, start: Program) -> Tables:
    """The tables to add to `tables`. A program that they hold already stays as it is."""
    # The matrices are small: BLAS's own threads would only get in the way of ours.
    with one_blas_thread():
        program = read_program(tables, correction.INPUTS) or _fit_program(rehearsal, tables, start)
        refiner = _fit_refiner(rehearsal, program) if rehearsal.views.step else None
    added = write_program(program) if program else {}
    return added | (write_program(refiner, refining.TABLE) if refiner else {})


def _fit_program(rehearsal: Rehearsal, tables: Tables, start: Program) -> Program | None:
    """`start`, fitted to the mosaic. Each lesson comes from the codec as the last one left it."""
    plain = outcome = rehearsal.run(_chosen(rehearsal, 0), None, EXAMPLES)
    layers, given = starting_layers(start, plain.bits / 8), (correction.NARROWNESS, SCALE)
    how = _LESSONS, rehearsal.threads, given, probabilities_of(tables)
    descent = Descent(layers, correction.INPUTS, *how)
    for number in range(1, _LESSONS + 1):
        if len(outcome.seen) < FEWEST_EXAMPLES:
            return None
        targets = targets_of(examples_of(tables, outcome.seen, outcome.notes))
        program = descent.learn(outcome.seen, targets, rehearsal.samples.size)
        views = _chosen(rehearsal, number % _LESSONS)  # The last run is of the first one's views.
        outcome = rehearsal.run(views, program, EXAMPLES * (number < _LESSONS))
    return program if plain.cost - outcome.cost > bits_of(program) else None


def _fit_refiner(rehearsal: Rehearsal, program: Program | None) -> Program | None:
    """A refiner for the views that `program` has coded."""
    outcome = rehearsal.run(_chosen(rehearsal, 0), program, EXAMPLES, refine=True)
    if len(outcome.seen) < FEWEST_EXAMPLES:
        return None
    hidden = _LARGE_REFINER if outcome.bits >= _ROOM_FOR_LARGE else _SMALL_REFINER
    layers, size = random_layers(refining.INPUTS, hidden), rehearsal.samples.size
    descent = Descent(layers, refining.INPUTS, 1, rehearsal.threads)
    refiner = descent.learn(outcome.seen, np.repeat(outcome.notes, 2, axis=1), size)
    saved = _mended_share(refiner, outcome, rehearsal.views.step / 256) * outcome.squared
    return refiner if BITS_A_SQUARED_STEP * saved > bits_of(refiner) else None


def _chosen(rehearsal: Rehearsal, number: int) -> list[Offset]:
    """The views of a lesson."""
    views = len(rehearsal.views.lattice.views)
    count = max(views * EXAMPLES // rehearsal.samples.size + 1, _FEWEST_VIEWS)
    return spread_views(rehearsal.views, count, number * count)


def _mended_share(refiner: Program, outcome: Outcome, step: float) -> float:
    """Of the squared error that `refiner` removes, given that samples are whole numbers."""
    errors = outcome.notes[::3, 0]
    changes = np.rint(run_program(refiner, outcome.seen[::3])[:, 0] * step / 256) / step
    return float(1 - (np.square(errors - changes).sum() + 1e-9) / (np.square(errors).sum() + 1e-9))
