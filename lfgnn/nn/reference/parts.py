"""The paper's predictor, graphs and transform, as parts of the reference codec."""

from typing import NamedTuple

import torch
from torch import Tensor

from lfgnn.nn.paper import filters, gmrf
from lfgnn.nn.paper.prediction import kernel_regression, steering_matrix
from lfgnn.nn.reference.blocks import Blocks


class SteeringPredictor(torch.nn.Module):
    """Predicts the nodes from the decoded samples of their colour, equations (13) to (17).

    Args:
        intensity_unit: how many levels of an 8-bit sample count as 1 in φ, which the paper does not
            state. A unit twice as large makes the kernel twice as wide.
    """

    def __init__(
        self, sigma: float = 1.6, p1: float = 0.001, p2: float = 0.001, intensity_unit: float = 5
    ) -> None:
        super().__init__()
        self.sigma, self.p1, self.p2 = sigma * intensity_unit, p1, p2

    def forward(self, blocks: Blocks) -> Tensor:
        """Give each node's prediction `[B, N]`. With no reference it is the view's mean."""
        slots, mean = blocks.references.clamp(min=0), blocks.mean[:, None]
        xi = blocks.positions.flatten(1, 2).take_along_dim(slots[..., None], 1)
        f = blocks.decoded.flatten(1).gather(1, slots) - mean
        C = steering_matrix(blocks.tensor, blocks.greens, self.p1, self.p2)
        return mean + kernel_regression(blocks.x, xi, f, blocks.references >= 0, C, self.sigma)


class LearnedGraphs(torch.nn.Module):
    """Holds a graph on the whole block for each mode, with links to a site's eight neighbours."""

    edge_index: Tensor

    def __init__(self, block: int = 8, modes: int = 9) -> None:
        super().__init__()
        self.register_buffer("edge_index", gmrf.grid_links(block), persistent=False)
        self.log_links = torch.nn.Parameter(torch.zeros(modes, self.edge_index.shape[1]))
        self.log_loops = torch.nn.Parameter(torch.full((modes, block**2), -2.0))

    def weights(self) -> tuple[Tensor, Tensor]:
        """Give the links `[modes, E]` and the self loops `[modes, S]`, all positive."""
        return self.log_links.exp(), self.log_loops.exp()

    def loss(self, covariance: Tensor) -> Tensor:
        """Give the mean of equation (23) over the modes, from their covariances `[modes, S, S]`."""
        return gmrf.negative_log_likelihood(self.edge_index, *self.weights(), covariance).mean()

    def forward(self, blocks: Blocks) -> Tensor:
        """Give the generalized Laplacian on each block's nodes, equation (28): `[B, N, N]`."""
        Q = gmrf.generalized_laplacian(self.edge_index, *self.weights())
        return gmrf.marginal_precision(Q, blocks.sites, blocks.mask, blocks.mode)


class DistanceGraph(torch.nn.Module):
    """Links each node to its four nearest, by exp(−d²/σ²), where σ² is the mean of their d²."""

    def forward(self, blocks: Blocks) -> Tensor:
        """Give the Laplacians `[B, N, N]`."""
        squares = (blocks.x[:, :, None] - blocks.x[:, None]).square().sum(-1)
        pairs = blocks.mask[:, :, None] & blocks.mask[:, None] & (squares > 0)
        near = pairs & (squares.where(pairs, torch.inf).argsort(stable=True).argsort() < 4)
        variance = (squares * near).sum((1, 2)) / near.sum((1, 2)).clamp(min=1)
        A = torch.exp(-squares / variance.clamp(min=0.1)[:, None, None]) * (near | near.mT)
        return torch.diag_embed(A.sum(-1)) - A


class Basis(NamedTuple):
    """A linear transform of each block's nodes. Real coefficients come first, in coding order."""

    analysis: Tensor
    """A row for each coefficient: `[B, N, N]`."""
    synthesis: Tensor
    """A column for each coefficient: `[B, N, N]`."""
    band: Tensor | None = None
    """Each coefficient's band, from 0 for the low band: `[B, N]`."""

    def forward(self, f: Tensor) -> Tensor:
        """Turn residuals `[B, N]` into coefficients `[B, N]`."""
        return (self.analysis @ f[..., None])[..., 0]

    def inverse(self, c: Tensor) -> Tensor:
        """Turn coefficients `[B, N]` into residuals `[B, N]`."""
        return (self.synthesis @ c[..., None])[..., 0]


class LiftingTransform(torch.nn.Module):
    """Designs each block's lifting transform, equations (29) to (32).

    Args:
        quantiser: `uniform` gives all coefficients one step, as the paper does. `scaled` divides
            each step by the norm of the coefficient's synthesis vector, so all errors weigh alike.
    """

    def __init__(self, levels: int = 2, taps: int = 4, quantiser: str = "scaled") -> None:
        super().__init__()
        self.levels, self.taps, self.scaled = levels, taps, quantiser == "scaled"

    def forward(self, blocks: Blocks, Q: Tensor) -> Basis:
        """Give the transforms of the graphs Q `[B, N, N]`."""
        steps, band, order = filters.design(Q, blocks.mask, self.levels, self.taps)
        eye = torch.eye(Q.shape[1], dtype=Q.dtype, device=Q.device).expand_as(Q)
        analysis = filters.analyse(eye, steps).gather(1, order[..., None].expand_as(Q))
        synthesis = filters.synthesise(eye, steps).gather(2, order[:, None].expand_as(Q))
        if self.scaled:
            norms = synthesis.square().sum(1, keepdim=True).sqrt()
            analysis, synthesis = analysis * norms.mT, synthesis / norms
        return Basis(analysis, synthesis, band.gather(1, order))
