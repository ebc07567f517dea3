"""Learning a graph as a Gaussian Markov random field, with missing samples: section V-B."""

import torch
from torch import Tensor

from lfgnn.nn.linalg import inverse, log_determinant, solve


def grid_links(side: int) -> Tensor:
    """List the links of a square's 8-connected grid, each once: `[2, E]` in raster order."""
    places = torch.cartesian_prod(torch.arange(side), torch.arange(side))
    return ((places[:, None] - places).abs().amax(-1) == 1).triu().nonzero().T


def generalized_laplacian(edge_index: Tensor, links: Tensor, loops: Tensor) -> Tensor:
    """Build Q = B·diag(w)·Bᵀ + diag(h), the constraint of equation (23).

    Shapes: edge_index `[2, E]`, each link once; links w `[..., E]`; loops h `[..., N]` →
    `[..., N, N]`.
    """
    size, (a, b) = loops.shape[-1], edge_index
    A = links.new_zeros(*links.shape[:-1], size * size).index_add(-1, a * size + b, links)
    A = A.unflatten(-1, (size, size))
    A = A + A.mT
    return torch.diag_embed(A.sum(-1) + loops) - A


class PlugInCovariance:
    """Gathers S_ab = Σ r_a·r_b·f_a·f_b / Σ r_a·r_b for each class, equations (25) and (26).

    The indicator r marks the observed entries of f, whose mean is taken to be 0.
    """

    def __init__(self, classes: int, nodes: int, like: Tensor) -> None:
        self.products = like.new_zeros(classes, nodes, nodes)
        self.squares = like.new_zeros(classes, nodes, nodes)
        self.counts = like.new_zeros(classes, nodes, nodes)

    def add(self, f: Tensor, observed: Tensor, classes: Tensor) -> None:
        """Count more signals. Shapes: f and observed `[B, N]`, classes `[B]`."""
        member = classes == torch.arange(len(self.counts), device=f.device)[:, None]
        r = (member[..., None] & observed).to(f.dtype)
        self.products = self.products + (r * f).mT @ (r * f)
        self.squares = self.squares + (r * f * f).mT @ r
        self.counts = self.counts + r.mT @ r

    def covariance(self) -> Tensor:
        """Give S `[classes, N, N]`. A variance that was never observed is the others' mean."""
        covariance = self.products / self.counts.clamp(min=1)
        seen = self.counts.diagonal(0, 1, 2) > 0
        mean = covariance.diagonal(0, 1, 2).sum() / seen.sum().clamp(min=1)
        return covariance + torch.diag_embed(~seen * mean)

    def paired_covariance(self) -> Tensor:
        """Give S, adjusted so that S_aa + S_bb − 2·S_ab is the mean of (f_a − f_b)².

        The likelihood depends on that small difference. Taken from three separate means, over
        different blocks, it is mostly their noise, and the learned graphs gain nothing.
        """
        covariance, squares = self.covariance(), self.squares / self.counts.clamp(min=1)
        excess = (covariance.diagonal(0, 1, 2)[..., None] - squares) * (self.counts > 0)
        return covariance + (excess + excess.mT) / 2


def link_variances(covariance: Tensor, edge_index: Tensor) -> Tensor:
    """Give the variance of f_a − f_b across each link: `[..., E]`."""
    a, b = edge_index
    return covariance[..., a, a] + covariance[..., b, b] - 2 * covariance[..., a, b]


def negative_log_likelihood(
    edge_index: Tensor, links: Tensor, loops: Tensor, covariance: Tensor
) -> Tensor:
    """Give tr(Q·S) − log det Q for each graph, which equation (23) minimises: `[...]`.

    The paper prints the opposite sign. A plug-in S may be indefinite, and then there is no
    minimum. So each variance in the trace is kept above a thousandth of the mean variance.
    """
    variances = covariance.diagonal(0, -2, -1)
    floor = 1e-3 * variances.mean(-1, keepdim=True) + 1e-12
    trace = (links * link_variances(covariance, edge_index).maximum(floor)).sum(-1)
    trace = trace + (loops * variances.maximum(floor)).sum(-1)
    return trace - log_determinant(generalized_laplacian(edge_index, links, loops))


def marginal_precision(
    Q: Tensor, sites: Tensor, mask: Tensor, which: Tensor | None = None
) -> Tensor:
    """Give the graph on the observed sites O: 𝓛 = (Σ_OO)⁻¹ with Σ = Q⁻¹, equation (28).

    Each part of Q needs a self loop. Block b takes the graph `which[b]`, or by default graph b.
    Shapes: Q `[G, S, S]`; sites and mask `[B, N]`; which `[B]` → `[B, N, N]`, zero on padding.
    """
    which = torch.arange(len(sites), device=Q.device) if which is None else which
    rows = (which[:, None] * Q.shape[1] + sites) * Q.shape[1]
    places, pairs = rows[:, :, None] + sites[:, None], mask[:, :, None] & mask[:, None]
    Sigma = inverse(Q).flatten().index_select(0, places.flatten()).view_as(places)
    return inverse(Sigma * pairs + torch.diag_embed(~mask)) * pairs


def marginal_negative_log_likelihood(Q: Tensor, f: Tensor, observed: Tensor) -> Tensor:
    """Give −log p(f_O) in nats: equation (20) with the 𝓛 of (28), which needs no plug-in.

    Shapes: Q `[N, N]`, f and observed `[B, N]` → `[B]`.
    """
    Sigma = inverse(Q) * (observed[:, :, None] & observed[:, None]) + torch.diag_embed(~observed)
    f = (f * observed)[..., None]
    constant = observed.sum(1) * f.new_full((), 2 * torch.pi).log()
    return ((f.mT @ solve(Sigma, f)).flatten() + log_determinant(Sigma) + constant) / 2


def conditional_mean(precision: Tensor, given: Tensor) -> Tensor:
    """Give −Q_MM⁻¹·Q_MO, the best predictor of the nodes M from the `given` nodes O.

    It is equation (31) for many nodes at once, in M's rows and O's columns. A node without
    weights gets zeros. Shapes: precision Q `[B, N, N]`, given `[B, N]` → `[B, N, N]`.
    """
    missing = ~given & (precision.diagonal(0, 1, 2) > 0)
    rows = precision * missing[:, :, None]
    return -solve(rows * missing[:, None] + torch.diag_embed(~missing), rows * given[:, None])


def schur_complement(precision: Tensor, keep: Tensor, mean: Tensor | None = None) -> Tensor:
    """Give Q_OO − Q_OM·Q_MM⁻¹·Q_MO, equation (28): the Kron reduction onto the nodes `keep`.

    It is zero elsewhere. `mean` is `conditional_mean(precision, keep)`, if that is at hand.
    """
    mean = conditional_mean(precision, keep) if mean is None else mean
    return (precision + precision @ mean) * (keep[:, :, None] & keep[:, None])
