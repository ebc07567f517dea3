"""The optimiser of the archive codec's fit, in torch."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lfgnn.codec.fit.soap import MEMORY, MOMENTUM


class SoapOptimizer(torch.optim.Optimizer):
    """Adam in the eigenbasis of each layer's inputs, for stacks `[networks, inputs, outputs]`.

    A step stays on the device. Only `turn` visits the CPU, as MPS finds no eigenvectors. A decay
    keeps the weights small, and so cheap to store in every stream.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, decay: float = 0.01) -> None:
        super().__init__(parameters, {"lr": lr, "decay": decay, "steps": 0})
        for stack in self.param_groups[0]["params"]:
            basis = torch.eye(stack.shape[1]).repeat(len(stack), 1, 1).to(stack.device)
            mean, square = torch.zeros_like(stack), torch.zeros_like(stack)
            self.state[stack] = {"basis": basis, "mean": mean, "square": square}

    @torch.no_grad()
    def turn(self, stack: Tensor, inputs: Tensor) -> None:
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
