"""Programs that are dense networks of ReLUs, to and from the layers that the archive's fit learns.

The layers read a program's inputs, and then a constant 1 that stands for the biases. A zero comes
first where that makes their count even.
"""

import numpy as np

from lfgnn.codec.core.dense_layers import (
    OUTPUTS,
    PHASES,
    UNIT,
    WEIGHT_BITS,
    Span,
    layer_spans,
)
from lfgnn.codec.core.program.steps import LARGEST, MOST_WEIGHT, RESULTS, Kind, Program, Step
from lfgnn.codec.fit.examples import Examples
from lfgnn.codec.fit.rounding import Rounded

_ONE_SET = np.zeros(1, np.int64)


def spans_for(inputs: int, hidden: tuple[int, ...]) -> list[Span]:
    """Of the layers for a program with so many inputs."""
    return layer_spans((inputs | 1) + 1, hidden)


def lesson_of(inputs: np.ndarray, targets: np.ndarray) -> Examples:
    """For the layers, from a program's `inputs [count, ·]` and the losses' `targets [count, ·]`."""
    records = np.zeros((len(inputs), (inputs.shape[1] | 1) + 1), np.int16)
    records[:, -1 - inputs.shape[1] : -1], records[:, -1] = inputs, UNIT
    bounds = np.array([0] + [len(inputs)] * PHASES)
    return Examples(records.view(np.int32), np.ascontiguousarray(targets, np.float32), bounds)


def random_layers(inputs: int, hidden: tuple[int, ...]) -> list[np.ndarray]:
    """`[inputs, outputs]` each, of a network that has no effect yet."""
    random, spans = np.random.default_rng(0), spans_for(inputs, hidden)
    layers = [random.normal(0, 0.7 / (b - a) ** 0.5, (b - a, n)) for a, b, n in spans]
    return [*layers[:-1], 0 * layers[-1]]


def layers_of(program: Program) -> list[np.ndarray]:
    """The float layers of a program of sums and ReLUs, in which only the first reads the inputs.

    Each hidden unit is rescaled so that its weights have length 1, and its readers make up for it.
    """
    count, first = program.inputs, (program.inputs | 1) - program.inputs
    hidden = tuple(len(step.operands) for step in program.steps if step.kind == Kind.GREATEST)
    spans, layers = spans_for(count, hidden), list[np.ndarray]()
    values = np.eye(spans[-1].stop)
    # Each cell as a weighted sum of the layers' values.
    cells = np.vstack([0 * values[0], values[first : first + count]])
    for step in program.steps:
        if step.kind == Kind.SUMS:
            weights = step.numbers[step.sets]
            sums = weights[..., :-1] @ cells[step.operands] / 2**step.shift
            sums += weights[..., -1:] / UNIT * values[first + count]
            cells = np.vstack([cells, *sums])
            continue
        start, stop, width = spans[len(layers)]
        read = cells[step.operands[:, 0]]
        if step.kind != Kind.GREATEST or step.operands[:, 1:].any() or read[:, :start].any():
            raise ValueError("the program is not a dense network of ReLUs")
        lengths = np.linalg.norm(read, axis=1, keepdims=True) + 1e-9
        layers.append((read / lengths)[:, start:stop].T)
        cells = np.vstack([cells, lengths * values[stop : stop + width]])
    return [*layers, np.pad(cells[-RESULTS:].T, [(0, 0), (0, OUTPUTS - RESULTS)])]


def narrowed(layers: list[np.ndarray], hidden: tuple[int, ...]) -> list[np.ndarray]:
    """`layers`, with only the first so many units of each hidden one."""
    inputs, wide = len(layers[0]), tuple(layer.shape[1] for layer in layers[:-1])
    pairs = zip((inputs, *wide), (inputs, *hidden), strict=True)
    kept = np.concatenate([np.arange(count) < few for count, few in pairs])
    spans = zip(layers, layer_spans(inputs, wide), (*hidden, OUTPUTS), strict=True)
    return [layer[kept[span.start : span.stop], :width] for layer, span, width in spans]


def program_of(layers: list[Rounded], inputs: int) -> Program:
    """The program of rounded layers, in each of which all steps are one power of two."""
    hidden = tuple(counts.shape[1] for counts, _ in layers[:-1])
    spans, steps, free = spans_for(inputs, hidden), list[Step](), 1 + inputs
    cells = [0] * (1 - inputs % 2) + [*range(1, 1 + inputs), 0]  # Of each of the layers' values.
    for (counts, sizes), span in zip(layers, spans, strict=True):
        last, size = span == spans[-1], int(sizes.flat[0])
        weights = counts[:, :RESULTS] if last else counts
        biases = (weights[(inputs | 1) - span.start] * size * UNIT) >> WEIGHT_BITS
        operands = np.array(cells[span.start : span.stop])
        read = (operands > 0) & weights.any(axis=1)
        weights, shift = _within_range(weights[read], WEIGHT_BITS + 1 - size.bit_length())
        numbers = np.vstack([weights, biases]).T[None].astype(np.int64)
        steps.append(Step(Kind.SUMS, operands[read][None], shift, numbers, _ONE_SET))
        if not last:
            sums = free + np.arange(span.width)
            steps.append(Step(Kind.GREATEST, np.column_stack([sums, 0 * sums])))
            cells, free = cells + (sums + span.width).tolist(), free + 2 * span.width
    return Program(inputs, steps)


def _within_range(weights: np.ndarray, shift: int) -> tuple[np.ndarray, int]:
    """`weights [operands, results]` and their shift, made coarser until a program may hold them."""
    while abs(weights).sum(axis=0).max() > MOST_WEIGHT or abs(weights).max(initial=0) > LARGEST:
        weights, shift = np.rint(weights / 2), shift - 1
    return weights, shift
