"""Running least squares of coefficients on their guides: the twin of `running_fit`."""

import torch
from torch import Tensor

from lfgnn.codec.lifting.layout import GUIDES
from lfgnn.nn.arithmetic import Arithmetic
from lfgnn.nn.blocks import Surround


class Regression:
    """The sums `gram [B, 9, 8]` and the weights `blend [B, 8]` of one colour. No gradient flows."""

    def __init__(
        self, surround: Surround, turn: int, prior: Tensor, ridge: int, memory: int, num: Arithmetic
    ) -> None:
        self.prior, self.ridge, self.num = prior, ridge, num
        present = (surround.around("wave")[:, 1:] >= 0).sum(1, keepdim=True).to(prior.dtype)
        count = present.clamp(min=1)
        sums = surround.around("gram")[:, 1:].unflatten(2, (3, GUIDES + 1))[:, :, turn].sum(1)
        self.gram = num.floor(sums * torch.floor(memory / count)[..., None] / 256)
        blend = surround.around("blend")[:, 1:, turn].sum(1) * torch.floor(4096 / count) / 4096
        self.blend = torch.where(present > 0, num.floor(blend), prior)

    @torch.no_grad()
    def refine(self, which: Tensor) -> None:
        """One Gauss-Seidel sweep in the blocks `which [B]`."""
        blend = self.blend.clone()
        diagonal = self.gram[:, :GUIDES].diagonal(0, 1, 2) + self.ridge
        right = 1024 * self.gram[:, GUIDES] + self.ridge * self.prior
        for guide in range(GUIDES):
            error = right[:, guide] - (self.gram[:, guide] * blend).sum(1)
            change = self.num.floor((error - self.ridge * blend[:, guide]) / diagonal[:, guide])
            blend[:, guide] = (blend[:, guide] + change).clamp(-4095, 4095)
        self.blend = torch.where(which[:, None], blend, self.blend)

    @torch.no_grad()
    def observe(self, batch: Tensor, guides: Tensor, values: Tensor, log_scales: Tensor) -> None:
        """Add decoded coefficients. Shapes: guides `[M, 8]`, the rest `[M]`."""
        inverse = self.num.exp2(-log_scales.clamp(0, 14), 14)[:, None]
        both = torch.cat([guides, values.clamp(-32767, 32767)[:, None]], 1)
        both = self.num.round(8 * both * inverse).clamp(-1023, 1023)
        self.gram = self.gram.index_add(0, batch, both[:, :, None] * both[:, None, :GUIDES])
