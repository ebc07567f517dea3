"""The uniform quantiser, and about what its indices cost: the end of section V-C."""

import torch
from torch import Tensor

from lfgnn.nn.arithmetic import with_gradient_of


def quantise(y: Tensor, rounding: float = 0.45) -> Tensor:
    """Give sign(y)·⌊|y| + rounding⌋ of coefficients y in steps. Gradients pass straight through."""
    fixed = y.detach()
    return with_gradient_of(y, fixed.sign() * torch.floor(fixed.abs() + rounding))


def agp_bits(sums: Tensor, blocks: Tensor | int) -> Tensor:
    """Estimate the bits of amplitude and group partitioning (AGP) for some `blocks`.

    AGP takes a block's indices in groups of four. A group whose magnitudes sum to S costs
    3.8·log₂(1 + S) + 2.6·min(S, 1), and each block 0.7 more. These three numbers were fitted to
    real views of the training frames, from lossless to 0.2 bps, which they miss by 4 % rms.
    Shapes: each group's S `[..., groups]` → `[...]`.
    """
    return (3.8 * torch.log2(1 + sums) + 2.6 * sums.clamp(max=1)).sum(-1) + 0.7 * blocks
