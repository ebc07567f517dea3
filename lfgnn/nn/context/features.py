"""The context network's 40 inputs, which docs/format-lifting.md lists.

They are logarithms of magnitudes. `codec.lifting.context.magnitudes` is the integer twin.
"""

import torch
from torch import Tensor

from lfgnn.codec.lifting.layout import LEFT, MIDDLE, OWN, TOP, UNKNOWN
from lfgnn.nn.arithmetic import Arithmetic
from lfgnn.nn.blocks import Surround
from lfgnn.nn.rate import Coefficients


class Features:
    """Describes the coefficients of one colour. What no band changes is worked out once."""

    def __init__(
        self,
        surround: Surround,
        coefficients: Coefficients,
        at_sites: Tensor,
        support: Tensor,
        num: Arithmetic,
    ) -> None:
        self.num, self.batch = num, coefficients.filters.batch
        self.log_step = num.log2(surround.step) + 6 - surround.depth
        """Of the picture's step, in levels: `[B]`."""
        energy = surround.around("energy")[:, [LEFT, TOP]].flatten(1)
        turns = surround.around("turns")[:, [LEFT, TOP]].flatten(1)
        same = turns == coefficients.turn
        self._nearby = energy.sum(1), (turns >= 0).sum(1)
        self._same_colour = self._mean_energy((energy * same).sum(1), same.sum(1))
        self._levels = self._magnitudes_in_levels(surround, coefficients, at_sites).detach()
        self._plain = num.log2(self._plain_magnitudes(surround, coefficients, support)) - 6

    def _mean_energy(self, energy: Tensor, count: Tensor) -> Tensor:
        return self.num.floor((16 * energy + 64) / (count + 1)) + 4

    def _magnitudes_in_levels(
        self, surround: Surround, coefficients: Coefficients, at_sites: Tensor
    ) -> Tensor:
        """8 to 15, and 18 to 21: `[M, 12]`."""
        num, level = self.num, coefficients.prediction[:, None] + MIDDLE
        peak = num.floor(surround.own("peak") * torch.exp2(14 - surround.depth))[self.batch, None]
        eigenvalues = 1024 * torch.stack(coefficients.shape[:2], 1) + 1
        slopes = 2 * num.exp2(num.floor(num.log2(eigenvalues) / 2, 8))[self.batch]
        columns = [at_sites[:, :1] + MIDDLE, at_sites[:, 1:], level.relu(), (peak - level).relu()]
        return torch.cat([*columns, slopes], 1)

    def _plain_magnitudes(
        self, surround: Surround, coefficients: Coefficients, support: Tensor
    ) -> Tensor:
        """32 to 38: `[M, 7]`."""
        num, filters = self.num, coefficients.filters
        graph = [num.floor(filters.degree / 128).relu() + 1, num.floor(64 * filters.spread) + 1]
        tilt = num.exp2(6 + surround.own("tilt")[self.batch, filters.site, 0] / 32)
        picture = torch.stack([surround.own("radius"), num.exp2(self.log_step.clamp(0, 14))], 1)
        return torch.cat([torch.stack(graph, 1), support, tilt[:, None], picture[self.batch]], 1)

    def of_band(
        self, nodes: Tensor, guides: Tensor, messages: Tensor, energy: Tensor, stages: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The inputs `[N, 40]` of one band's `nodes`, and log₂ of the energy expected `[N]`.

        `guides [N, 9]` are the guides' coefficients, then the regression's fit. `energy` and
        `stages` are those of the slots, `[B, 321]`.
        """
        num, batch, guides = self.num, self.batch[nodes], guides.detach()
        own = energy[:, OWN:UNKNOWN].sum(1), (stages[:, OWN:UNKNOWN] > 0).sum(1)
        expected = self._mean_energy(2 * own[0] + self._nearby[0], 2 * own[1] + self._nearby[1])
        energies = torch.stack([self._same_colour, self._mean_energy(*own), expected], 1)
        energies, messages = num.log2(energies)[batch], num.log2(messages)
        log_step, expected = self.log_step[batch, None], energies[:, 2:]
        fits, fixed = [guides[:, 8:], guides[:, 8:] - guides[:, :1]], self._levels[nodes]
        levels = torch.cat([guides[:, :8], fixed[:, :8], *fits, fixed[:, 8:]], 1).abs()
        logs = [
            num.log2(levels + num.exp2((log_step - 2).clamp(0, 14))) - (expected + log_step - 5),
            energies[:, :2] - expected,
            messages[:, :4] - expected,
            messages[:, 4:] - 6,
            self._plain[nodes],
            expected - 6,
        ]
        return num.floor(torch.cat(logs, 1), 6), expected[:, 0]
