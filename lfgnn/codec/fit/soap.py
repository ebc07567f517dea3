"""The optimiser is Adam in the eigenbases of each layer's inputs and deltas.

Neighbouring samples are strongly correlated, so plain Adam needs several times the steps. This is
SOAP (Vyas et al., 2024), but with the bases taken from a batch of examples, as in EKFAC (George et
al., 2018), so that they are right from the first step.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import aligned_zeros
from lfgnn.codec.fit.gradient import Work, backpropagate
from lfgnn.codec.fit.products import COLUMNS, multiply
from lfgnn.support.jit import bare_kernel, inner

MOMENTUM, MEMORY = 0.9, 0.98
"""Each step keeps these shares of the gradient's mean, and of its mean square."""


class Bases(NamedTuple):
    """It holds eigenvectors for each layer, padded with zeros."""

    inputs: np.ndarray
    """These `[layers, 2, padded values, padded values]` are columns, and then rows."""
    units: np.ndarray
    """These `[layers, 2, units, units]` are rows, and then columns."""


class Moments(NamedTuple):
    """It holds Adam's memory of the gradient in the bases. Each array has the gradient's shape."""

    mean: np.ndarray
    square: np.ndarray
    spare: np.ndarray
    steps: np.ndarray
    """It is int64 `[1]`."""


def new_bases(work: Work) -> Bases:
    """Return zeros, which `update_bases` replaces."""
    layers, (units, values) = len(work.spans), work.gradient.shape
    return Bases(aligned_zeros(layers, 2, values, values), aligned_zeros(layers, 2, units, units))


def new_moments(work: Work) -> Moments:
    """Return the moments before the first step."""
    mean, square, spare = aligned_zeros(3, *work.gradient.shape)
    return Moments(mean, square, spare, np.zeros(1, np.int64))


def input_covariance(inputs: np.ndarray, deltas: np.ndarray) -> np.ndarray:
    """Return the covariance of `inputs [·, examples]`, weighted by the sizes of their `deltas`."""
    squares = deltas**2 + 1e-12
    emphasis = (squares / squares.mean(axis=1, keepdims=True)).mean(axis=0)
    weighted = inputs * np.sqrt(emphasis)
    return weighted @ weighted.T / inputs.shape[1]


def update_bases(bases: Bases, layer: int, seen: Work, copies: list[Moments]) -> None:
    """Renew a layer's bases from the batch in `seen`, and carry the moments over to them."""
    start, stop, width = seen.spans[layer]
    units, count = slice(stop - seen.spans[0, 1], stop - seen.spans[0, 1] + width), stop - start
    deltas = seen.deltas[units]
    across = np.linalg.eigh(input_covariance(seen.values[start:stop], deltas))[1]
    down = np.linalg.eigh(deltas @ deltas.T)[1]
    old_across = bases.inputs[layer, :, :count, :count]
    old_down = bases.units[layer, :, :width, :width]
    left, right = down.T @ old_down[1], old_across[1] @ across
    for moments in copies:
        mean, square = moments.mean[units, :count], moments.square[units, :count]
        mean[:], square[:] = left @ mean @ right, left**2 @ square @ right**2
    old_across[:], old_down[:] = (across, across.T), (down.T, down)


@inner
def _adam(gradient: Any, mean: Any, square: Any, unbias: float) -> None:
    """Replace a row of the gradient by Adam's direction. The small terms keep floats normal."""
    for at in range(len(gradient)):
        mean[at] += np.float32(1 - MOMENTUM) * (gradient[at] - mean[at]) + np.float32(1e-20)
        square[at] += np.float32(1 - MEMORY) * (gradient[at] ** 2 - square[at]) + np.float32(1e-8)
        gradient[at] = unbias * mean[at] / np.sqrt(square[at])


@inner
def _direct(work: Any, bases: Any, moments: Any, layer: int, unbias: float) -> None:
    """Replace a layer's gradient by the direction in which its weights should fall."""
    start, stop, width = work.spans[layer, 0], work.spans[layer, 1], work.spans[layer, 2]
    unit, count = stop - work.spans[0, 1], stop - start
    gradient, spare, padded = work.gradient[unit:], moments.spare, count + -count % COLUMNS
    for way in range(2):
        multiply(gradient[:width, :count], bases.inputs[layer, way], spare, count, -np.inf)
        multiply(bases.units[layer, way, :width, :width], spare, gradient, count, -np.inf)
        for row in range(unit, unit + width if way == 0 else 0):
            _adam(work.gradient[row, :padded], moments.mean[row], moments.square[row], unbias)


@bare_kernel
def descend(
    work: Any,
    weights: Any,
    bases: Any,
    moments: Any,
    examples: Any,
    batches: Any,
    rates: Any,
    free: Any,
    decay: float,
) -> float:
    """Take a step for each row of `batches [steps, batch]`, and return their summed loss.

    `examples` holds the records and the targets, and `rates [steps]` the learning rates. A unit
    moves as far as `free [units]` lets it. With no rates, this only backpropagates.
    """
    (records, targets), spans, nats = examples, work.spans, 0.0
    for step in range(len(batches)):
        nats += backpropagate(work, weights, records, targets, batches[step])
        if len(rates) == 0:
            continue
        moments.steps[0] += 1
        done = float(moments.steps[0])
        unbias = np.float32(np.sqrt(1 - MEMORY**done) / (1 - MOMENTUM**done))
        for layer in range(len(spans)):
            _direct(work, bases, moments, layer, unbias)
            start, stop, width = spans[layer, 0], spans[layer, 1], spans[layer, 2]
            for unit in range(stop - spans[0, 1], stop - spans[0, 1] + width):
                row, rate = weights[unit, start:stop], rates[step] * free[unit]
                for at in range(len(row)):
                    row[at] -= rate * (work.gradient[unit, at] + np.float32(decay) * row[at])
    return nats
