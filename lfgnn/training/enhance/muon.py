"""The optimizer of an enhancer."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_QUINTIC = 3.4445, -4.7750, 2.0315
_LEAST_SIDE = 8
_WARM_UP = 30
"""The rate rises over so many steps."""


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised steps for matrices (Jordan et al., 2024), and Adam for the rest.

    Neighbouring samples are so alike that a few directions carry most of a gradient. Orthogonal
    steps learn the others as quickly. torch's own Muon takes nothing but matrices.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, decay: float = 0.03) -> None:
        super().__init__(parameters, {"lr": lr, "decay": decay, "steps": 0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Move every parameter against its gradient."""
        group = self.param_groups[0]
        group["steps"] += 1
        rate = group["lr"] * min(group["steps"] / _WARM_UP, 1)
        for parameter in group["params"]:
            gradient, state = parameter.grad, self.state[parameter]
            if gradient is None:
                continue
            if not state:
                state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            ahead = gradient.lerp(state["mean"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
            if gradient.ndim == 2 and min(gradient.shape) >= _LEAST_SIDE:
                direction = _orthogonalised(ahead) * (0.2 * max(gradient.shape) ** 0.5)
                direction += group["decay"] * parameter
            else:
                square = state["square"].lerp_(gradient.square(), 1 - _MEMORY)
                direction = ahead / ((square / (1 - _MEMORY ** group["steps"])).sqrt() + 1e-10)
            parameter.sub_(direction, alpha=rate)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """`matrix` with all its singular values near 1, by five Newton-Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    (a, b, c), matrix = _QUINTIC, matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix
