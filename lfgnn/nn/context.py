"""What the context model knows while it codes a batch of blocks, and the features made of that.

`codec.lifting.context` is the integer twin, and docs/format-lifting.md lists the features.
"""

import torch
from torch import Tensor

from lfgnn.codec.lifting.guides import LIMIT
from lfgnn.codec.lifting.layout import LEFT, MIDDLE, OWN, TOP, UNKNOWN
from lfgnn.nn.arithmetic import Arithmetic
from lfgnn.nn.blocks import Surround, guide_lane
from lfgnn.nn.lifting import Filters
from lfgnn.nn.regression import Regression
from lfgnn.nn.structure import Shape


class Context:
    """The guides, energies and stages of a surround's slots, and each colour's regression."""

    def __init__(self, surround: Surround, num: Arithmetic) -> None:
        self.surround, self.num = surround, num
        self.guides = surround.slots("guides", keep_own=True)
        self.energy, self.stages = surround.slots("energy"), surround.slots("stages").long()
        self.regressions: list[Regression] = []
        self.offsets: list[Tensor] = []
        """For each colour so far: the mean misfit of the block, or else of its references."""
        self.log_step = num.log2(surround.step) + 6 - surround.depth
        """Of the picture's step, in levels."""

    def misfit(self) -> Tensor:
        """Levels less the first guide: `[B, 321]`."""
        return (self.surround.levels - self.guides[..., 0].detach()).clamp(-LIMIT, LIMIT)

    def mean_misfit(self, slots: slice, chosen: Tensor) -> Tensor:
        return self.num.floor(
            (self.misfit()[:, slots] * chosen).sum(1) / chosen.sum(1).clamp(min=1)
        )

    def fields(self) -> dict[str, Tensor]:
        """What later blocks need of these, under the names of `blocks.block_graph`."""
        own = slice(OWN, UNKNOWN)
        return {
            "guides": self.guides[:, own],
            "energy": self.energy[:, own],
            "stages": self.stages[:, own],
            "gram": torch.cat([regression.gram for regression in self.regressions], 1),
            "blend": torch.stack([regression.blend for regression in self.regressions], 1),
        }

    def _mean_energy(self, energy: Tensor, count: Tensor) -> Tensor:
        return self.num.floor((16 * energy + 64) / (count + 1)) + 4

    def describe_blocks(self, shape: Shape, turn: int) -> Tensor:
        """Magnitudes 20 to 23 and 36 to 39, which a band's nodes share: `[B, 8]`."""
        num, surround = self.num, self.surround
        energy, known, turns = (
            field[:, :UNKNOWN].unflatten(1, (5, 64))
            for field in (self.energy, self.stages > 0, surround.turns)
        )
        own = energy[:, 4].sum(1), known[:, 4].sum(1)
        energy, known, same = (
            energy[:, [LEFT, TOP]],
            known[:, [LEFT, TOP]],
            turns[:, [LEFT, TOP]] == turn,
        )
        eigenvalues = 1024 * torch.stack([shape.small, shape.large], 1).detach() + 1
        columns = [
            *(2 * num.exp2(num.floor(num.log2(eigenvalues) / 2, 8))).T,
            self._mean_energy((energy * same).sum((1, 2)), same.sum((1, 2))),
            self._mean_energy(*own),
            4 * surround.mask(turn).sum(1).clamp(min=1).to(energy.dtype),
            surround.own("radius"),
            num.exp2(self.log_step.clamp(0, 14)),
            self._mean_energy(2 * own[0] + energy.sum((1, 2)), 2 * own[1] + known.sum((1, 2))),
        ]
        return torch.stack(columns, 1)

    def describe_nodes(self, filters: Filters, prediction: Tensor, support: Tensor) -> Tensor:
        """Magnitudes 8 to 15, 18 and 19, and 32 to 35: `[M, 14]`."""
        num, surround = self.num, self.surround
        at_site = self.guides[filters.batch, OWN + filters.site].detach()
        level = prediction.detach() + MIDDLE
        peak = num.floor(surround.own("peak") * torch.exp2(14 - surround.depth))[filters.batch]
        columns = [
            level.clamp(min=0),
            (peak - level).clamp(min=0),
            num.floor(filters.degree / 128).clamp(min=0) + 1,
            num.floor(64 * filters.spread) + 1,
        ]
        at_site = (at_site + MIDDLE * guide_lane(0, at_site)).abs()
        return torch.cat([at_site, torch.stack(columns, 1), support], 1)

    def features(
        self, batch: Tensor, shared: Tensor, nodes: Tensor, guides: Tensor, messages: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The network's inputs `[M, 40]`, and log₂ of the energy that is expected `[M]`.

        `guides [M, 9]` are the guides' coefficients, then the regression's fit.
        """
        num, shared, guides = self.num, shared[batch], guides.detach()
        log_step, expected = self.log_step[batch, None], num.log2(shared[:, 7:])
        fits = torch.stack([guides[:, 8], guides[:, 8] - guides[:, 0]], 1)
        levels = torch.cat([guides[:, :8], nodes[:, :8], fits, nodes[:, 8:10], shared[:, :2]], 1)
        levels = levels.detach().abs() + num.exp2((log_step - 2).clamp(0, 14))
        logs = [
            num.log2(levels) - (expected + log_step - 5),
            num.log2(torch.cat([shared[:, 2:4], messages[:, :4]], 1)) - expected,
            num.log2(torch.cat([messages[:, 4:], nodes[:, 10:], shared[:, 4:]], 1)) - 6,
        ]
        return num.floor(torch.cat(logs, 1), 6), expected[:, 0]
