"""A network's weights start at random or as part of a wider network's, and end as integers."""

import numpy as np

from lfgnn.codec.core.dense_layers import OUTPUTS, WEIGHT_BITS, Networks, layer_spans
from lfgnn.codec.fit.soap import input_covariance

_ONE = 1 << WEIGHT_BITS
_LARGEST = 32767


def random_layers(inputs: int, hidden: tuple[int, ...], count: int = 1) -> list[np.ndarray]:
    """Return layers `[count, inputs, outputs]` whose last is zero, so that they have no effect."""
    random, spans = np.random.default_rng(0), layer_spans(inputs, hidden)
    layers = [random.normal(0, 0.7 / (b - a) ** 0.5, (count, b - a, n)) for a, b, n in spans]
    return [*layers[:-1], np.zeros_like(layers[-1])]


def narrowed(
    layers: list[np.ndarray], inputs: np.ndarray, hidden: tuple[int, ...]
) -> list[np.ndarray]:
    """Keep the inputs in the mask `inputs`, and the first `hidden` units of each hidden layer."""
    wide = tuple(layer.shape[-1] for layer in layers[:-1])
    units = (np.arange(width) < few for width, few in zip(wide, hidden, strict=True))
    kept = np.concatenate([inputs, *units])
    spans = zip(layers, layer_spans(len(inputs), wide), (*hidden, OUTPUTS), strict=True)
    return [layer[..., kept[span.start : span.stop], :width] for layer, span, width in spans]


def nearest_networks(layers: list[np.ndarray]) -> Networks:
    """Return the integer networks that are nearest to float layers `[count, inputs, outputs]`."""
    return Networks.exactly([round_finely(layer) for layer in layers])


def round_taps(taps: np.ndarray) -> np.ndarray:
    """Round a filter's taps through their running sum, which keeps their sum at exactly one."""
    return np.diff(round_finely(np.cumsum(taps).clip(-3, 3) / 8) * 8, prepend=0)


def round_to(weights: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    """Return the nearest counts of `steps` that the kernels can hold, int16."""
    most = _LARGEST // steps
    return np.rint(weights * _ONE / steps).clip(-most, most).astype(np.int16)


def round_finely(weights: np.ndarray) -> np.ndarray:
    """Return the nearest weights that the kernels can hold."""
    return round_to(weights, 1)


def round_for_rate(
    weights: np.ndarray, inputs: np.ndarray, deltas: np.ndarray, uses: int, alike: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cheapest counts `[inputs, outputs]` and steps for a layer that runs `uses` times.

    `inputs` and `deltas` are `[·, samples]`, as backpropagation leaves them. A step Δ saves ln Δ
    nats in the header and costs `uses · curvature · Δ² / 24` in the samples, so the best one is
    `√(12 / (uses · curvature))`. Each input's rounding error is handed on to the inputs that are
    correlated with it, as in GPTQ (Frantar et al., 2023). With `alike`, all outputs take one step,
    which is a power of two.
    """
    sensitivity = np.mean(deltas**2, axis=1, dtype=np.float64) + 1e-12
    covariance = input_covariance(inputs.astype(np.float64), deltas) + 1e-3 * np.eye(len(inputs))
    carry = np.linalg.cholesky(np.linalg.inv(covariance)).T
    curvature = sensitivity * np.mean(np.diag(carry) ** -2)
    steps = np.rint(_ONE * np.sqrt(12 / (uses * curvature))).clip(1, _ONE).astype(np.int64)
    if alike:
        steps[:] = 2 ** np.rint(np.log2(np.mean(steps**-2.0)) / -2)

    left, counts = weights.astype(np.float64), np.empty(weights.shape, np.int64)
    for row in range(len(left)):
        counts[row] = round_to(left[row], steps)
        error = left[row] - counts[row] * steps / _ONE
        left[row:] -= np.outer(carry[row, row:] / carry[row, row], error)
    return counts, steps[None]
