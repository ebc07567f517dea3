"""Float weights to integers, no finer than they are worth."""

import numpy as np

from lfgnn.codec.core.dense_layers import WEIGHT_BITS
from lfgnn.codec.fit.soap import input_covariance

Rounded = tuple[np.ndarray, np.ndarray]
"""One network's layer: counts `[inputs, outputs]` and steps `[1, outputs]`."""

_ONE = 1 << WEIGHT_BITS
_LARGEST = 32767


def round_to(weights: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    """The nearest counts of `steps` that the kernels can hold, int16."""
    most = _LARGEST // steps
    return np.rint(weights * _ONE / steps).clip(-most, most).astype(np.int16)


def round_finely(weights: np.ndarray) -> np.ndarray:
    """The nearest weights that the kernels can hold."""
    return round_to(weights, 1)


def round_thriftily(
    weights: np.ndarray, inputs: np.ndarray, slopes: np.ndarray, uses: int, alike: bool = False
) -> Rounded:
    """The cheapest integers, in all, for a layer that runs `uses` times.

    `inputs` and `slopes` are `[·, samples]`, as backpropagation leaves them. A step Δ saves ln Δ
    nats in the header and costs `uses · curvature · Δ² / 24` in the samples, so the best one is
    `√(12 / (uses · curvature))`. Each input's rounding error is handed on to the inputs that are
    correlated with it, as in GPTQ (Frantar et al., 2023). With `alike`, all outputs take one step,
    which is a power of two.
    """
    sensitivity = np.mean(slopes**2, axis=1, dtype=np.float64) + 1e-12
    covariance = input_covariance(inputs.astype(np.float64), slopes) + 1e-3 * np.eye(len(inputs))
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
