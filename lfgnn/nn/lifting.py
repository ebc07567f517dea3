"""The graph lifting transform: filters from graphs, and the steps as message passing."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import to_dense_adj, to_dense_batch

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import TAPS
from lfgnn.nn.arithmetic import Module, integers
from lfgnn.nn.filters import bipartition, strongest_taps, update_taps
from lfgnn.nn.gmrf import conditional_mean, schur_complement


class Filters(NamedTuple):
    """The transforms of a batch of graphs. Each graph's nodes are in the order of coding."""

    batch: Tensor
    site: Tensor
    band: Tensor
    """0 for the low band, then the high bands from coarse to fine: `[M]`."""
    parents: Tensor
    """The nodes that predict each node: `[M, 4]`. An unused tap has weight 0."""
    predict: Tensor
    update: Tensor
    degree: Tensor
    """In the graph of the node's level: `[M]`."""
    spread: Tensor
    """1/g, where g is the norm of the coefficient's synthesis vector: `[M]`."""


class _WeightedSum(MessagePassing):
    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor) -> Tensor:
        return self.propagate(edge_index, x=x, edge_weight=edge_weight)

    def message(self, x_j: Tensor, edge_weight: Tensor) -> Tensor:
        return edge_weight[:, None] * x_j


class GraphLifting(Module):
    """c_H = f_𝒫 − P·f_𝒰 and c_L = f_𝒰 + U·c_H, repeated on c_L with the Kron-reduced graph.

    The parameter `tap_gains [levels, 2]` scales each level's P and U, and `log_steps [3, bands]`
    scales the quantiser's step for each colour and band. Both start at no change.
    """

    def __init__(self, levels: int = 2) -> None:
        super().__init__()
        self.levels, self.mix = levels, _WeightedSum()
        self.tap_gains = torch.nn.Parameter(torch.ones(levels, 2))
        self.log_steps = torch.nn.Parameter(torch.zeros(3, levels + 1))

    def band_steps(self) -> Tensor:
        return (self.log_steps - self.log_steps[:, -1].mean()).exp().clamp(0.25, 4)

    def design(self, graph: Data) -> Filters:
        """The filters of graphs as `lfgnn.nn.graphs` makes them."""
        sites, real = to_dense_batch(graph.site, graph.batch)
        weights = to_dense_adj(graph.edge_index, graph.batch, graph.edge_weight)
        loops = torch.diag_embed(weights.diagonal(0, 1, 2))
        precision = torch.diag_embed(weights.sum(-1)) - weights + loops
        alive, band = real, torch.zeros_like(sites)
        parents = sites.new_zeros(*sites.shape, TAPS)
        predict = update = torch.zeros_like(parents, dtype=weights.dtype)
        degree = strength = torch.zeros_like(sites, dtype=weights.dtype)
        for level, (predict_gain, update_gain) in enumerate(self.tap_gains.clamp(0, 1.5)):
            links = (-precision).clamp(min=0)
            high = bipartition(links, alive)
            alive, band = alive & ~high, band + high * (self.levels - level)
            mean = conditional_mean(precision, alive)
            chosen, taps = strongest_taps(mean * high[..., None])
            parents, predict = parents + chosen, predict + predict_gain * taps
            update = update + update_gain * update_taps(chosen, predict_gain * taps)
            degree = degree + high * precision.diagonal(0, 1, 2)
            strength = strength + (links.gather(2, chosen) * (taps > 0)).mean(-1)
            precision = schur_complement(precision, alive, mean)
        degree = degree + alive * precision.diagonal(0, 1, 2)

        by_strength = strength.argsort(stable=True)
        bands = band.masked_fill(~real, self.levels + 1).gather(1, by_strength)
        order = by_strength.gather(1, bands.argsort(stable=True))
        first = (real.sum(1).cumsum(0) - real.sum(1))[:, None]
        parents = (order.argsort() + first).gather(1, parents.flatten(1)).view_as(parents)
        nodes = (graph.batch, order[real])
        columns = (column[nodes] for column in (sites, band, parents, predict, update, degree))
        filters = Filters(graph.batch, *columns, spread=degree[nodes])  # type: ignore[misc]
        basis = torch.eye(real.shape[1], device=real.device, dtype=degree.dtype)[
            real.nonzero()[:, 1]
        ]
        vectors, _ = to_dense_batch(self.inverse(basis, filters), graph.batch)
        return filters._replace(spread=vectors.square().sum(1)[real].rsqrt())

    def _steps(self, filters: Filters, band: int) -> tuple[Tensor, Tensor, Tensor]:
        """A level's edges from parents to children, with their taps in P and in U."""
        children = (filters.band == band).nonzero()[:, 0]
        edges = torch.stack([filters.parents[children].flatten(), children.repeat_interleave(TAPS)])
        return edges, filters.predict[children].flatten(), filters.update[children].flatten()

    def forward(self, x: Tensor, filters: Filters) -> Tensor:
        """Signals to coefficients, `[M, C]` both. Fixed point rounds each step to whole numbers."""
        for band in range(self.levels, 0, -1):
            edges, predict, update = self._steps(filters, band)
            x = x - self.num.round(self.mix(x, edges, predict))
            x = x + self.num.round(self.mix(x, edges.flip(0), update))
        return x

    def inverse(self, x: Tensor, filters: Filters) -> Tensor:
        for band in range(1, self.levels + 1):
            edges, predict, update = self._steps(filters, band)
            x = x - self.num.round(self.mix(x, edges.flip(0), update))
            x = x + self.num.round(self.mix(x, edges, predict))
        return x

    def tables(self) -> Tables:
        return {
            "levels": np.array(self.levels),
            "tap_gains": integers(self.tap_gains.clamp(0, 1.5), 8),
            "band_steps": integers(self.band_steps(), 8),
        }
