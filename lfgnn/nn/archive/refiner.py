"""The archive codec's refiner as one round of message passing over a decoded tile."""

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.codec.archive.header import Refiner
from lfgnn.codec.archive.predictor.refining import usual_grade
from lfgnn.codec.archive.quantiser import GRADE_BITS
from lfgnn.codec.core.dense_layers import UNIT
from lfgnn.nn.archive.layers import ArchiveNetwork, shifted
from lfgnn.nn.archive.predictor import GatherByType
from lfgnn.nn.arithmetic import Module, use_fixed_point


def refiner_graph(ranks: np.ndarray, packed: np.ndarray, refiner: Refiner) -> Data:
    """Make a tile's graph. Nodes have a rank `x`, a `packed` index and a place `pos`.

    `edge_type` counts through `around`, whose edges are mirrored at the rim, and then `later`.
    """
    edges = np.concatenate([refiner.around, refiner.later])
    margin, nodes = int(np.abs(edges).max()), np.arange(ranks.size).reshape(ranks.shape)
    places = np.indices(ranks.shape).reshape(2, -1).T
    y, x = np.moveaxis(places[:, None] + edges + margin, -1, 0)
    mirrored, cut = np.pad(nodes, margin, "reflect"), np.pad(nodes, margin, constant_values=-1)
    sources = np.where(np.arange(len(edges)) < len(refiner.around), mirrored[y, x], cut[y, x])
    target, kind = np.nonzero(sources >= 0)
    return Data(
        x=torch.tensor(ranks.astype(np.int64)).flatten(),
        packed=torch.tensor(packed.astype(np.int64)).flatten(),
        pos=torch.tensor(places),
        edge_index=torch.tensor(np.stack([sources[target, kind], target])),
        edge_type=torch.tensor(kind),
    )


class ArchiveRefiner(Module):
    """A frame's `Refiner`, differentiable in its weights. Arguments are as `ArchivePredictor`'s."""

    def __init__(self, refiner: Refiner, level_count: int, fixed_point: bool = False) -> None:
        super().__init__()
        self.refiner, self.level_count = refiner, level_count
        self.gather = GatherByType(len(refiner.around) + len(refiner.later))
        self.network = ArchiveNetwork.of(refiner.networks)
        use_fixed_point(self, fixed_point)

    def forward(self, data: Data) -> Tensor:
        """Return the corrected ranks `[nodes]` of a `refiner_graph`."""
        unit, count = self.refiner.unit, len(self.refiner.around)
        dtype = torch.float64 if self.num.fixed else self.network.weights[0].dtype
        own, index = data.x.to(dtype), 4 * (data.packed >> GRADE_BITS).to(dtype)
        rises = self.gather(own, data.edge_index, data.edge_type, 0)[:, :count] - own[:, None]
        inputs = [
            shifted(self.num, rises * ((1 << 18) // unit), 8).clamp(-32767, 32767),
            self.gather(index, data.edge_index, data.edge_type, 0)[:, count:],
            index,
            index.abs(),
            64 * (data.packed % (1 << GRADE_BITS) - usual_grade(unit)).to(dtype),
            torch.full_like(own, UNIT),
        ]
        outputs = self.network.by_phase(torch.column_stack(inputs) / UNIT, data.pos)
        correction = UNIT * outputs[:, 0].clamp(-1, 1) * unit
        return (own + self.num.round(correction / 4096)).clamp(0, self.level_count - 1)
