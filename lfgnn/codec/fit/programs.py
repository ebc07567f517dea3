"""`effort=max` fits programs that are dense networks of ReLUs, as layers of the learner.

The layers read a program's inputs, and then a constant 1 that stands for the biases. A zero comes
first where that makes their count even.
"""

from collections.abc import Callable, Iterator

import numpy as np

from lfgnn.codec.core.dense_layers import OUTPUTS, UNIT, WEIGHT_BITS, Networks, layer_spans
from lfgnn.codec.core.program.corrector import CodedValues
from lfgnn.codec.core.program.steps import LARGEST, MOST_WEIGHT, RESULTS, Kind, Program, Step
from lfgnn.codec.fit.learner import SHAPE, Examples, Learner, Schedule
from lfgnn.codec.fit.losses import bin_ends
from lfgnn.codec.fit.weights import narrowed, nearest_networks

EXAMPLES, FEWEST_EXAMPLES = 700_000, 2000
"""A round has at most and at least so many examples."""
_PASSES, _RATE = 8, 0.01
_HIDDEN = ((400_000, (24, 16, 12)), (100_000, (16, 12, 12)), (0, (8, 8, 4)))
"""A program's layers have these widths in a stream of at least so many bytes."""
_ONE_SET = np.zeros(1, np.int64)


def fit_program(
    layers: list[np.ndarray],
    examples: Examples,
    *,
    inputs: int,
    uses: int,
    threads: int | None,
    given: tuple[int, int] | None = None,
    table: np.ndarray | None = None,
    rounds: int = 1,
    redraw: Callable[[Program], Examples] | None = None,
) -> Program:
    """Fit `layers [1, ·, ·]`, and return them as a program with so many `inputs`.

    Args:
        uses: the program will run this often, which sets how finely it is rounded.
        given: the engine adds this input to this output by itself, so the loss sees it there and
            the program leaves it out. With none, the loss is a refiner's.
        table: see `Learner`.
        redraw: it gives the examples of each later round, behind the program so far.
    """
    layers = [layer.copy() for layer in layers]
    shortcut = given and (0, padded(inputs) - 1 - inputs + given[0], given[1])
    if shortcut:
        layers[-1][shortcut] += 1
    learner = Learner(  # A program has no shape, so that output does not learn.
        nearest_networks(layers), threads, refining=not given, frozen=(SHAPE,), table=table
    )

    def export(last: Examples) -> Program:
        network = learner.rounded(last, uses, alike=True)
        if shortcut and shortcut[-1] < RESULTS:
            network.counts[-1][shortcut] -= (1 << WEIGHT_BITS) // network.steps[-1].flat[0]
        return program_of(network, inputs)

    def each_round(last: Examples) -> Iterator[Examples]:
        while True:
            yield last
            assert redraw is not None
            program = export(last)
            del last  # Examples are the largest thing in memory.
            last = redraw(program)

    schedule = Schedule(_RATE, rounds * _PASSES * len(examples.targets), rounds)
    sets = each_round(examples)
    del examples
    return export(learner.fit(schedule, lambda: next(sets)))


def padded(inputs: int) -> int:
    """Return how many inputs the layers have, for a program with so many."""
    return (inputs | 1) + 1


def starting_layers(start: Program, size: float) -> list[np.ndarray]:
    """Return as much of `start` as a stream of `size` bytes can pay for."""
    hidden = next(widths for least, widths in _HIDDEN if size >= least)
    layers = [layer[None] for layer in layers_of(start)]
    return narrowed(layers, np.ones(padded(start.inputs), bool), hidden)


def examples_for(inputs: np.ndarray, targets: np.ndarray) -> Examples:
    """Lay out a program's `inputs [count, ·]` and the loss's `targets [count, ·]` as examples."""
    records = np.zeros((len(inputs), padded(inputs.shape[1])), np.int16)
    records[:, -1 - inputs.shape[1] : -1], records[:, -1] = inputs, UNIT
    return Examples(records.view(np.int32), np.ascontiguousarray(targets, np.float32))


