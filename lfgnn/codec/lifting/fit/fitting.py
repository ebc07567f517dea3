"""`effort=max` fits a program that corrects means and scales, and then a refiner.

Each is kept only if it saves more than its own bytes.
"""

import itertools

import numpy as np

from lfgnn.codec.core.program.machine import run_program
from lfgnn.codec.core.program.steps import Program, read_program, write_program
from lfgnn.codec.engine import BITS_A_SQUARED_STEP, Tables
from lfgnn.codec.fit import programs
from lfgnn.codec.fit.learner import SCALE, Examples
from lfgnn.codec.fit.programs import EXAMPLES, FEWEST_EXAMPLES
from lfgnn.codec.fit.weights import random_layers
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context import correction
from lfgnn.codec.lifting.fit.trial import (
    Outcome,
    ViewTrial,
    coded_values,
    probabilities_of,
    spread_views,
)
from lfgnn.codec.lifting.views import Offset
from lfgnn.codec.stream.packing import packed_size
from lfgnn.support.parallel import one_blas_thread

_ROUNDS = 3
_FEWEST_VIEWS = 24
_SMALL_REFINER, _LARGE_REFINER = (16, 12, 8), (24, 16, 16)
_ROOM_FOR_LARGE = 8 * 300_000
"""Views that take this many bits can pay for the large refiner."""


def fit_programs(trial: ViewTrial, tables: Tables, start: Program) -> Tables:
    """Return the tables to add to `tables`. A program that they hold already stays as it is."""
    # The matrices are small: BLAS's own threads would only get in the way of ours.
    with one_blas_thread():
        program = read_program(tables, correction.INPUTS) or _fit_program(trial, tables, start)
        refiner = _fit_refiner(trial, program) if trial.views.step else None
    added = write_program(program) if program else {}
    return added | (write_program(refiner, refining.TABLE) if refiner else {})


def _fit_program(trial: ViewTrial, tables: Tables, start: Program) -> Program | None:
    """Fit `start` to the mosaic. Each round's examples come from the codec as the last left it."""
    plain, rounds = trial.run(_chosen(trial, 0), None, EXAMPLES), itertools.count(1)
    if len(plain.seen) < FEWEST_EXAMPLES:
        return None

    def examples(outcome: Outcome) -> Examples:
        return programs.coarse_examples(coded_values(tables, outcome.seen, outcome.captured))

    def redraw(program: Program) -> Examples:
        outcome = trial.run(_chosen(trial, next(rounds)), program, EXAMPLES)
        return examples(outcome if len(outcome.seen) >= FEWEST_EXAMPLES else plain)

    program = programs.fit_program(
        programs.starting_layers(start, plain.bits / 8),
        examples(plain),
        inputs=correction.INPUTS,
        uses=trial.samples.size,
        threads=trial.threads,
        given=(correction.NARROWNESS, SCALE),
        table=probabilities_of(tables),
        rounds=_ROUNDS,
        redraw=redraw,
    )
    saved = plain.cost - trial.run(_chosen(trial, 0), program).cost
    return program if saved > 8 * packed_size(write_program(program)) else None


def _fit_refiner(trial: ViewTrial, program: Program | None) -> Program | None:
    """Return a refiner for the views that `program` has coded."""
    outcome = trial.run(_chosen(trial, 0), program, EXAMPLES, refine=True)
    if len(outcome.seen) < FEWEST_EXAMPLES:
        return None
    hidden = _LARGE_REFINER if outcome.bits >= _ROOM_FOR_LARGE else _SMALL_REFINER
    refiner = programs.fit_program(
        random_layers(programs.padded(refining.INPUTS), hidden),
        programs.examples_for(outcome.seen, np.repeat(outcome.captured, 2, axis=1)),
        inputs=refining.INPUTS,
        uses=trial.samples.size,
        threads=trial.threads,
    )
    saved = _removed_share(refiner, outcome, trial.views.step / 256) * outcome.squared
    return (
        refiner if BITS_A_SQUARED_STEP * saved > 8 * packed_size(write_program(refiner)) else None
    )


def _chosen(trial: ViewTrial, number: int) -> list[Offset]:
    """Return the views of a round."""
    views = len(trial.views.lattice.views)
    count = max(views * EXAMPLES // trial.samples.size + 1, _FEWEST_VIEWS)
    return spread_views(trial.views, count, number * count)


def _removed_share(refiner: Program, outcome: Outcome, step: float) -> float:
    """Return the share of the squared error that `refiner` removes from whole-numbered samples."""
    errors = outcome.captured[::3, 0]
    changes = np.rint(run_program(refiner, outcome.seen[::3])[:, 0] * step / 256) / step
    return float(1 - (np.square(errors - changes).sum() + 1e-9) / (np.square(errors).sum() + 1e-9))
