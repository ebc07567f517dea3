"""Fits a dense program to a frame, with the archive engine's learner."""

import numpy as np

from lfgnn.codec.core.dense_layers import WEIGHT_BITS, Networks
from lfgnn.codec.core.program.examples import Examples
from lfgnn.codec.core.program.steps import RESULTS, Program, write_program
from lfgnn.codec.fit.learner import Learners
from lfgnn.codec.fit.products import ROWS
from lfgnn.codec.fit.rounding import round_finely
from lfgnn.codec.fit.schedule import falling_rates
from lfgnn.codec.lifting.fit import dense
from lfgnn.codec.stream.packing import pack

EXAMPLES, FEWEST_EXAMPLES = 700_000, 2000
"""Of one lesson."""
SCALE, SHAPE = 1, 2
"""The learner's outputs after the mean. A program has no shape, so that one does not learn."""
_PASSES, _RATE = 8, 0.01
_HIDDEN = ((400_000, (24, 16, 12)), (100_000, (16, 12, 12)), (0, (8, 8, 4)))
"""The widths of a program's layers, for a stream of at least so many bytes."""
_NARROWEST_CELL = 0.125


class Descent:
    """Goes through `lessons` lessons, at a falling learning rate."""

    def __init__(
        self,
        layers: list[np.ndarray],
        inputs: int,
        lessons: int,
        threads: int | None,
        given: tuple[int, int] | None = None,
        table: np.ndarray | None = None,
    ) -> None:
        """With no `given`, the loss is a refiner's.

        `given` is an input and an output. The engine adds what that input says to the output by
        itself, so the loss sees it there, and the program leaves it out. `table` is as
        `losses.probabilities`.
        """
        self._inputs, self._lessons, self._done = inputs, lessons, 0
        self._given = given and (given[0] + 1 - inputs % 2, given[1])
        layers = [layer.copy() for layer in layers]
        if self._given:
            layers[-1][self._given] += 1
        networks = Networks.exactly([round_finely(layer[None]) for layer in layers])
        self._learners = Learners(networks, given is None, threads, table)
        self._learners.each[0].free[SHAPE - ROWS] = 0

    def learn(self, seen: np.ndarray, targets: np.ndarray, uses: int) -> Program:
        """The program after one more lesson, rounded as finely as so many `uses` make worth it."""
        lesson, learners = dense.lesson_of(seen, targets), self._learners
        steps = self._lessons * _PASSES * len(seen) // learners.visits_a_step
        rates = np.array_split(falling_rates(_RATE, steps), self._lessons)[self._done]
        learners.learn(lesson, rates)
        self._done += 1
        layers = learners.each[0].rounded(lesson, uses, alike=True)
        if self._given and self._given[1] < RESULTS:
            counts, sizes = layers[-1]
            counts[self._given] -= (1 << WEIGHT_BITS) // sizes[0, 0]
        return dense.program_of(layers, self._inputs)


def starting_layers(start: Program, size: float) -> list[np.ndarray]:
    """As much of `start` as a stream of `size` bytes can pay for."""
    hidden = next(widths for least, widths in _HIDDEN if size >= least)
    return dense.narrowed(dense.layers_of(start), hidden)


def targets_of(examples: Examples) -> np.ndarray:
    """For `losses.coarse_cost`: an interval's two ends, the error and its price, `[count, 4]`."""
    ends, cells, scale = examples.ends, examples.cells, np.exp2(examples.log_scales)
    width = ends[:, 1] - ends[:, 0]
    coarse = (cells[:, 1] > cells[:, 0]) & (width > scale)
    low, high = np.where(coarse[:, None], cells, ends).T
    middle, half = (low + high) / 2, np.maximum(high - low, _NARROWEST_CELL) / 2
    price = coarse / (scale**2 + width**2 / 12)
    return np.column_stack([middle - half, middle + half, (ends[:, 0] + ends[:, 1]) / 2, price])


def bits_of(program: Program) -> int:
    """About what a program adds to a stream."""
    return 8 * len(pack(write_program(program)))