def coarse_examples(values: CodedValues) -> Examples:
    """Return examples for `losses.coarse_cost`: an interval's two ends, the error and its price."""
    ends, bins, scale = values.ends, values.bins, np.exp2(values.log_scales)
    width = ends[:, 1] - ends[:, 0]
    coarse = (bins[:, 1] > bins[:, 0]) & (width > scale)
    low, high = np.where(coarse[:, None], bins, ends).T
    error, price = (ends[:, 0] + ends[:, 1]) / 2, coarse / (scale**2 + width**2 / 12)
    targets = np.column_stack([bin_ends((low + high) / 2, high - low), error, price])
    return examples_for(values.inputs, targets)


def layers_of(program: Program) -> list[np.ndarray]:
    """Return the float layers of a program of sums and ReLUs, whose first alone reads the inputs.

    Each hidden unit is rescaled so that its weights have length 1, and its readers make up for it.
    """
    count, first = program.inputs, (program.inputs | 1) - program.inputs
    hidden = tuple(len(step.operands) for step in program.steps if step.kind == Kind.GREATEST)
    spans, layers = layer_spans(padded(count), hidden), list[np.ndarray]()
    values = np.eye(spans[-1].stop)
    # Each register as a weighted sum of the layers' values.
    registers = np.vstack([0 * values[0], values[first : first + count]])
    for step in program.steps:
        if step.kind == Kind.SUMS:
            weights = step.numbers[step.sets]
            sums = weights[..., :-1] @ registers[step.operands] / 2**step.shift
            sums += weights[..., -1:] / UNIT * values[first + count]
            registers = np.vstack([registers, *sums])
            continue
        start, stop, width = spans[len(layers)]
        read = registers[step.operands[:, 0]]
        if step.kind != Kind.GREATEST or step.operands[:, 1:].any() or read[:, :start].any():
            raise ValueError("the program is not a dense network of ReLUs")
        lengths = np.linalg.norm(read, axis=1, keepdims=True) + 1e-9
        layers.append((read / lengths)[:, start:stop].T)
        registers = np.vstack([registers, lengths * values[stop : stop + width]])
    return [*layers, np.pad(registers[-RESULTS:].T, [(0, 0), (0, OUTPUTS - RESULTS)])]


def program_of(network: Networks, inputs: int) -> Program:
    """Return the program of one network, in each of whose layers all steps are one power of two."""
    spans, steps, free = network.spans, list[Step](), 1 + inputs
    registers = [0] * (1 - inputs % 2) + [
        *range(1, 1 + inputs),
        0,
    ]  # Of each of the layers' values.
    for (counts,), sizes, span in zip(network.counts, network.steps, spans, strict=True):
        last, size = span == spans[-1], int(sizes.flat[0])
        weights = counts[:, :RESULTS] if last else counts
        biases = (weights[(inputs | 1) - span.start] * size * UNIT) >> WEIGHT_BITS
        operands = np.array(registers[span.start : span.stop])
        read = (operands > 0) & weights.any(axis=1)
        weights, shift = _within_range(weights[read], WEIGHT_BITS + 1 - size.bit_length())
        numbers = np.vstack([weights, biases]).T[None].astype(np.int64)
        steps.append(Step(Kind.SUMS, operands[read][None], shift, numbers, _ONE_SET))
        if not last:
            sums = free + np.arange(span.width)
            steps.append(Step(Kind.GREATEST, np.column_stack([sums, 0 * sums])))
            registers, free = registers + (sums + span.width).tolist(), free + 2 * span.width
    return Program(inputs, steps)


def _within_range(weights: np.ndarray, shift: int) -> tuple[np.ndarray, int]:
    """Coarsen `weights [operands, results]` and their shift until a program may hold them."""
    while abs(weights).sum(axis=0).max() > MOST_WEIGHT or abs(weights).max(initial=0) > LARGEST:
        weights, shift = np.rint(weights / 2), shift - 1
    return weights, shift
