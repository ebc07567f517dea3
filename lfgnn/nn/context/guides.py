"""Guides across colours and from shading; `codec.lifting.context.guides` says what guides are."""

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.lifting.context.guides import LIMIT
from lfgnn.codec.lifting.layout import MODES, WINDOW, WINDOW_OFFSETS
from lfgnn.nn.arithmetic import Module


def window(site: Tensor) -> Tensor:
    """The slots of the 18 neighbours of each site: `[M, 18]`."""
    return torch.as_tensor(WINDOW.astype(np.int64), device=site.device)[site]


class CrossColour(Module):
    """Carries a decoded colour to the sites of another, over links weighted by mode and offset.

    The value at a site is (fallback + Σ w·x) / (1 + Σ w) over its neighbours of that colour.
    """

    def __init__(self) -> None:
        super().__init__()
        squares = torch.as_tensor(WINDOW_OFFSETS**2 @ np.array([0.75, 0.25])).float()
        start = np.log(200) - (squares - 1) * torch.tensor([[1.0], [0.6]])
        self.log_weights = torch.nn.Parameter(start[:, None].repeat(1, MODES, 1))

    def weights(self) -> Tensor:
        """`[green or the colour before, 9, 18]`."""
        return self.log_weights.exp().clamp(max=255)

    def forward(
        self, values: Tensor, present: Tensor, fallback: Tensor, mode: Tensor, which: int
    ) -> tuple[Tensor, Tensor]:
        """The value and the weight behind it. Shapes: values, present `[M, 18]`; the rest `[M]`."""
        weights = self.num.round(self.weights()[which])[mode] * present
        support = 1 + weights.sum(1)
        return self.num.floor((fallback + (weights * values).sum(1)) / support), support


def shading_terms(light: Tensor, tilt: Tensor) -> Tensor:
    """Light times the slip outwards, the slip sideways, and the first one's centred square.

    Shapes: light `[M]`, in levels above black; tilt `[M, 2]` → `[M, 3]`.
    """
    terms = torch.cat([tilt / 256, (tilt[:, :1].square() - 341) / 16384], 1)
    return light.clamp(0, LIMIT)[:, None] * terms
