"""Gradient descent that never waits for the device, and the check for a run that diverges."""

import math
import statistics
from collections import deque
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lfgnn.codec.fit.soap import MEMORY, MOMENTUM
from lfgnn.errors import LfgnnError

_FIRST_STEPS, _RECENT_STEPS, _MOST_SKIPPED = 3, 20, 5
_LEAST_RISE = 4.0


class DivergenceError(LfgnnError):
    """Training has gone astray, so it writes no model."""

    def __init__(self, step: int, symptom: str) -> None:
        super().__init__(
            f"training diverged at step {step}: {symptom}. No model was written; lower the "
            "recipe's learning rate, and add overwrite=true to start afresh"
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return LfgnnError, self.args  # A launcher sends errors between processes.


def descend(
    loss: Tensor, parameters: Iterable[Tensor], optimizer: torch.optim.Optimizer, limit: float
) -> Tensor:
    """Step against the gradient, clipped to the norm `limit`. Gives its norm before that.

    A gradient that is not finite counts as zero.
    """
    loss.backward()
    parameters = list(parameters)
    norm = torch.nn.utils.clip_grad_norm_(parameters, limit)
    for parameter in parameters:
        if parameter.grad is not None:
            parameter.grad.nan_to_num_(0, 0, 0)
    optimizer.step()
    optimizer.zero_grad()
    return norm


class DivergenceCheck:
    """Raises DivergenceError for losses that stop being finite, or that climb far and stay there.

    A few steps in a row may be invalid, as one odd batch can make them so.
    """

    def __init__(self) -> None:
        self._first: list[float] = []
        self._recent: deque[tuple[int, float]] = deque(maxlen=_RECENT_STEPS)
        self._skipped: list[int] = []

    def add(self, step: int, loss: float, gradient_norm: float, last: bool) -> None:
        """Take in one step. After the `last` one, nothing can recover."""
        if not math.isfinite(loss + gradient_norm):
            self._skipped.append(step)
            if len(self._skipped) >= _MOST_SKIPPED or (last and len(self._skipped) > 1):
                what = "its gradient" if math.isfinite(loss) else "the loss"
                raise DivergenceError(self._skipped[0], f"{what} is not finite from there on")
            return
        self._skipped.clear()
        if len(self._first) < _FIRST_STEPS:
            self._first.append(loss)
            return
        self._recent.append((step, loss))
        if last or len(self._recent) == _RECENT_STEPS:
            start, now = max(self._first), statistics.median(loss for _, loss in self._recent)
            limit = start + max(abs(start), _LEAST_RISE)
            if now > limit:
                first = next(step for step, loss in self._recent if loss > limit)
                raise DivergenceError(first, f"the loss rose from {start:.3g} to {now:.3g}")


class SoapOptimizer(torch.optim.Optimizer):
    """Adam in the eigenbasis of each layer's inputs, for stacks `[networks, inputs, outputs]`.

    A step stays on the device. Only `update_basis` visits the CPU, as MPS finds no
    eigenvectors. A decay keeps the weights small, and so cheap to store in every stream.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, decay: float = 0.01) -> None:
        super().__init__(parameters, {"lr": lr, "decay": decay, "steps": 0})
        for stack in self.param_groups[0]["params"]:
            basis = torch.eye(stack.shape[1]).repeat(len(stack), 1, 1).to(stack.device)
            mean, square = torch.zeros_like(stack), torch.zeros_like(stack)
            self.state[stack] = {"basis": basis, "mean": mean, "square": square}

    @torch.no_grad()
    def update_basis(self, stack: Tensor, inputs: Tensor) -> None:
        """Take the basis of `stack` from some of its `inputs [networks, samples, inputs]`."""
        state = self.state[stack]
        basis = torch.linalg.eigh((inputs.mT @ inputs).cpu())[1].contiguous().to(stack.device)
        change = basis.mT @ state["basis"]
        state.update(basis=basis, mean=change @ state["mean"], square=change**2 @ state["square"])

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Move every stack against its gradient."""
        group = self.param_groups[0]
        group["steps"] += 1
        unbias = (1 - MEMORY ** group["steps"]) ** 0.5 / (1 - MOMENTUM ** group["steps"])
        for stack in group["params"]:
            state = self.state[stack]
            gradient = state["basis"].mT @ stack.grad
            state["mean"].lerp_(gradient, 1 - MOMENTUM)
            state["square"].lerp_(gradient**2, 1 - MEMORY)
            direction = state["basis"] @ (state["mean"] / (state["square"].sqrt() + 1e-10))
            stack -= group["lr"] * (unbias * direction + group["decay"] * stack)
