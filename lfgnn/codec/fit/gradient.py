"""The network in floats, with its gradient, for the fit to one frame.

`nn.archive` states the same in torch, which takes longer to import than a whole fit takes here.

A unit is a hidden value or an output. One matrix `[units, values]` holds all the layers: a unit's
row has its weights, and zeros for the values that its layer does not read.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.core.dense_layers import UNIT, Span
from lfgnn.codec.fit.losses import coarse_cost, code_length, probabilities, squared_error
from lfgnn.codec.fit.products import COLUMNS, ROWS, aligned_zeros, correlate, multiply
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, gather, load, prefetch, select, splat, store, total

_LINE = 16
"""The columns of a record in one cache line."""


class Work(NamedTuple):
    """The kernels' work space for batches of one size. Examples run along the last axis."""

    spans: np.ndarray
    """`[layers, 3]`: as `layer_spans`, but for an idle output that fills the last block."""
    refining: bool
    """Whether the loss is the refiner's, and not the predictor's."""
    probabilities: np.ndarray
    values: np.ndarray
    """`[inputs + units, batch]`: the inputs, the hidden values and the outputs."""
    slopes: np.ndarray
    """`[units, batch]`: the derivative of each example's loss by each unit's sum."""
    gradient: np.ndarray
    """`[units, padded values]`. A unit's row starts at the first value that it reads."""


def new_work(
    spans: list[Span], refining: bool, batch: int, table: np.ndarray | None = None
) -> Work:
    """Work space for these layers. `batch` is a multiple of `COLUMNS`.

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
    """Each layer's part of `weights [units, values]`, as a view `[inputs, outputs]`."""
    inputs = spans[0].stop
    return [weights[stop - inputs :][:width, start:stop].T for start, stop, width in spans]


def joined(layers: list[np.ndarray], spans: list[Span]) -> np.ndarray:
    """The inverse of `layers_of`."""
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
            both = gather(records[0, pair:], starts)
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
def _judge(work: Any, targets: Any, chosen: Any) -> float:
    """The summed loss of the outputs. Leaves its slopes by them."""
    outputs, slopes, batch = work.values[-ROWS:], work.slopes[-ROWS:], len(chosen)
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
            store(slopes, output * batch + at, found[output + 1])
    return total(nats)


@inner
def _backward(work: Any, weights: Any) -> None:
    """From the outputs' slopes, those of the hidden units. Every later unit reads them."""
    spans, values, slopes = work.spans, work.values, work.slopes
    for layer in range(len(spans) - 2, -1, -1):
        stop, width = spans[layer, 1], spans[layer, 2]
        unit = stop - spans[0, 1]
        readers, own = weights[unit + width :, stop : stop + width].T, slopes[unit:]
        multiply(readers, slopes[unit + width :], own, slopes.shape[1], -np.inf)
        for at in range(0, width * slopes.shape[1], COLUMNS):
            active = load(values[stop:], at, COLUMNS) > 0
            store(own, at, select(active, load(own, at, COLUMNS), 0))


@inner
def backpropagate(work: Any, weights: Any, records: Any, targets: Any, chosen: Any) -> float:
    """The summed loss of a batch of `chosen` examples, in nats. Leaves its gradient in `work`."""
    spans = work.spans
    _unpack(records, chosen, spans[0, 1] // 2, work.values)
    _forward(work, weights)
    nats = _judge(work, targets, chosen)
    _backward(work, weights)
    for layer in range(len(spans)):
        start, stop, width = spans[layer, 0], spans[layer, 1], spans[layer, 2]
        unit = stop - spans[0, 1]
        correlate(work.slopes[unit : unit + width], work.values[start:stop], work.gradient[unit:])
    return nats
