"""The fit of `effort=max`: a program that corrects means and scales, and then a refiner.

Each is kept only if it saves more than its own bytes.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from lfgnn.codec.archive.fit.examples import Examples
from lfgnn.codec.archive.fit.learner import Learners
from lfgnn.codec.archive.fit.rounding import Rounded, round_finely
from lfgnn.codec.archive.fit.schedule import falling_rates
from lfgnn.codec.archive.predictor.dense_layers import WEIGHT_BITS, Networks
from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context import correction
from lfgnn.codec.lifting.fit import dense
from lfgnn.codec.lifting.fit.lessons import examples_of, probabilities_of, targets_of
from lfgnn.codec.lifting.fit.rehearsal import BITS_A_SQUARED_STEP, Outcome, Rehearsal, spread_views
from lfgnn.codec.lifting.views import Offset
from lfgnn.codec.program.machine import run_program
from lfgnn.codec.program.steps import Program, read_program, write_program
from lfgnn.codec.stream.packing import pack

_ROUNDS = 3
_EXAMPLES = 700_000
"""Of one round."""
_FEWEST_VIEWS, _FEWEST_EXAMPLES = 24, 2000
_PASSES = 4
_RATE = 0.02
_HIDDEN = ((400_000, (24, 16, 12)), (100_000, (16, 12, 12)), (0, (8, 8, 4)))
"""The widths of a program's layers, for a stream of at least so many bytes."""
_REFINER_HIDDEN = (16, 12, 8)
_NARROWNESS = correction.NARROWNESS + 1 - correction.INPUTS % 2
"""Among the layers' values. The loss knows no scale but the unit, so the layers learn the sum of
this input and the program's change."""


def fit_programs(rehearsal: Rehearsal, tables: Tables, start: Program) -> Tables:
    """The tables to add to `tables`. A program that they hold already stays as it is."""
    # The matrices are small: BLAS's own threads would only get in the way of ours.
    with threadpool_limits(1, "blas"):
        program = read_program(tables, correction.INPUTS) or _fit_program(rehearsal, tables, start)
        refiner = _fit_refiner(rehearsal, program) if rehearsal.views.step else None
    added = write_program(program) if program else {}
    return added | (write_program(refiner, refining.TABLE) if refiner else {})


def _fit_program(rehearsal: Rehearsal, tables: Tables, start: Program) -> Program | None:
    """`start`, fitted to the mosaic. Each round learns from the codec as the last one left it."""
    size, first = rehearsal.samples.size, _chosen(rehearsal, 0)
    plain = outcome = rehearsal.run(first, None, _EXAMPLES)
    if len(plain.seen) < _FEWEST_EXAMPLES:
        return None
    hidden = next(widths for least, widths in _HIDDEN if plain.bits / 8 >= least)
    layers = dense.narrowed(dense.layers_of(start), hidden)
    layers[-1][_NARROWNESS, 1] += 1
    learners = _learners(layers, False, rehearsal.threads, probabilities_of(tables))
    steps = _ROUNDS * _PASSES * len(plain.seen) // learners.visits_a_step
    program = None
    for number, rates in enumerate(np.array_split(falling_rates(_RATE, steps), _ROUNDS)):
        if number:
            outcome = rehearsal.run(_chosen(rehearsal, number), program, _EXAMPLES)
        examples = examples_of(tables, outcome.seen, outcome.notes)
        lesson = dense.lesson_of(outcome.seen, targets_of(examples))
        learners.learn(lesson, rates)
        rounded = _rounded(learners, lesson, size)
        counts, sizes = rounded[-1]
        counts[_NARROWNESS, 1] -= (1 << WEIGHT_BITS) // sizes[0, 1]
        program = dense.program_of(rounded, correction.INPUTS)
    assert program is not None
    saved = plain.cost - rehearsal.run(first, program).cost
    return program if saved > _bits(program) else None


def _fit_refiner(rehearsal: Rehearsal, program: Program | None) -> Program | None:
    """A refiner for the views that `program` has coded."""
    outcome = rehearsal.run(_chosen(rehearsal, 0), program, _EXAMPLES, refine=True)
    if len(outcome.seen) < _FEWEST_EXAMPLES:
        return None
    lesson = dense.lesson_of(outcome.seen, np.repeat(outcome.notes, 2, axis=1))
    layers = dense.random_layers(refining.INPUTS, _REFINER_HIDDEN)
    learners = _learners(layers, True, rehearsal.threads)
    steps = _PASSES * len(outcome.seen) // learners.visits_a_step
    learners.learn(lesson, falling_rates(_RATE, steps))
    refiner = dense.program_of(_rounded(learners, lesson, rehearsal.samples.size), refining.INPUTS)
    saved = _mended(refiner, outcome, rehearsal.views.step / 256) * rehearsal.samples.size
    return refiner if BITS_A_SQUARED_STEP * saved > _bits(refiner) else None


def _chosen(rehearsal: Rehearsal, number: int) -> list[Offset]:
    """The views of a round."""
    views = len(rehearsal.views.lattice.views)
    count = max(views * _EXAMPLES // rehearsal.samples.size + 1, _FEWEST_VIEWS)
    return spread_views(rehearsal.views, count, number * count)


def _learners(
    layers: list[np.ndarray], refining: bool, threads: int | None, table: np.ndarray | None = None
) -> Learners:
    networks = Networks.exactly([round_finely(layer[None]) for layer in layers])
    return Learners(networks, refining, threads, table)


def _rounded(learners: Learners, lesson: Examples, uses: int) -> list[Rounded]:
    return learners.each[0].rounded(lesson, uses, alike=True)


def _mended(refiner: Program, outcome: Outcome, step: float) -> float:
    """The mean squared error, in steps, that `refiner` removes from whole-numbered samples."""
    errors = outcome.notes[::3, 0]
    changes = np.rint(run_program(refiner, outcome.seen[::3])[:, 0] * step / 256) / step
    return float(np.mean(errors**2 - (errors - changes) ** 2))


def _bits(program: Program) -> int:
    return 8 * len(pack(write_program(program)))
