"""Rate parts of the reference codec. They quantise coefficients y `[B, N]`, given in steps.

`forward` gives the quantised y and an estimate of each block's bits, both with gradients. `code`
gives the same y through the real coder. A decoder calls it too, with a y that means nothing.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from lfgnn.nn.host import upload
from lfgnn.nn.paper.quantiser import agp_bits, quantise
from lfgnn.nn.reference.blocks import Blocks
from lfgnn.nn.reference.coder import RAW_BITS, RangeCoder
from lfgnn.nn.reference.parts import Basis

_OFFSET_BITS = torch.tensor([0] * 12 + [1, 1, 2, 2, 3, 3, 3, 3, 4, 4, 5, 5, 6, 7, 7, 8, 8, 10, 11])
_OFFSET_BITS = pad(_OFFSET_BITS, (0, 1), value=RAW_BITS)
_FIRSTS = pad((1 << _OFFSET_BITS).cumsum(0), (1, 0))
"""`ScaleModel` codes a magnitude as one of 32 sets and a raw offset. These are the sets' bounds."""


class AmplitudeGroups(torch.nn.Module):
    """The paper's uniform quantiser, and amplitude and group partitioning. It learns nothing.

    Args:
        rounding: what is added to |y| before rounding down.
    """

    def __init__(self, rounding: float = 0.45) -> None:
        super().__init__()
        self.rounding = rounding

    def forward(self, blocks: Blocks, basis: Basis, y: Tensor) -> tuple[Tensor, Tensor]:
        indices = quantise(y, self.rounding)
        sizes = pad(indices * y.detach().sign(), (0, -y.shape[1] % 4))
        return indices, agp_bits(sizes.unflatten(1, (-1, 4)).sum(-1), blocks=1)

    def code(self, blocks: Blocks, basis: Basis, y: Tensor, coder: RangeCoder) -> Tensor:
        """The largest indices at the left and the top choose the model for the block's own."""
        same = blocks.colours[:, 1::2] == blocks.colour
        largest, present = (blocks.coefficients[:, 1::2].abs() * same).amax(-1), same.any(-1)
        sets = torch.minimum(largest, 2 * largest.clamp(min=2).log2()).floor()
        expected = sets.sum(1) / present.sum(1).clamp(min=1)
        indices = quantise(y, self.rounding).long()
        return coder.amplitude_groups(blocks, indices, expected).to(y.dtype)


class ScaleModel(torch.nn.Module):
    """Codes each coefficient under a logistic distribution. Override `distribution` to set it."""

    def __init__(self, levels: int = 2, rounding: float = 0.45) -> None:
        super().__init__()
        self.rounding = rounding
        self.log_gains = torch.nn.Parameter(torch.full((levels + 2,), -0.3))

    def distribution(self, blocks: Blocks, basis: Basis) -> tuple[Tensor, Tensor]:
        """Give each coefficient's mean and scale, in steps: `[B, N]` each.

        Here the scale follows the decoded coefficients around the block, with a gain for each band.
        """
        total, count = blocks.coefficients.abs().sum((1, 2)), (blocks.colours >= 0).sum((1, 2))
        band = torch.zeros_like(blocks.sites) if basis.band is None else basis.band
        scale = ((total + 8 / blocks.step) / (count + 1))[:, None] * self.log_gains.exp()[band]
        return torch.zeros_like(scale), scale

    def forward(self, blocks: Blocks, basis: Basis, y: Tensor) -> tuple[Tensor, Tensor]:
        mean, scale = self.distribution(blocks, basis)
        indices = quantise(y - mean, self.rounding)
        nats = -_log_mass(indices.abs() - 0.5, indices.abs() + 0.5, scale)
        return indices + mean, (nats * blocks.mask).sum(1) / nats.new_full((), 2).log()

    def code(self, blocks: Blocks, basis: Basis, y: Tensor, coder: RangeCoder) -> Tensor:
        mean, scale = self.distribution(blocks, basis)
        indices, firsts = quantise(y - mean, self.rounding).long(), upload(_FIRSTS, y)
        masses = _log_mass(firsts[:-1] - 0.5, firsts[1:] - 0.5, scale[..., None]).exp()
        sets = (indices.abs()[..., None] >= firsts[1:-1]).sum(-1)
        sets = coder.symbols(blocks, sets, masses * (1 + (firsts[:-1] > 0)))
        raw = 2 * (indices.abs() - firsts[sets]) + (indices < 0)
        raw = coder.bits(blocks, raw, upload(_OFFSET_BITS, y)[sets] + (sets > 0))
        return (firsts[sets] + raw // 2) * (1 - 2 * (raw % 2)) + mean


def _log_mass(low: Tensor, high: Tensor, scale: Tensor) -> Tensor:
    """Give log P(low < X < high) of a logistic X, without underflow in its tail."""
    scale = scale.clamp(0.02, 1e5)
    width = -torch.expm1((low - high) / scale)
    return logsigmoid(-low / scale) + logsigmoid(high / scale) + width.log()
