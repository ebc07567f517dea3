"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of a weight matrix's gradients.

Neighbouring samples are strongly correlated, so plain Adam needs several times the steps.
"""

from typing import Any

import numpy as np

from lfgnn.support.jit import kernel

_MOMENTUM, _MEMORY = 0.9, 0.98
_TURN_EVERY = 128
"""Steps between eigendecompositions. Before that, the gap doubles from one."""


class Soap:
    """The optimiser for one float32 matrix."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        rows, columns = (np.eye(side, dtype=np.float32) for side in shape)
        self.state: dict[str, np.ndarray] = {
            "steps": np.zeros(1, np.int64),
            "mean": np.zeros(shape, np.float32),
            "square": np.zeros(shape, np.float32),
            "row_covariance": 0 * rows,
            "column_covariance": 0 * columns,
            "row_basis": rows,
            "column_basis": columns,
        }
        """All that a checkpoint must hold."""

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The change that a learning rate of 1 would subtract from the weights."""
        state = self.state
        state["steps"][0] = steps = int(state["steps"][0]) + 1
        if steps < _TURN_EVERY or steps % 2:
            state["row_covariance"] += gradient @ gradient.T
            state["column_covariance"] += gradient.T @ gradient
        if steps % _TURN_EVERY == 0 or _TURN_EVERY % steps == 0:
            self._turn_bases()
        left, right = state["row_basis"], state["column_basis"]
        turned = left.T @ gradient @ right
        _adam(turned.ravel(), state["mean"].ravel(), state["square"].ravel(), steps)
        return left @ turned @ right.T

    def _turn_bases(self) -> None:
        state, turns = self.state, []
        for side in ("row", "column"):
            basis = np.linalg.eigh(state[f"{side}_covariance"])[1]
            turns.append(state[f"{side}_basis"].T @ basis)
            state[f"{side}_basis"] = basis
            state[f"{side}_covariance"] *= 0.5
        left, right = turns
        state["mean"] = left.T @ state["mean"] @ right
        state["square"] = (left * left).T @ state["square"] @ (right * right)


@kernel
def _adam(gradient: Any, mean: Any, square: Any, steps: int) -> None:
    """Replace `gradient` by Adam's direction."""
    unbias = np.float32(np.sqrt(1 - _MEMORY**steps) / (1 - _MOMENTUM**steps))
    for at in range(len(gradient)):
        mean[at] += np.float32(1 - _MOMENTUM) * (gradient[at] - mean[at]) + np.float32(1e-20)
        square[at] += np.float32(1 - _MEMORY) * (gradient[at] ** 2 - square[at]) + np.float32(1e-8)
        gradient[at] = unbias * mean[at] / np.sqrt(square[at])
