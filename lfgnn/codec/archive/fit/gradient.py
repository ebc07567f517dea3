"""The network in floats, with its gradient, for the fit to one frame.

`nn.archive` states the same in torch, which takes longer to import than a whole fit takes here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lfgnn.codec.archive.entropy.distribution import (
    CELLS,
    CELLS_A_SCALE,
    PRECISION,
    SHAPES,
    cumulative_table,
)
from lfgnn.codec.archive.fit.examples import Examples
from lfgnn.codec.archive.predictor.dense_layers import OUTPUTS, UNIT, Span
from lfgnn.codec.archive.predictor.sample_network import LANES
from lfgnn.support.jit import inner, kernel
from lfgnn.support.simd import convert, gather, load, store

LEAST_PROBABILITY = 1e-6

Loss = Callable[[np.ndarray, np.ndarray, np.ndarray], None]
"""From outputs `[OUTPUTS, batch]` and targets `[batch, 2]`, writes the loss's slopes, in nats."""


def code_length_slopes(outputs: np.ndarray, bins: np.ndarray, slopes: np.ndarray) -> None:
    """The predictor's loss."""
    _code_length_slopes(outputs, bins, cumulative_table(), slopes)


def squared_error_slopes(outputs: np.ndarray, errors: np.ndarray, slopes: np.ndarray) -> None:
    """The refiner's loss. A quantiser gives up a squared error of ⅙ cell² for each nat."""
    slopes[0], slopes[1:] = 12 * (outputs[0] - errors[:, 0]), 0


class Backpropagation:
    """Work space for batches of one size. Samples run along the last axis."""

    def __init__(self, spans: list[Span], loss: Loss, batch: int) -> None:
        self._spans, self._loss = spans, loss
        self.values = np.empty((spans[-1][1] + OUTPUTS, batch), np.float32)
        """The inputs, the hidden values and the outputs of the last batch."""
        self.slopes = np.empty_like(self.values)
        """The derivative of each sample's loss by each layer's sums."""

    def gradients(
        self, weights: list[np.ndarray], examples: Examples, chosen: np.ndarray
    ) -> list[np.ndarray]:
        """The gradient of the summed loss of the chosen examples, for each layer."""
        values, slopes = self.values, self.slopes
        _unpack(examples.records, chosen, self._spans[0][1] // 2, values)
        layers = list(zip(weights, self._spans, strict=True))
        for matrix, (start, stop, width) in layers:
            sums = np.matmul(matrix.T, values[start:stop], out=values[stop : stop + width])
            if matrix is not weights[-1]:
                _rectify(sums.reshape(-1))
        self._loss(values[-OUTPUTS:], examples.targets.take(chosen, axis=0), slopes[-OUTPUTS:])
        for depth in reversed(range(len(layers) - 1)):
            _, first, width = self._spans[depth]
            readers = [m[first - start :][:width] for m, (start, _, _) in layers[depth + 1 :]]
            own = slice(first, first + width)
            np.matmul(np.concatenate(readers, axis=1), slopes[own.stop :], out=slopes[own])
            _block_idle(values[own].reshape(-1), slopes[own].reshape(-1))
        return [values[start:stop] @ slopes[stop : stop + n].T for start, stop, n in self._spans]


@kernel
def _unpack(records: Any, chosen: Any, pairs: int, values: Any) -> None:
    """Put the inputs of the chosen records, whose count is a multiple of `LANES`, in `values`."""
    batch, columns = len(chosen), records.shape[1]
    for sample in range(0, batch, LANES):
        starts = load(chosen, sample, LANES) * columns
        for pair in range(pairs):
            both = gather(records, starts + pair)
            low, high = convert(both << 16 >> 16, np.float32), convert(both >> 16, np.float32)
            store(values, 2 * pair * batch + sample, low * (1 / UNIT))
            store(values, (2 * pair + 1) * batch + sample, high * (1 / UNIT))


@kernel
def _rectify(sums: Any) -> None:
    for at in range(len(sums)):
        sums[at] = max(sums[at], np.float32(0))


@kernel
def _block_idle(values: Any, slopes: Any) -> None:
    for at in range(len(values)):
        slopes[at] *= np.float32(values[at] > 0)


@inner
def _look_up(cumulative: Any, shape: int, blend: float, z: float) -> Any:
    """Between two shapes: the probability below `z`, and its derivatives by z and by `blend`."""
    place = min(max(z * CELLS_A_SCALE + CELLS // 2, 0.0), CELLS)
    cell = int(place)
    heavy, light = cumulative[shape, cell], cumulative[shape + 1, cell]
    heavy_rise, light_rise = (
        cumulative[shape, cell + 1] - heavy,
        cumulative[shape + 1, cell + 1] - light,
    )
    heavy, light = heavy + heavy_rise * (place - cell), light + light_rise * (place - cell)
    rise = heavy_rise + blend * (light_rise - heavy_rise) if place > 0 else 0.0
    return heavy + blend * (light - heavy), rise * CELLS_A_SCALE, light - heavy


@kernel
def _code_length_slopes(outputs: Any, bins: Any, cumulative: Any, slopes: Any) -> None:
    for sample in range(outputs.shape[1]):
        inverse = np.exp2(-min(max(outputs[1, sample], np.float32(-12)), np.float32(12)))
        low = (bins[sample, 0] - outputs[0, sample]) * inverse
        high = (bins[sample, 1] - outputs[0, sample]) * inverse
        wanted = 4 * outputs[2, sample] + (SHAPES - 1) / 2
        place = min(max(wanted, 0.0), SHAPES - 1)
        shape = min(int(place), SHAPES - 2)
        below, density_low, blend_low = _look_up(cumulative, shape, place - shape, low)
        above, density_high, blend_high = _look_up(cumulative, shape, place - shape, high)
        surprise = 1 / (above - below + LEAST_PROBABILITY * (1 << PRECISION))
        slopes[0, sample] = (density_high - density_low) * inverse * surprise
        slopes[1, sample] = (density_high * high - density_low * low) * np.log(2) * surprise
        # Past the last shape, a gentle pull takes the place of the slope that is lost.
        slope = 4 * (blend_low - blend_high) * surprise
        slopes[2, sample] = slope if wanted == place else 0.004 * (wanted - place)
