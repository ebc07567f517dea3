"""These kernels run a network in floats and find its gradient, for the fit to one frame.

`nn.archive` states the same in torch, which takes longer to import than a whole fit takes here.

A unit is a hidden value or an output. One matrix `[units, values]` holds all the layers: a unit's
row has its weights, and zeros for the values that its layer does not read.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.core.dense_layers import UNIT, Span
from lfgnn.codec.core.lanes import aligned_zeros
from lfgnn.codec.fit.losses import coarse_cost, code_length, probabilities, squared_error
from lfgnn.codec.fit.products import COLUMNS, ROWS, correlate, multiply
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, gather, load, prefetch, select, splat, store, total

_LINE = 16
"""One cache line holds this many columns of a record."""


class Work(NamedTuple):
    """It is the kernels' work space for batches of one size. Examples run along the last axis."""

    spans: np.ndarray
    """These `[layers, 3]` are as `layer_spans`, but an idle output fills the last block."""
    refining: bool
    """It says whether the loss is the refiner's, and not the predictor's."""
    probabilities: np.ndarray
    values: np.ndarray
    """It holds the inputs, the hidden values and the outputs: `[inputs + units, batch]`."""
    deltas: np.ndarray
    """It holds the derivative of each example's loss by each unit's sum: `[units, batch]`."""
    gradient: np.ndarray
    """It is `[units, padded values]`. A unit's row starts at the first value that it reads."""


def new_work(
    spans: list[Span], refining: bool, batch: int, table: np.ndarray | None = None
) -> Work:
    """Return work space for these layers. `batch` is a multiple of `COLUMNS`.

    `table` stands in for `losses.probabilities`, where another engine's distribution is meant.
    """
    inputs, values = spans[0].stop, spans[-1].stop
    units = values - inputs + ROWS
    return Work(
        np.array([*spans[:-1], spans[-1]._replace(width=ROWS)], np.int64),
        refining,
        probabilities() if table is None else table,
        aligned_zeros(inputs + units, batch),
        aligned_zeros(units, batch),
        aligned_zeros(units, values + -values % COLUMNS),
    )


def layers_of(weights: np.ndarray, spans: list[Span]) -> list[np.ndarray]:
    """Return each layer's part of `weights [units, values]`, as a view `[inputs, outputs]`."""
    inputs = spans[0].stop
    return [weights[stop - inputs :][:width, start:stop].T for start, stop, width in spans]


def joined(layers: list[np.ndarray], spans: list[Span]) -> np.ndarray:
    """Invert `layers_of`."""
    weights = aligned_zeros(spans[-1].stop - spans[0].stop + ROWS, spans[-1].stop)
    for part, layer in zip(layers_of(weights, spans), layers, strict=True):
        part[:] = layer
    return weights


@inner
def _unpack(records: Any, chosen: Any, pairs: int, values: Any) -> None:
    """Put the inputs of the chosen records, which hold two to a column, in `values`."""
    batch, columns = len(chosen), records.shape[1]
    for first in range(0, batch, COLUMNS):
        for later in range(first + COLUMNS, min(first + 2 * COLUMNS, batch)):
            for column in range(0, pairs + _LINE - 1, _LINE):
                prefetch(records, chosen[later] * columns + min(column, pairs - 1))
        starts = convert(load(chosen, first, COLUMNS), np.int64) * columns
        for pair in range(pairs):
            both = gather(records, starts + pair)
            low, high = convert(both << 16 >> 16, np.float32), convert(both >> 16, np.float32)
            store(values, 2 * pair * batch + first, low * (1 / UNIT))
            store(values, (2 * pair + 1) * batch + first, high * (1 / UNIT))


@inner
def _forward(work: Any, weights: Any) -> None:
    spans, values = work.spans, work.values
    for layer in range(len(spans)):
        start, stop, width = spans[layer, 0], spans[layer, 1], spans[layer, 2]
        own = weights[stop - spans[0, 1] :][:width, start:stop]
        least = 0.0 if layer < len(spans) - 1 else -np.inf
        multiply(own, values[start:], values[stop:], values.shape[1], least)


@inner
def _apply_loss(work: Any, targets: Any, chosen: Any) -> float:
    """Return the summed loss of the outputs, and leave its derivatives by them in `deltas`."""
    outputs, deltas, batch = work.values[-ROWS:], work.deltas[-ROWS:], len(chosen)
    nats = splat(np.float32(0), COLUMNS)
    for at in range(0, batch, COLUMNS):
        rows = targets.shape[1] * load(chosen, at, COLUMNS)
        given = (
            load(outputs, at, COLUMNS),
            load(outputs, batch + at, COLUMNS),
            load(outputs, 2 * batch + at, COLUMNS),
        )
        first, second = gather(targets, rows), gather(targets, rows + 1)
        if work.refining:
            found = squared_error(given, first)
        elif targets.shape[1] > 2:
            error, price = gather(targets, rows + 2), gather(targets, rows + 3)
            found = coarse_cost(work.probabilities, given, first, second, error, price)
        else:
            found = code_length(work.probabilities, given, first, second)
        nats += found[0]
        for output in range(3):
            store(deltas, output * batch + at, found[output + 1])
    return total(nats)


@inner
def _backward(work: Any, weights: Any) -> None:
    """Find the hidden units' deltas from the outputs'. Every later unit reads them."""
    spans, values, deltas = work.spans, work.values, work.deltas
    for layer in range(len(spans) - 2, -1, -1):
        stop, width = spans[layer, 1], spans[layer, 2]
        unit = stop - spans[0, 1]
        readers, own = weights[unit + width :, stop : stop + width].T, deltas[unit:]
        multiply(readers, deltas[unit + width :], own, deltas.shape[1], -np.inf)
        for at in range(0, width * deltas.shape[1], COLUMNS):
            active = load(values[stop:], at, COLUMNS) > 0
            store(own, at, select(active, load(own, at, COLUMNS), 0))


@inner
def backpropagate(work: Any, weights: Any, records: Any, targets: Any, chosen: Any) -> float:
    """Return the summed loss of the `chosen` examples, in nats. Leave its gradient in `work`."""
    spans = work.spans
    _unpack(records, chosen, spans[0, 1] // 2, work.values)
    _forward(work, weights)
    nats = _apply_loss(work, targets, chosen)
    _backward(work, weights)
    for layer in range(len(spans)):
        start, stop, width = spans[layer, 0], spans[layer, 1], spans[layer, 2]
        unit = stop - spans[0, 1]
        correlate(work.deltas[unit : unit + width], work.values[start:stop], work.gradient[unit:])
    return nats
