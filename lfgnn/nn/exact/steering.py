"""The twin of `nn.paper.prediction` computes the steering kernel in logarithms to base 2."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import OWN, SIDE, within_reach
from lfgnn.nn.arithmetic import Module, integers
from lfgnn.nn.exact.structure import Shape, decompose, estimate_tensor, stabiliser, tabled_weight
from lfgnn.nn.host import Packing, on_host, packed, upload


class Targets(NamedTuple):
    """Holds the nodes of one colour that are to be predicted, and what steers their kernel."""

    batch: Tensor
    """Each node's block, in ascending order: `[M]`, on the host."""
    site: Tensor
    """Each node has this site: `[M]`, on the host."""
    positions: Tensor
    """Each block's 320 slots lie here: `[B, 320, 2]`."""
    shape: Shape
    greens: Tensor
    """The paper's n: `[B]`."""
    colour_index: int


class SteeringKernel(Module):
    """Predicts by equations (13) to (17), with the kernel K(d) = exp(−dᵀ·C·d / 2σ²).

    C has the eigenvalue φ/ε along the edge and φ·ε across it, with ε = (λ₂ + p)/(λ₁ + p) and
    φ = √(λ₁λ₂ + p)/n. The parameter `exponents [green or other, along or across, 4]` holds the
    factor and the powers of n·φ, ε and n in each eigenvalue, so training can leave that formula.
    A kernel narrower than a fifth of a site is widened to that, keeping its shape.

    Args:
        powers: of n·φ, ε and n across the edge, to start from. The default is the paper's.
        reach: how many sites outside the block references may lie, from 1 to 8.
        own_tensor: steer red and blue by the block's own decoded green.
        intensity_unit: the intensity that counts as 1 in φ, in 8-bit samples. The paper does not
            state it. A unit twice as large makes the kernel twice as wide.
        starts: a block with no reference sends its mean in 8 bits. Else it is taken to be mid-grey.
    """

    def __init__(
        self,
        sigma: float = 1.6,
        delta: float = 0.9,
        powers: tuple[float, float, float] = (1, 1, -1),
        reach: int = SIDE,
        own_tensor: bool = False,
        intensity_unit: float = 1,
        starts: bool = False,
    ) -> None:
        super().__init__()
        self.reach, self.own_tensor, self.starts = reach, own_tensor, starts
        factor, (size, ratio, count) = math.log2(math.log2(math.e) / (2 * sigma**2)), powers
        factor -= 2 * size * math.log2(intensity_unit)
        exponents = torch.tensor([[factor, size, -ratio, count], [factor, size, ratio, count]])
        self.exponents = torch.nn.Parameter(exponents.repeat(2, 1, 1))
        self.log_delta = torch.nn.Parameter(torch.tensor(math.log(delta)))

    def estimate(self, tensors: Tensor, present: Tensor) -> Shape:
        """Estimate the shape of H_I, from the tensors `[B, 4, 3]` of the reference blocks."""
        return decompose(
            estimate_tensor(tensors, present, self.log_delta.exp(), self.num), self.num
        )

    def quadratic_form(self, shape: Shape, greens: Tensor, colour_index: int) -> Tensor:
        """Compute the xx, 2·xy and yy of C·log₂e/2σ²: `[B, 3]`."""
        num, (small, large, cos, sin) = self.num, shape
        size = num.floor(num.log2(small * large + stabiliser(small, 20, num)) / 2, 8)
        p = stabiliser(small, 10, num)
        ratio = num.log2(large + p) - num.log2(small + p)
        logs = torch.stack([size, ratio, num.log2(greens.clamp(min=1))], -1)
        exponents = num.round(self.exponents[min(colour_index, 1)], 8)
        logs = exponents[:, 0] + num.floor(logs @ exponents[:, 1:].T, 8)
        excess = (logs.amax(-1, keepdim=True) - 4).clamp(min=0)
        along, across = num.exp2((logs - excess).clamp(min=-10), 10).unbind(-1)
        mean, swing = (along + across) / 2, (along - across) / 2
        return num.floor(
            torch.stack([mean + swing * cos, 2 * swing * sin, mean - swing * cos], -1), 10
        )

    def references(self, present: np.ndarray) -> np.ndarray:
        """Keep those of the samples `present [..., 256]` within reach, or all if none is."""
        near = present & within_reach(self.reach)
        return np.where(near.any(-1, keepdims=True), near, present)

    def forward(self, values: Tensor, present: Tensor, targets: Targets) -> Tensor:
        """Predict the targets `[M, C]` from values `[B, 256, C]` at the reference slots.

        `present [B, 256]` is on the host. With no reference the prediction is 0.
        """
        num, nodes = self.num, Packing(on_host(targets.batch), len(values))
        references, slots = packed(self.references(on_host(present)))
        used, rows = upload(references.real, values), upload(slots, values)[..., None]
        sources = targets.positions.take_along_dim(rows, 1)
        values = values.take_along_dim(rows, 1) * used[..., None]
        own = upload(OWN + nodes.padded(on_host(targets.site)), values)
        places = targets.positions.take_along_dim(own[..., None], 1)

        form = self.quadratic_form(targets.shape, targets.greens, targets.colour_index)
        exponent = _between(places, sources, form, 1e6 * ~used)
        exponent = exponent - exponent.amin(-1, keepdim=True).detach()
        weights = num.exp2(-num.floor(exponent, 8).clamp(max=60), 9)
        means = (weights @ values) * num.floor(1 / weights.sum(-1, keepdim=True), 27)
        return num.round(nodes.unpad(means))

    def tables(self) -> Tables:
        cosines = torch.linspace(-1, 1, 33, dtype=torch.float64)
        delta = self.log_delta.detach().cpu().double().exp()
        return {
            "kernel": integers(self.exponents, 8),
            "alignment": integers(tabled_weight(cosines, delta), 8),
            "reach": np.array(self.reach),
            "own_tensor": np.array(int(self.own_tensor)),
            **({"starts": np.array(1)} if self.starts else {}),
        }


def _between(targets: Tensor, sources: Tensor, form: Tensor, extra: Tensor) -> Tensor:
    """Compute (r − t)ᵀ·C·(r − t), less tᵀ·C·t, which cancels: `[B, targets, sources]`.

    Each source's `extra [B, sources]` is added.
    """
    (x, y), (xx, xy, yy) = sources.unbind(-1), form[..., None].unbind(1)
    slopes = torch.stack([2 * xx * x + xy * y, 2 * yy * y + xy * x], 1)
    own = xx * x * x + xy * x * y + yy * y * y + extra
    return torch.baddbmm(own[:, None], targets, slopes, alpha=-1)
