"""Guides across colours and from shading; `codec.lifting.context.guides` says what guides are."""

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.lifting.context.guides import LIMIT, MEAN_SQUARED_RADIAL, RIM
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
        """Return the links' weights: `[green or the colour before, 9, 18]`."""
        return self.log_weights.exp().clamp(max=255)

    def forward(
        self, values: Tensor, present: Tensor, fallback: Tensor, mode: Tensor, which: int
    ) -> tuple[Tensor, Tensor]:
        """Return the value and its weight. `values`, `present`: `[M, 18]`; the rest: `[M]`."""
        weights = self.num.round(self.weights()[which]).index_select(0, mode) * present
        support = 1 + weights.sum(1)
        return self.num.floor((fallback + (weights * values).sum(1)) / support), support


def shading_terms(light: Tensor, subpixel: Tensor) -> Tensor:
    """Multiply the light by the radial offset, the tangential one, and the first's centred square.

    Shapes: light `[M]`, in levels above black; subpixel `[M, 2]` → `[M, 3]`.
    """
    terms = torch.cat([subpixel / 256, (subpixel[:, :1].square() - MEAN_SQUARED_RADIAL) / 16384], 1)
    return light.clamp(0, LIMIT)[:, None] * terms


def mean_residual(colour: Colour, residual: Tensor, colour_index: int, num: Arithmetic) -> Tensor:
    """Average a block's decoded samples of one colour, or with none their sources: `[B]`."""
    own = colour.surround.mask(colour_index) & (colour_index < colour.number)
    sources = colour.sources[colour_index] & ~own.any(1, keepdims=True)
    chosen = upload(np.concatenate([sources, own], 1), residual)
    return num.floor((residual[:, :-1] * chosen).sum(1) / chosen.sum(1).clamp(min=1))


def complete_guides(colour: Colour, memory: Memory, cross: CrossColour, num: Arithmetic) -> Guides:
    """Add three guides, which are made on the way, to the base layer's five at each node."""
    surround, colour_index, filters = colour.surround, colour.number, colour.filters
    batch, planes = filters.batch, surround.slots("guides", memory)
    residual = (surround.slots("levels", memory) - planes[..., BASE]).clamp(-LIMIT, LIMIT)
    base, detail, luma, slope, unwarped = memory["guides"][batch, filters.site, :5].unbind(1)

    green = last = torch.zeros_like(base)
    near = far = torch.ones_like(base)
    if colour_index:
        around = batch[:, None], upload(WINDOW[filters.pattern.site].astype(np.int64), residual)
        values, colours, mode = residual[around], surround.colours[around], colour.mode[batch]
        (green, near), (last, far) = (
            cross(
                values, colours == of, mean_residual(colour, residual, of, num)[batch], mode, which
            )
            for which, of in enumerate((0, colour_index - 1))
        )
    crossed = torch.stack([green, last - green], 1).clamp(-LIMIT, LIMIT)

    light = (
        base
        + (mean_residual(colour, residual, colour_index, num) + MIDDLE - surround.own("black"))[
            batch
        ]
    )
    subpixel, at_rim = (
        surround.own("subpixel")[batch, filters.site],
        surround.own("radius")[batch] >= RIM,
    )
    shading, tangential, curve = num.floor(shading_terms(light, subpixel)).unbind(1)
    first = [base, tangential.where(at_rim, detail), luma, slope, curve.where(at_rim, unwarped)]
    at_nodes = torch.cat([torch.stack(first, 1), crossed, shading[:, None]], 1)
    return Guides(at_nodes, planes[:, :OWN], torch.stack([near, far], 1))
