"""The optimiser of the archive codec's fit, as a torch optimiser."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from lfgnn.codec.archive.fit.soap import Soap

_SUM = 4096
"""`Soap` expects the gradient of a batch's sum, and the loss is a mean."""
_DECAY = 0.01


class SoapOptimizer(torch.optim.Optimizer):
    """`Soap` on the CPU, for stacks of matrices on any device.

    A slight decay keeps the weights small, and so cheap to store in every stream.
    """

    def __init__(self, parameters: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})
        self._pools = ThreadpoolController()
        self._soaps = [[Soap(m.shape) for m in stack] for stack in self.param_groups[0]["params"]]

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Move every stack against its gradient."""
        group = self.param_groups[0]
        for stack, soaps in zip(group["params"], self._soaps, strict=True):
            pairs = zip(soaps, stack.grad.cpu().numpy(), strict=True)
            with self._pools.limit(limits=1, user_api="blas"):
                directions = torch.from_numpy(
                    np.stack([soap.direction(_SUM * g) for soap, g in pairs])
                )
            stack -= group["lr"] * (directions.to(stack.device) + _DECAY * stack)

    def state_dict(self) -> dict[str, Any]:
        """With the state of each `Soap`, as tensors."""
        states = [soap.state for soaps in self._soaps for soap in soaps]
        tensors = [{name: torch.tensor(part) for name, part in state.items()} for state in states]
        return super().state_dict() | {"soaps": tensors}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The inverse of `state_dict`."""
        super().load_state_dict(state_dict)
        every = (soap for soaps in self._soaps for soap in soaps)
        for soap, state in zip(every, state_dict["soaps"], strict=True):
            soap.state = {name: part.cpu().numpy().copy() for name, part in state.items()}
