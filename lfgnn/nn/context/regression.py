"""Running least squares of coefficients on their guides: the twin of `running_fit`."""

from typing import NamedTuple

import torch
from torch import Tensor

from lfgnn.codec.lifting.layout import GUIDES
from lfgnn.nn.arithmetic import Arithmetic
from lfgnn.nn.exact.blocks import Surround


class Regression(NamedTuple):
    """The sums Σ h·hᵀ and Σ c·h, and the weights that solve them. No gradient flows."""

    gram: Tensor
    """`[B, 9, 8]`."""
    blend: Tensor
    """`[B, 8]`."""


def inherit(surround: Surround, prior: Tensor, memory: int, num: Arithmetic) -> Regression:
    """Return the mean of the left, top-right and top blocks, faded, for all three colours at once.

    Shapes: prior `[3, 8]` → gram `[B, 27, 8]`, blend `[B, 3, 8]`.
    """
    present = (surround.around("wave")[:, 1:] >= 0).sum(1).to(prior.dtype)[:, None, None]
    count = present.clamp(min=1)
    gram = surround.around("gram")[:, 1:].sum(1) * torch.floor(memory / count) / 256
    blend = surround.around("blend")[:, 1:].sum(1) * torch.floor(4096 / count) / 4096
    return Regression(num.floor(gram), torch.where(present > 0, num.floor(blend), prior))


@torch.no_grad()
def refine(
    fit: Regression, which: Tensor, prior: Tensor, ridge: int, num: Arithmetic
) -> Regression:
    """Do a Gauss-Seidel sweep in the blocks `which [B]`, with a ridge towards `prior [8]`."""
    gram, blend = fit.gram, fit.blend.clone()
    diagonal = gram[:, :GUIDES].diagonal(0, 1, 2) + ridge
    right = 1024 * gram[:, GUIDES] + ridge * prior
    for guide in range(GUIDES):
        error = right[:, guide] - (gram[:, guide] * blend).sum(1)
        change = num.floor((error - ridge * blend[:, guide]) / diagonal[:, guide])
        blend[:, guide] = (blend[:, guide] + change).clamp(-4095, 4095)
    return Regression(gram, torch.where(which[:, None], blend, fit.blend))


@torch.no_grad()
def observe(
    fit: Regression, batch: Tensor, rows: Tensor, log_scales: Tensor, num: Arithmetic
) -> Regression:
    """Add decoded coefficients. `rows [M, 9]` hold their guides and then themselves, in levels."""
    inverse = num.exp2(-log_scales.clamp(0, 14), 14)[:, None]
    rows = num.round(8 * rows.clamp(-32767, 32767) * inverse).clamp(-1023, 1023)
    products = rows[:, :, None] * rows[:, None, :GUIDES]
    return Regression(fit.gram.index_add(0, batch, products), fit.blend)
