"""The twin of `nn.paper.filters` designs filters from graphs, and lifts by message passing."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing

from lfgnn.codec.engine import Tables
from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import Module, integers, with_gradient_of
from lfgnn.nn.exact.integer_design import IntegerFilters, design_in_integers
from lfgnn.nn.exact.pattern import Pattern
from lfgnn.nn.host import Packing, on_host, upload
from lfgnn.nn.paper.filters import prediction_filter, reconnection, update_filter
from lfgnn.nn.paper.gmrf import schur_complement

_LARGEST_DEGREE = 1 << 16


class Filters(NamedTuple):
    """Holds the transforms of a batch of graphs. Each graph's nodes are in the order of coding."""

    batch: Tensor
    site: Tensor
    band: Tensor
    """0 for the low band, then the high bands from coarse to fine: `[M]`."""
    parents: Tensor
    """The nodes that predict each node: `[M, 4]`. An unused tap has weight 0."""
    predict: Tensor
    update: Tensor
    degree: Tensor
    """Each node's degree is taken in the graph of its level: `[M]`."""
    spread: Tensor
    """1/g, where g is the norm of the coefficient's synthesis vector: `[M]`."""
    known_pattern: Pattern | None = None

    @property
    def pattern(self) -> Pattern:
        """Return the first four fields on the host, which waits unless they are known."""
        if self.known_pattern is not None:
            return self.known_pattern
        batch, site, band, parents = map(on_host, self[:4])
        parents = parents - np.searchsorted(batch, batch)[:, None]
        parents = np.where(on_host(self.predict) != 0, parents, -1)
        return Pattern(batch, site, band, parents, int(batch[-1]) + 1)

    @classmethod
    def of(
        cls, pattern: Pattern, predict: Tensor, update: Tensor, degree: Tensor, spread: Tensor
    ) -> "Filters":
        indices = (pattern.batch, pattern.site, pattern.band, pattern.sources)
        batch, site, band, parents = (upload(index, predict) for index in indices)
        return cls(batch, site, band, parents, predict, update, degree, spread, pattern)


class _WeightedSum(MessagePassing):
    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor) -> Tensor:
        return self.propagate(edge_index, x=x, edge_weight=edge_weight)

    def message(self, x_j: Tensor, edge_weight: Tensor) -> Tensor:
        return edge_weight[:, None] * x_j


