"""Guides across colours and from shading; `codec.lifting.context.guides` says what guides are."""

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.lifting.context.guides import LIMIT, MEAN_SQUARED_TILT, RIM
from lfgnn.codec.lifting.layout import BASE, MIDDLE, MODES, OWN, WINDOW, WINDOW_OFFSETS
from lfgnn.nn.arithmetic import Arithmetic, Module
from lfgnn.nn.exact.blocks import Memory
from lfgnn.nn.exact.rate import Colour, Guides
from lfgnn.nn.host import upload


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
        weights = self.num.round(self.weights()[which]).index_select(0, mode) * present
        support = 1 + weights.sum(1)
        return self.num.floor((fallback + (weights * values).sum(1)) / support), support


def shading_terms(light: Tensor, tilt: Tensor) -> Tensor:
    """Light times the slip outwards, the slip sideways, and the first one's centred square.

    Shapes: light `[M]`, in levels above black; tilt `[M, 2]` → `[M, 3]`.
    """
    terms = torch.cat([tilt / 256, (tilt[:, :1].square() - MEAN_SQUARED_TILT) / 16384], 1)
    return light.clamp(0, LIMIT)[:, None] * terms


def mean_misfit(colour: Colour, misfit: Tensor, turn: int, num: Arithmetic) -> Tensor:
    """Over a block's samples of `turn` if it has decoded any, else over their sources: `[B]`."""
    own = colour.surround.mask(turn) & (turn < colour.turn)
    sources = colour.sources[turn] & ~own.any(1, keepdims=True)
    chosen = upload(np.concatenate([sources, own], 1), misfit)
    return num.floor((misfit[:, :-1] * chosen).sum(1) / chosen.sum(1).clamp(min=1))


def complete_guides(colour: Colour, memory: Memory, cross: CrossColour, num: Arithmetic) -> Guides:
    """The base layer's five guides at a colour's nodes, with the three that are made as it goes."""
    surround, turn, filters = colour.surround, colour.turn, colour.filters
    batch, planes = filters.batch, surround.slots("guides", memory)
    misfit = (surround.slots("levels", memory) - planes[..., BASE]).clamp(-LIMIT, LIMIT)
    base, detail, luma, slope, still = memory["guides"][batch, filters.site, :5].unbind(1)

    green = last = torch.zeros_like(base)
    near = far = torch.ones_like(base)
    if turn:
        around = batch[:, None], upload(WINDOW[filters.pattern.site].astype(np.int64), misfit)
        values, turns, mode = misfit[around], surround.turns[around], colour.mode[batch]
        (green, near), (last, far) = (
            cross(values, turns == of, mean_misfit(colour, misfit, of, num)[batch], mode, which)
            for which, of in enumerate((0, turn - 1))
        )
    crossed = torch.stack([green, last - green], 1).clamp(-LIMIT, LIMIT)

    light = base + (mean_misfit(colour, misfit, turn, num) + MIDDLE - surround.own("black"))[batch]
    tilt, at_rim = surround.own("tilt")[batch, filters.site], surround.own("radius")[batch] >= RIM
    shading, sway, curve = num.floor(shading_terms(light, tilt)).unbind(1)
    first = [base, sway.where(at_rim, detail), luma, slope, curve.where(at_rim, still)]
    at_nodes = torch.cat([torch.stack(first, 1), crossed, shading[:, None]], 1)
    return Guides(at_nodes, planes[:, :OWN], torch.stack([near, far], 1))
