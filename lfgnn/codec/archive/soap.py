"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of a weight matrix's gradients.

Neighbouring samples are strongly correlated, so plain Adam needs several times the steps.
"""

from typing import Any

import numpy as np

from lfgnn.jit import kernel

_MOMENTUM, _MEMORY = 0.9, 0.98


class Soap:
    """The optimiser's state for one float32 matrix."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._steps, self._next_basis = 0, 1
        self._mean, self._square = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        self._covariances = [np.zeros((side, side), np.float32) for side in shape]
        self._bases = [np.eye(side, dtype=np.float32) for side in shape]

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The change that a learning rate of 1 would subtract from the weights."""
        self._steps += 1
        if self._steps < 32 or self._steps % 2:
            self._covariances[0] += gradient @ gradient.T
            self._covariances[1] += gradient.T @ gradient
        if self._steps == self._next_basis:
            self._next_basis += min(self._steps, 96)
            self._turn_bases()
        left, right = self._bases
        turned = left.T @ gradient @ right
        _adam(turned.reshape(-1), self._mean.reshape(-1), self._square.reshape(-1), self._steps)
        return left @ turned @ right.T

    def _turn_bases(self) -> None:
        old, self._bases = self._bases, [np.linalg.eigh(each)[1] for each in self._covariances]
        left, right = (before.T @ after for before, after in zip(old, self._bases, strict=True))
        self._mean = left.T @ self._mean @ right
        self._square = (left * left).T @ self._square @ (right * right)
        for covariance in self._covariances:
            covariance *= 0.5


@kernel
def _adam(gradient: Any, mean: Any, square: Any, steps: int) -> None:
    """Replace `gradient` by Adam's direction."""
    unbias = np.float32(np.sqrt(1 - _MEMORY**steps) / (1 - _MOMENTUM**steps))
    for at in range(len(gradient)):
        mean[at] += np.float32(1 - _MOMENTUM) * (gradient[at] - mean[at]) + np.float32(1e-20)
        square[at] += np.float32(1 - _MEMORY) * (gradient[at] ** 2 - square[at]) + np.float32(1e-8)
        gradient[at] = unbias * mean[at] / np.sqrt(square[at])
