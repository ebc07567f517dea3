"""The graph on a block's samples: from their distances, or from nine learned graphs.

Both give one torch-geometric `Data` for a batch of blocks. Its nodes are the samples in raster
order, with `batch` and `site`. Links run both ways, and a self loop is an edge from i to i.
"""

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import to_dense_batch

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import LINKS, MODES, SITES, TAPS
from lfgnn.codec.lifting.model_tables import HEAVIEST
from lfgnn.nn.arithmetic import Module, integers
from lfgnn.nn.gmrf import generalized_laplacian, negative_log_likelihood


def _pack(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The sites of each block's samples `[B, N]`, and which of those entries are real."""
    batch, site = mask.nonzero(as_tuple=True)
    return to_dense_batch(site, batch, batch_size=len(mask))


def _as_graph(weights: Tensor, mask: Tensor, real: Tensor) -> Data:
    edges = ((weights > 0) & real[:, :, None] & real[:, None]).nonzero(as_tuple=True)
    first = real.sum(1).cumsum(0) - real.sum(1)
    edge_index, edge_weight = torch.stack(edges[1:]) + first[edges[0]], weights[edges]
    batch, site = mask.nonzero(as_tuple=True)
    return Data(edge_index=edge_index, edge_weight=edge_weight, batch=batch, site=site)


class BlockGraph(Module):
    """What `LiftingCodec` asks of its `graph`."""

    def forward(self, mask: Tensor, mode: Tensor, positions: Tensor) -> Data:
        """Shapes: mask `[B, 64]`, mode `[B]`, positions `[B, 64, 2]`."""
        raise NotImplementedError

    def tables(self) -> Tables:
        raise NotImplementedError(f"{type(self).__name__} has no tables() for the codec")


class DistanceGraph(BlockGraph):
    """Links to each sample's four nearest, of weight exp(−d²/σ²); σ² is the mean of their d²."""

    def forward(self, mask: Tensor, mode: Tensor, positions: Tensor) -> Data:
        sites, real = _pack(mask)
        places = positions.take_along_dim(sites[..., None], 1)
        squares = (places[:, :, None] - places[:, None]).square().sum(-1)
        pairs = real[:, :, None] & real[:, None] & (squares > 0)
        ranks = squares.masked_fill(~pairs, torch.inf).argsort(stable=True).argsort()
        chosen = pairs & (ranks < TAPS)
        variance = (squares * chosen).sum((1, 2)) / chosen.sum((1, 2)).clamp(min=1)
        weights = torch.exp(-squares / variance.clamp(min=1e-3)[:, None, None])
        return _as_graph((4096 * weights).clamp(min=1) * (chosen | chosen.mT), mask, real)

    def tables(self) -> Tables:
        return {}


class LearnedGraphs(BlockGraph):
    """A generalized Laplacian on the whole 8×8 block for each mode, with 8-connected links.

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
        """The positive link weights `[9, 210]` and self loops `[9, 64]`."""
        return self.log_links.exp(), self.log_loops.exp()

    def loss(self, covariance: Tensor) -> Tensor:
        """The mean of tr(Q·S) − log det Q over the modes, from their covariances `[9, 64, 64]`."""
        return negative_log_likelihood(self.edge_index, *self.weights(), covariance).mean()

    def _scaled_weights(self) -> tuple[Tensor, Tensor]:
        """In the codec's range. Scaling a graph changes none of its filters."""
        links, loops = self.weights()
        heaviest = torch.maximum(links.amax(1), loops.amax(1))[:, None]
        return links / heaviest * 2 ** (HEAVIEST / 8), loops / heaviest * 2 ** (HEAVIEST / 8)

    def forward(self, mask: Tensor, mode: Tensor, positions: Tensor) -> Data:
        """The Schur complement onto the samples, as Σ_OO⁻¹."""
        links, loops = self._scaled_weights()
        covariance = torch.linalg.inv(generalized_laplacian(self.edge_index, links, loops + 1))
        sites, real = _pack(mask)
        observed = covariance[mode[:, None, None], sites[:, :, None], sites[:, None]]
        observed = observed * (real[:, :, None] & real[:, None]) + torch.diag_embed(~real)
        precision = torch.linalg.inv(observed)
        off_diagonal = precision - torch.diag_embed(precision.diagonal(0, 1, 2))
        weights = torch.diag_embed(precision.sum(-1)) - off_diagonal
        return _as_graph(weights, mask, real)

    def tables(self) -> Tables:
        def codes(weights: Tensor) -> np.ndarray:
            below = integers((HEAVIEST - 8 * weights.clamp(min=1).log2()) / self.precision)
            code = HEAVIEST - self.precision * below
            return np.where(code < _LIGHTEST, 0, code)

        links, loops = self._scaled_weights()
        return {"links": codes(links), "loops": codes(loops)}


_LIGHTEST = 24
"""Weights under this code, a 1,400th of the heaviest, are exported as none."""