class GraphLifting(Module):
    """Applies equations (29) and (30) to a codec's blocks, and again to each level's c_L.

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

    def design(self, graph: Data, pattern: Pattern | None = None) -> Filters:
        """Design the filters of graphs as `lfgnn.nn.exact.graphs` makes them.

        Training passes the `pattern` that the codec's kernels found, which is quicker. In fixed
        point the taps are the whole numbers of `integer_design`, with the gradients of real ones.
        """
        whole = None
        if pattern is None or self.num.fixed:
            whole = self._design_in_integers(graph)
            pattern = whole.pattern
        predict, update, degree = self._taps(_dense_weights(graph, pattern), pattern)
        if whole is not None and self.num.fixed:
            predict = with_gradient_of(predict, upload(whole.predict / 4096, predict))
            update = with_gradient_of(update, upload(whole.update / 4096, update))
            degree = with_gradient_of(degree, upload(whole.degree * 16.0, degree))
        filters = Filters.of(pattern, predict, update, degree, torch.ones_like(degree))
        return filters._replace(spread=self._spreads(filters))

    def _design_in_integers(self, graph: Data) -> IntegerFilters:
        if "whole_weights" not in graph:
            _check_blocks(graph)
        batch = on_host(graph.batch)
        packing = Packing(batch, int(batch[-1]) + 1)
        if "whole_weights" in graph and not self.num.fixed:
            values = graph.whole_weights()
        else:
            values = on_host(graph.edge_weight)
        source, target = on_host(graph.edge_index)
        weights = np.zeros((*packing.real.shape, packing.width))
        weights[batch[source], packing.rank[source], packing.rank[target]] = values
        if "whole_weights" not in graph:  # A graph at a scale of its own.
            weights *= _LARGEST_DEGREE / weights.sum(2).max(1).clip(1e-30)[:, None, None]
        gains = integers(self.tap_gains.clamp(0, 1.5), 8)
        whole = np.rint(weights).astype(np.int64)
        return design_in_integers(whole, packing, on_host(graph.site), gains)

    def _taps(self, weights: Tensor, pattern: Pattern) -> tuple[Tensor, Tensor, Tensor]:
        """Compute P and U as `[M, 4]`, and the degrees, level by level from the finest."""
        precision = torch.diag_embed(weights.sum(-1) + weights.diagonal(0, 1, 2)) - weights
        width = pattern.packing.width
        taps = weights.new_zeros(2, len(weights), width, pattern.parents.shape[1])
        degree = precision.diagonal(0, 1, 2)
        for number, (predict_gain, update_gain) in enumerate(self.tap_gains.clamp(0, 1.5)):
            level = pattern.level(self.levels - number)
            size, low = level.low.shape[1], upload(level.low, weights)
            precision = precision[:, :size, :size]
            links = reconnection(precision, low)
            predict = predict_gain * prediction_filter(links, upload(level.parents, weights))
            update = update_gain * update_filter(predict, level.parents)
            precision = schur_complement(precision, low, links)

            found = torch.stack([predict, update])
            taps = taps + torch.nn.functional.pad(found, (0, 0, 0, width - size))
            reduced = precision.diagonal(0, 1, 2).where(low, degree[:, :size])
            degree = torch.cat([reduced, degree[:, size:]], 1)
        unpad = pattern.packing.unpad
        return unpad(taps[0]), unpad(taps[1]), unpad(degree)

    def _spreads(self, filters: Filters) -> Tensor:
        """Compute 1/gₖ = 1/‖T⁻¹·eₖ‖, by which each coefficient's step is scaled."""
        num, packing = self.num, filters.pattern.packing
        basis = upload(np.eye(packing.width, dtype=bool)[packing.rank], filters.degree, True)
        vectors = packing.pad(self.inverse(1024 * basis, filters).clamp(-32767, 32767))
        norms = num.floor(packing.unpad(vectors.square().sum(1)).sqrt()).clamp(min=256)
        return num.round(1024 / norms, 12)

    def _steps(self, filters: Filters, band: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return a level's edges from parents to children, with their taps in P and in U."""
        edges, taps = filters.pattern.edges(band, filters.predict)
        predict, update = filters.predict.flatten(), filters.update.flatten()
        return edges, predict.index_select(0, taps), update.index_select(0, taps)

    def forward(self, x: Tensor, filters: Filters) -> Tensor:
        """Turn signals into coefficients, `[M, C]` both. Fixed point rounds each step."""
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


def _check_blocks(graph: Data) -> None:
    """Refuse a graph that is not laid out as a batch of blocks: its filters would be wrong."""

    def require(holds: object, what: str) -> None:
        if not holds:
            raise UsageError(
                f"GraphLifting takes the graphs of a codec's blocks, which must have {what}; "
                "for any other graph use lfgnn.nn.paper.Lifting"
            )

    names = ("edge_index", "edge_weight", "batch", "site")
    require(all(name in graph for name in names), "`edge_index`, `edge_weight`, `batch` and `site`")
    (source, target), weights, batch, site = (on_host(graph[name]) for name in names)
    rising = (np.diff(batch) > 0) | (np.diff(batch) == 0) & (np.diff(site) > 0)
    require(rising.all(), "their nodes in rising order of `batch` and then of `site`")
    require((batch[source] == batch[target]).all(), "no edge between two blocks")
    require((np.isfinite(weights) & (weights >= 0)).all(), "finite weights that are not negative")
    links = scipy.sparse.csr_matrix((weights, (source, target)), (len(site), len(site)))
    once = links.nnz == len(weights)
    require(once and abs(links - links.T).max() <= 1e-3 * links.max(), "each link once each way")


def _dense_weights(graph: Data, pattern: Pattern) -> Tensor:
    """Gather the graphs' weights `[B, N, N]`, with the nodes in the order of coding."""
    packing, weights = pattern.packing, graph.edge_weight
    rank = upload(packing.rank[np.lexsort((pattern.site, pattern.batch))], weights)
    source, target = graph.edge_index
    rows = (graph.batch * packing.width + rank) * packing.width
    places = rows.index_select(0, source) + rank.index_select(0, target)
    dense = weights.new_zeros(packing.real.size * packing.width).index_add(0, places, weights)
    return dense.view(-1, packing.width, packing.width)
