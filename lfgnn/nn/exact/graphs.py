"""The graph on a block's samples comes from their distances, or from nine learned graphs.

Both give one torch-geometric `Data` for a batch of blocks. Its nodes are the samples in raster
order, with `batch` and `site`. It has an edge from each node to each node of its block, so that no
shape depends on a weight: a missing link weighs 0, and the edge from i to i is a self loop.
`whole_weights()` gives the edges' weights as the codec has them, on the host.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import LINKS, MODES, SITES, TAPS
from lfgnn.codec.lifting.model_tables import HEAVIEST, graph_weights
from lfgnn.nn.arithmetic import Arithmetic, FixedPoint, Module, integers, with_gradient_of
from lfgnn.nn.exact.integer_design import kron_reduction
from lfgnn.nn.host import on_host, packed, upload
from lfgnn.nn.linalg import solve
from lfgnn.nn.paper.gmrf import generalized_laplacian, negative_log_likelihood

_LIGHTEST = 24
"""Weights under this code, a 1,400th of the heaviest, are exported as none."""
_ANCHOR = 0.03
"""Missing sites get this self loop, without which an island of them would have no inverse."""


def _as_graph(
    mask: np.ndarray, weights: Tensor, whole: Callable[[], np.ndarray], num: Arithmetic
) -> Data:
    """Make a graph of the `weights [B, N, N]` between samples, and the same in whole numbers."""
    packing, sites = packed(mask)
    pairs = packing.real[:, :, None] & packing.real[:, None]
    block, source, target = pairs.nonzero()
    edge_weight = weights.flatten().index_select(0, upload(np.flatnonzero(pairs), weights))
    if num.fixed:
        edge_weight = with_gradient_of(edge_weight, upload(whole()[pairs], weights, True))
    return Data(
        edge_index=upload(np.stack([source, target]) + packing.first[block], weights),
        edge_weight=edge_weight,
        batch=upload(packing.batch, weights),
        site=upload(sites[packing.real], weights),
        whole_weights=lambda: whole()[pairs],
    )


class BlockGraph(Module):
    """`LiftingCodec` asks this of its `graph`."""

    def forward(self, mask: Tensor, mode: Tensor, positions: Tensor) -> Data:
        """Build the graphs from mask `[B, 64]`, on the host, mode `[B]`, positions `[B, 64, 2]`."""
        raise NotImplementedError

    def tables(self) -> Tables:
        raise NotImplementedError(f"{type(self).__name__} has no tables() for the codec")


class DistanceGraph(BlockGraph):
    """Links each sample to its four nearest, by exp(−d²/σ²), where σ² is the mean of their d²."""

    def forward(self, mask: Tensor, mode: Tensor, positions: Tensor) -> Data:
        present = on_host(mask)

        def whole() -> np.ndarray:
            return integers(_gaussian_links(present, positions.cpu().double(), FixedPoint()))

        return _as_graph(
            present, _gaussian_links(present, positions, Arithmetic()), whole, self.num
        )

    def tables(self) -> Tables:
        return {}


def _gaussian_links(mask: np.ndarray, positions: Tensor, num: Arithmetic) -> Tensor:
    """Compute 4096·exp(−d²/σ²) between near samples: `[B, N, N]`."""
    packing, sites = packed(mask)
    places = 8 * positions.take_along_dim(upload(sites, positions)[..., None], 1)
    squares = (places[:, :, None] - places[:, None]).square().sum(-1)
    real = upload(packing.real, positions)
    pairs = real[:, :, None] & real[:, None] & (squares > 0)
    ranks = squares.masked_fill(~pairs, torch.inf).argsort(stable=True).argsort()
    chosen = pairs & (ranks < TAPS)
    log2_e = num.round(squares.new_full((), 1 / math.log(2)), 8)
    decay = num.floor(log2_e * chosen.sum((1, 2)) / (squares * chosen).sum((1, 2)).clamp(min=1), 16)
    octaves = 12 - num.floor(squares * decay[:, None, None], 8)
    return num.exp2(octaves.clamp(min=0)) * (chosen | chosen.mT)


class LearnedGraphs(BlockGraph):
    """Holds a generalized Laplacian on the whole 8×8 block for each mode, with 8-connected links.

    A subclass may give `weights` another form, and is exported like this class.

    Args:
        precision: exported weights are rounded to this many eighths of an octave.
    """

    edge_index: Tensor

    def __init__(self, precision: int = 1) -> None:
        super().__init__()
        self.precision = precision
        self.register_buffer("edge_index", torch.as_tensor(LINKS), persistent=False)
        self.log_links = torch.nn.Parameter(torch.zeros(MODES, LINKS.shape[1]))
        self.log_loops = torch.nn.Parameter(torch.full((MODES, SITES), -2.0))

    def weights(self) -> tuple[Tensor, Tensor]:
        """Return the positive link weights `[9, 210]` and self loops `[9, 64]`."""
        return self.log_links.exp(), self.log_loops.exp()

    def loss(self, covariance: Tensor) -> Tensor:
        """Return the mean of equation (23) over the modes, from their covariances `[9, 64, 64]`."""
        return negative_log_likelihood(self.edge_index, *self.weights(), covariance).mean()

    def _scaled_weights(self) -> Tensor:
        """Scale the links and loops `[9, 274]` into the codec's range. Filters ignore scale."""
        weights = torch.cat(self.weights(), 1)
        return weights / weights.amax(1, keepdim=True) * 2 ** (HEAVIEST / 8)

    def _codes(self, weights: Tensor) -> Tensor:
        """Code c stands for the weight 2^(c/8), and 0 for none."""
        below = (HEAVIEST - 8 * weights.detach().clamp(min=1).log2()) / self.precision
        codes = HEAVIEST - self.precision * torch.floor(below + 0.5)
        return codes * (codes >= _LIGHTEST)

    def forward(self, mask: Tensor, mode: Tensor, positions: Tensor) -> Data:
        """Take the Schur complement onto the samples, of the graph as it is exported.

        Gradients pass straight through the export's rounding.
        """
        present, weights = on_host(mask), self._scaled_weights()
        codes = self._codes(weights)
        weights = with_gradient_of(weights, FixedPoint().exp2(codes / 8) * (codes > 0))
        reduced = self.on_samples(weights, present, mode)

        def whole() -> np.ndarray:
            return _on_samples_in_integers(graph_weights(integers(codes))[on_host(mode)], present)

        return _as_graph(present, reduced, whole, self.num)

    def on_samples(self, weights: Tensor, mask: np.ndarray, mode: Tensor) -> Tensor:
        """Compute equation (28), where O are a block's samples and M its other sites.

        Shapes: each mode's links and loops `[9, 274]` → links, with the loops on their diagonal,
        `[B, N, N]`.
        """
        precision = generalized_laplacian(self.edge_index, *weights.split(LINKS.shape[1], 1))
        # Padding points at a 65th site, which has no links.
        precision = torch.nn.functional.pad(precision, (0, 1, 0, 1)).index_select(0, mode)
        observed, missing = (
            upload(np.where(packing.real, sites, SITES), weights)
            for packing, sites in (packed(mask), packed(~mask))
        )

        def part(rows: Tensor, columns: Tensor) -> Tensor:
            return precision.take_along_dim(rows[..., None], 1).take_along_dim(columns[:, None], 2)

        anchors = torch.diag_embed(torch.full_like(missing, _ANCHOR, dtype=weights.dtype))
        across = part(missing, observed)
        reduced = part(observed, observed) - across.mT @ solve(
            part(missing, missing) + anchors, across
        )
        return torch.diag_embed(reduced.sum(-1) + reduced.diagonal(0, 1, 2)) - reduced

    def tables(self) -> Tables:
        links, loops = np.hsplit(integers(self._codes(self._scaled_weights())), [LINKS.shape[1]])
        return {"links": links, "loops": loops}


def _on_samples_in_integers(weights: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Compute `on_samples` as the codec rounds it, from each block's links and loops `[B, 274]`."""
    ends = np.concatenate([LINKS, np.tile(np.arange(SITES), (2, 1))], 1)
    dense = np.zeros((len(mask), SITES, SITES), np.int64)
    dense[:, ends[0], ends[1]] = dense[:, ends[1], ends[0]] = weights
    sites, blocks = packed(mask)[1], np.arange(len(mask))[:, None, None]
    return kron_reduction(dense, ~mask, mask)[blocks, sites[:, :, None], sites[:, None]]
