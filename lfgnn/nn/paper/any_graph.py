"""Graph learning and lifting on any torch-geometric graph, in the graph's own order of nodes.

Links have no direction. One that `edge_index` lists in one direction only, or more than once, is
still one link, and weighs the mean of its entries. An edge from a node to itself is a self loop.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from torch import Tensor
from torch_geometric.utils import remove_self_loops, scatter, to_undirected

from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import with_gradient_of
from lfgnn.nn.host import on_host, upload
from lfgnn.nn.linalg import log_determinant
from lfgnn.nn.paper import filters
from lfgnn.nn.paper.gmrf import generalized_laplacian, marginal_negative_log_likelihood

_MOST_DENSE_NODES = 1024
_PROBES = 64
_LINKS_A_NODE = 16
"""The Kron reduction keeps this many of each node's links, or twice the taps if that is more."""
_ROWS_AT_ONCE = 1024


class GMRF(torch.nn.Module):
    """A Gaussian Markov random field of mean 0, which learns its links' weights and self loops.

    Args:
        plug_in: treat missing data as the paper does. Otherwise the loss is the exact likelihood of
            the observed values, which needs fewer signals but inverts an N×N matrix for each.
    """

    links: Tensor
    link_of_edge: Tensor

    def __init__(self, edge_index: Tensor, num_nodes: int, plug_in: bool = True) -> None:
        super().__init__()
        self.plug_in = plug_in
        edge_index = _checked_edges(edge_index, num_nodes)
        a, b = edge_index.sort(0).values
        keys, link_of_edge = (a * num_nodes + b).masked_fill(a == b, -1).unique(return_inverse=True)
        real = keys[keys >= 0]
        self.register_buffer("links", torch.stack([real // num_nodes, real % num_nodes]))
        self.register_buffer("link_of_edge", link_of_edge + int(len(real) == len(keys)), False)
        self.log_links = torch.nn.Parameter(torch.zeros(len(real), device=a.device))
        self.log_loops = torch.nn.Parameter(torch.full((num_nodes,), -2.0, device=a.device))

    @property
    def edge_weight(self) -> Tensor:
        """Each edge's weight `[E]`, as `edge_index` lists them. An edge i → i has 0."""
        return torch.nn.functional.pad(self.log_links.exp(), (1, 0))[self.link_of_edge]

    @property
    def self_loops(self) -> Tensor:
        """Each node's self loop: `[N]`."""
        return self.log_loops.exp()

    def forward(self, signals: Tensor, observed: Tensor | None = None) -> Tensor:
        """Give the mean of −log p(f) in nats, equation (20), as ½·(tr(Q·S) − log det(Q/2π)).

        S is the plug-in covariance (26), of which the trace needs only the variances at the nodes
        and across the links. Two nodes that are never observed together count as independent.
        Shapes: signals and observed `[B, N]`. Values that are not observed may be anything.
        """
        (a, b), nodes = self.links, len(self.log_loops)
        r = torch.ones_like(signals, dtype=torch.bool) if observed is None else observed.bool()
        if signals.ndim != 2 or signals.shape[1] != nodes or r.shape != signals.shape:
            shapes = f"{list(signals.shape)} and {list(r.shape)}"
            raise UsageError(f"signals and observed must both be [B, {nodes}], not {shapes}")
        f = signals.where(r, 0).to(self.log_loops.dtype)
        if not (r.any() and f.isfinite().all()):
            raise UsageError("signals must have observed values, and all those must be finite")
        w, h = self.log_links.exp(), self.self_loops
        if not self.plug_in:
            Q = generalized_laplacian(self.links, _widened(w), _widened(h))
            return marginal_negative_log_likelihood(Q, _widened(f), r).mean().to(h.dtype)
        overall = f.square().sum() / r.sum()
        at_nodes = _mean(f.square(), r, overall)
        across = _mean((f[:, a] - f[:, b]).square(), r[:, a] & r[:, b], at_nodes[a] + at_nodes[b])
        floor = 1e-8 * overall + 1e-20
        trace = (w * across.maximum(floor)).sum() + (h * at_nodes.maximum(floor)).sum()
        return (trace - _log_determinant(self.links, w, h) + nodes * math.log(2 * math.pi)) / 2


def _widened(x: Tensor) -> Tensor:
    """Take `x` to float64 where the device has it, since light self loops leave Q near singular."""
    return x.double() if x.device.type in ("cpu", "cuda") else x


def _mean(values: Tensor, observed: Tensor, otherwise: Tensor) -> Tensor:
    count = observed.sum(0)
    return ((values * observed).sum(0) / count.clamp(min=1)).where(count > 0, otherwise)


def _log_determinant(links: Tensor, w: Tensor, h: Tensor) -> Tensor:
    """Give log det Q. A large Q is factored sparsely on the host, and its gradient is sampled.

    With Q = Bᵀ·diag(θ)·B, the gradient is the variance of B·f under the field itself. A draw from
    the field is f = Q⁻¹·Bᵀ·√θ·z, for white noise z.
    """
    if len(h) <= _MOST_DENSE_NODES:
        return log_determinant(generalized_laplacian(links, _widened(w), _widened(h))).to(h.dtype)
    theta, eye = torch.cat([w, h]), scipy.sparse.identity(len(h), format="csr")
    B = scipy.sparse.vstack([eye[on_host(links[0])] - eye[on_host(links[1])], eye])
    root = B.T @ scipy.sparse.diags(np.sqrt(on_host(theta), dtype=np.float64))
    factors = splu((root @ root.T).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    draws = factors.solve(root @ torch.randn(len(theta), _PROBES).numpy())
    linear = (theta * upload(np.square(B @ draws).mean(1), h)).sum()
    return with_gradient_of(linear, upload(np.log(abs(factors.U.diagonal())).sum(), h))


class Lifting:
    """The lifting transform of one graph, with gradients to its weights. Its cost is linear.

    Args:
        edge_index: `[2, E]`.
        edge_weight: `[E]`, none of them negative. None gives each link the weight 1.
        self_loops: `[N]`. They pull a node's prediction towards 0.
        taps: the paper's k.
    """

    band: Tensor
    """0 for the low band, and then the high bands from coarse to fine: `[N]`."""

    def __init__(
        self,
        edge_index: Tensor,
        edge_weight: Tensor | None,
        num_nodes: int,
        self_loops: Tensor | None = None,
        levels: int = 2,
        taps: int = 4,
    ) -> None:
        if levels < 0 or taps < 1:
            raise UsageError(f"levels must be 0 or more and taps 1 or more, not {levels}, {taps}")
        edge_index = _checked_edges(edge_index, num_nodes)
        ones = torch.ones(edge_index.shape[1], device=edge_index.device)
        w = _checked_weights("edge_weight", edge_weight, ones)
        h = _checked_weights("self_loops", self_loops, w.new_zeros(num_nodes)).to(w.dtype)
        own = edge_index[0] == edge_index[1]
        h = h + scatter(w[own], edge_index[0, own], dim_size=num_nodes, reduce="mean")
        graph = _Graph.of(edge_index, w, h)

        self.band, self._steps = edge_index.new_zeros(num_nodes), []
        width = min(max(_LINKS_A_NODE, 2 * taps), num_nodes)
        for level in range(levels):
            high = graph.bipartition()
            self.band[high] = levels - level
            rows = graph.reconnection(high, width)
            chosen = filters.sparsification(rows.shares, taps)
            parents = rows.nodes.gather(1, chosen.clamp(min=0)).masked_fill(chosen < 0, -1)
            P = filters.prediction_filter(rows.shares, chosen)
            U = filters.update_filter(P[None], on_host(parents)[None])[0]
            child, tap = (parents >= 0).nonzero(as_tuple=True)
            predict = _Sparse(child, parents[child, tap], P[child, tap])
            self._steps.append(filters.Step(predict, _Sparse(predict.column, child, U[child, tap])))
            if level < levels - 1:
                graph = graph.kron_reduction(high, rows)

    def __call__(self, x: Tensor) -> Tensor:
        """Give the coefficients of signals `[N, ...]`, row for row."""
        return filters.analyse(self._columns(x), self._steps).reshape(x.shape)

    def inverse(self, coefficients: Tensor) -> Tensor:
        """Give the signals back."""
        columns = self._columns(coefficients)
        return filters.synthesise(columns, self._steps).reshape(coefficients.shape)

    def _columns(self, x: Tensor) -> Tensor:
        if x.shape[:1] != self.band.shape:
            raise UsageError(f"a signal must be [{len(self.band)}, ...], not {list(x.shape)}")
        return x.reshape(len(x), -1).to(torch.result_type(x, 1.0))


class _Sparse(NamedTuple):
    row: Tensor
    column: Tensor
    value: Tensor

    def __matmul__(self, x: Tensor) -> Tensor:
        products = self.value.to(x.dtype)[:, None] * x[self.column]
        return scatter(products, self.row, dim_size=len(x))


class _Rows(NamedTuple):
    """Each node's strongest links `[N, width]` and its self loop `[N]`, as shares of its degree."""

    nodes: Tensor
    shares: Tensor
    loop: Tensor


class _Graph(NamedTuple):
    """Holds each link once in either direction, and the self loops h."""

    edge_index: Tensor
    w: Tensor
    h: Tensor

    @classmethod
    def of(cls, edge_index: Tensor, w: Tensor, h: Tensor) -> "_Graph":
        edge_index, w = to_undirected(*remove_self_loops(edge_index, w), len(h), reduce="mean")
        return cls(edge_index[:, w > 0], w[w > 0], h)

    def bipartition(self) -> Tensor:
        """Do as `filters.bipartition` does, with scipy's sparse spanning forest: `[N]`."""
        ranks = 1.0 + on_host(self.w.argsort(descending=True, stable=True).argsort())
        links = scipy.sparse.csr_matrix((ranks, on_host(self.edge_index)), (len(self.h),) * 2)
        forest = csgraph.minimum_spanning_tree(links)
        trees, order = csgraph.connected_components(forest, False)[1], self.root_order()
        roots = order[np.unique(trees[order], return_index=True)[1]]
        depth = csgraph.dijkstra(forest, False, roots, unweighted=True, min_only=True)
        return upload(depth % 2 == 1, self.w)

    def root_order(self) -> np.ndarray:
        """Rank the nodes as roots by their weights, so that numbering them anew changes nothing."""
        row, size = on_host(self.edge_index[0]), len(self.h)
        means = np.bincount(row, on_host(self.w), size) / np.bincount(row, minlength=size).clip(1)
        return np.argsort(-means - on_host(self.h), stable=True)

    def strongest(self, width: int, first: Tensor) -> tuple[Tensor, Tensor]:
        """Give each node's strongest neighbours and links `[N, width]`. `first` nodes win ties."""
        row, column = self.edge_index
        order = (~first[column]).int().argsort(stable=True)
        order = order[self.w[order].argsort(descending=True, stable=True)]
        order = order[row[order].argsort(stable=True)]
        rank = torch.arange(len(row), device=row.device) - torch.searchsorted(row, row)
        places, kept = (row[rank < width], rank[rank < width]), order[rank < width]
        nodes, weights = row.new_zeros(len(self.h), width), self.w.new_zeros(len(self.h), width)
        return nodes.index_put(places, column[kept]), weights.index_put(places, self.w[kept])

    def reconnection(self, high: Tensor, width: int) -> _Rows:
        """Do as `filters.reconnection` does, from each node's surroundings alone.

        A link into 𝒫 is replaced by that node's own links, until none is left. Each round doubles
        the reach, so a few are enough. Only weak links beyond the `width` are lost.
        """
        nodes, weights = self.strongest(width, first=~high)
        rows = _normalised(nodes, weights * high[:, None], self.h * high)
        for _ in range(10):
            pending = ((rows.shares * high[rows.nodes]).sum(1) > 1e-7).nonzero()[:, 0]
            if not len(pending):
                break
            fields = zip(rows, _normalised(*_substitute(rows, rows, high, pending)), strict=True)
            rows = _Rows(*(old.index_put((pending,), new) for old, new in fields))
        return _normalised(rows.nodes, rows.shares * ~high[rows.nodes], rows.loop)

    def kron_reduction(self, high: Tensor, rows: _Rows) -> "_Graph":
        """Remove 𝒫. Each link into it is shared out as the `rows` of `reconnection` say."""
        own = _Rows(*self.strongest(rows.nodes.shape[1], first=~high), self.h)
        low = (~high).nonzero()[:, 0]
        nodes, weights, h = _substitute(own, rows, high, low)
        edge_index = torch.stack([low[:, None].expand_as(nodes), nodes])
        h = torch.zeros_like(self.h).index_put((low,), h)
        return _Graph.of(edge_index[:, weights > 0], weights[weights > 0], h)


def _substitute(own: _Rows, rows: _Rows, high: Tensor, some: Tensor) -> _Rows:
    """Replace each link into 𝒫 of the nodes `some` by the row of the node that it leads to.

    This is the step of Kron's reduction: aᵢⱼ += aᵢₘ·aₘⱼ/dₘ and hᵢ += aᵢₘ·hₘ/dₘ.
    """
    if len(some) > _ROWS_AT_ONCE:
        parts = [_substitute(own, rows, high, part) for part in some.split(_ROWS_AT_ONCE)]
        return _Rows(*map(torch.cat, zip(*parts, strict=True)))
    own = _Rows(*(field[some] for field in own))
    through = own.shares * high[own.nodes]
    nodes = torch.cat([own.nodes, rows.nodes[own.nodes].flatten(1)], 1)
    onward = through[..., None] * rows.shares[own.nodes]
    weights = torch.cat([own.shares - through, onward.flatten(1)], 1) * (nodes != some[:, None])
    nodes, order = nodes.sort(1)  # Links to the same node are added up.
    slot = (nodes.diff(dim=1, prepend=nodes[:, :1]) != 0).cumsum(1)
    sums = torch.zeros_like(weights).scatter_add(1, slot, weights.gather(1, order))
    sums, strongest = sums.topk(own.nodes.shape[1])
    nodes = torch.zeros_like(nodes).scatter(1, slot, nodes).gather(1, strongest)
    return _Rows(nodes, sums, own.loop + (through * rows.loop[own.nodes]).sum(1))


def _normalised(nodes: Tensor, weights: Tensor, loop: Tensor) -> _Rows:
    degree = weights.sum(1) + loop
    degree = degree.masked_fill(degree == 0, 1)
    return _Rows(nodes, weights / degree[:, None], loop / degree)


def _checked_edges(edge_index: Tensor, num_nodes: int) -> Tensor:
    if not isinstance(edge_index, Tensor):
        kind = type(edge_index).__name__
        raise UsageError(f"edge_index must be a tensor, such as data.edge_index, not a {kind}")
    if edge_index.ndim != 2 or len(edge_index) != 2 or edge_index.is_floating_point():
        found = f"{edge_index.dtype} {list(edge_index.shape)}"
        raise UsageError(f"edge_index must hold whole numbers in the shape [2, E], not {found}")
    if not isinstance(num_nodes, int | np.integer) or num_nodes < 1:
        raise UsageError(f"num_nodes must be a whole number, 1 or more, not {num_nodes}")
    if ((edge_index < 0) | (edge_index >= num_nodes)).any():
        raise UsageError(f"edge_index names a node outside 0 to {num_nodes - 1}; check num_nodes")
    return edge_index.long()


def _checked_weights(name: str, weights: Tensor | None, default: Tensor) -> Tensor:
    if weights is None:
        return default
    if weights.shape not in (default.shape, (*default.shape, 1)):
        raise UsageError(f"{name} must be {list(default.shape)}, not {list(weights.shape)}")
    if not (weights.isfinite() & (weights >= 0)).all():
        raise UsageError(f"{name} must be finite and not negative; try softplus or exp")
    return weights.flatten().to(torch.result_type(weights, 1.0))
