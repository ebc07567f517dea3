"""The small message-passing network that gives each coefficient its gates and its scale."""

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import BANDS, FEATURES, GUIDES, NEAR, OUTPUTS, WINDOW
from lfgnn.codec.lifting.model_tables import LARGEST_WEIGHT
from lfgnn.codec.lifting.state import STAGES
from lfgnn.nn.arithmetic import Module, integers

_WEIGHT_BITS = (6, 6, 8)


class Messages(Module):
    """Four weighted sums of the energies decoded around a node, and the sums of their weights.

    A link's weight depends on its length, near or far, and on the neighbour's colour and band.
    """

    def __init__(self) -> None:
        super().__init__()
        colour_index, band = np.divmod(np.arange(STAGES - 1), BANDS)
        kinds = (
            np.stack([colour_index >= 0, colour_index >= 0, colour_index > 0, band > 0], 1) * 0.9
            + 0.1
        )
        reach = np.array([[32, 16, 32, 32], [4, 16, 12, 12]])
        self.log_weights = torch.nn.Parameter(torch.tensor(reach[:, None] * kinds).float().log())

    def weights(self) -> Tensor:
        """Return the links' weights: `[near or far, 15, 4]`."""
        return self.log_weights.exp().clamp(max=255)

    def forward(self, energies: Tensor, stages: Tensor) -> Tensor:
        """Map both, `[M, 18]` with stage 0 for a site not yet decoded, to `[M, 8]`."""
        far = STAGES * (torch.arange(WINDOW.shape[1], device=stages.device) >= NEAR)
        table = torch.nn.functional.pad(self.num.round(self.weights()), (0, 0, 1, 0)).flatten(0, 1)
        kinds = energies.new_zeros(2, len(stages), len(table))
        both = torch.stack([energies, torch.ones_like(energies)])
        sums, weights = kinds.scatter_add(2, (stages + far).expand_as(both), both) @ table
        return torch.cat([self.num.floor((4 * sums + weights) / 16), weights], 1) + 1


class Perceptron(Module):
    """Two hidden layers of rectified units. The first has a bias for each colour and band."""

    def __init__(self, width: int) -> None:
        super().__init__()
        sizes = (FEATURES, width, width, OUTPUTS)
        self.weights, self.biases = torch.nn.ParameterList(), torch.nn.ParameterList()
        for layer, rows in enumerate((STAGES - 1, 1, 1)):
            spread = (0.5, 1.0, 0.02)[layer] / sizes[layer] ** 0.5
            self.weights.append(spread * torch.randn(sizes[layer + 1], sizes[layer]))
            self.biases.append(torch.full((rows, sizes[layer + 1]), 0.1 * (layer < 2)))
        self.biases[2].data[0, GUIDES] = 1  # At first the mean is the regression's.

    def forward(self, x: Tensor, stages: Tensor) -> Tensor:
        """Map `x [M, 40]` and `stages [M]` to `[M, 10]`."""
        for layer, bits in enumerate(_WEIGHT_BITS):
            limit = LARGEST_WEIGHT / 2**bits
            weight = self.num.round(self.weights[layer].clamp(-limit, limit), bits)
            bias = self.num.round(self.biases[layer], bits)
            x = torch.addmm(bias if layer else bias.index_select(0, stages - 1), x, weight.T)
            if layer < 2:
                x = self.num.floor(x, 6).clamp(0, 4095 / 64)
        return x

    def tables(self, stages: np.ndarray) -> Tables:
        tables = {"width": np.array(len(self.weights[0]))}
        for layer, bits in enumerate(_WEIGHT_BITS):
            weights = integers(self.weights[layer], bits)
            tables[f"weights{layer}"] = weights.clip(-LARGEST_WEIGHT, LARGEST_WEIGHT)
            tables[f"biases{layer}"] = integers(self.biases[layer], bits)[[0] if layer else stages]
        return tables
