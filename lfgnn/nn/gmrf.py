"""Gaussian Markov random fields with missing samples (the paper's V-B)."""

import torch
from torch import Tensor

from lfgnn.nn.arithmetic import with_gradient_of


class PlugInCovariance:
    """S_ab = Σ r_a·r_b·f_a·f_b / Σ r_a·r_b, where r marks the observed entries, for each class."""

    def __init__(self, classes: int, nodes: int, like: Tensor) -> None:
        self.products = like.new_zeros(classes, nodes, nodes)
        self.squares = like.new_zeros(classes, nodes, nodes)
        self.counts = like.new_zeros(classes, nodes, nodes)

    def add(self, f: Tensor, observed: Tensor, classes: Tensor) -> None:
        """Shapes: f and observed `[B, N]`, classes `[B]`."""
        member = classes == torch.arange(len(self.counts), device=f.device)[:, None]
        r = (member[..., None] & observed).to(f.dtype)
        self.products = self.products + (r * f).mT @ (r * f)
        self.squares = self.squares + (r * f * f).mT @ r
        self.counts = self.counts + r.mT @ r

    def covariance(self) -> Tensor:
        """`[classes, N, N]`. A variance that was never observed is the mean of the others."""
        covariance = self.products / self.counts.clamp(min=1)
        seen = self.counts.diagonal(0, 1, 2) > 0
        mean = covariance.diagonal(0, 1, 2).sum() / seen.sum().clamp(min=1)
        return covariance + torch.diag_embed(~seen * mean)

    def paired_covariance(self) -> Tensor:
        """The same estimate, adjusted so that S_aa + S_bb − 2·S_ab is the mean of (f_a − f_b)².

        The likelihood depends on that small difference. Taken from three separate means, over
        different blocks, it is mostly their noise, and the learned graphs gain nothing.
        """
        covariance, squares = self.covariance(), self.squares / self.counts.clamp(min=1)
        excess = (covariance.diagonal(0, 1, 2)[..., None] - squares) * (self.counts > 0)
        return covariance + (excess + excess.mT) / 2


def generalized_laplacian(edge_index: Tensor, links: Tensor, loops: Tensor) -> Tensor:
    """Q = B·diag(w)·Bᵀ + diag(h).

    Shapes: edge_index `[2, E]`, each link once; links `[..., E]`; loops `[..., N]` → `[..., N, N]`.
    """
    size, (a, b) = loops.shape[-1], edge_index
    adjacency = links.new_zeros(*links.shape[:-1], size * size).index_add(-1, a * size + b, links)
    adjacency = adjacency.unflatten(-1, (size, size))
    adjacency = adjacency + adjacency.mT
    return torch.diag_embed(adjacency.sum(-1) + loops) - adjacency


def solve(system: Tensor, right: Tensor) -> Tensor:
    """system⁻¹·right. `torch.linalg.solve` makes the host wait, and older MPS lacks it."""
    return torch.linalg.inv_ex(system).inverse @ right


def log_determinant(matrix: Tensor) -> Tensor:
    """Of positive definite matrices `[..., N, N]` → `[...]`. Older MPS lacks `slogdet`."""
    return matrix.slogdet()[1] if matrix.device.type == "cpu" else log_determinant_by_halves(matrix)


def log_determinant_by_halves(matrix: Tensor) -> Tensor:
    """`log_determinant` from inverses alone.

    det [[A, B], [Bᵀ, D]] = det A · det(D − Bᵀ·A⁻¹·B) halves the size, until only pivots are left.
    The gradient is the inverse.
    """
    size, fixed = matrix.shape[-1], matrix.detach()
    spare = (1 << (size - 1).bit_length()) - size
    parts = torch.nn.functional.pad(fixed, (0, spare, 0, spare))[..., None, :, :]
    parts = parts + torch.diag(torch.arange(size + spare, device=matrix.device) >= size)
    while half := parts.shape[-1] // 2:
        a, b, d = parts[..., :half, :half], parts[..., :half, half:], parts[..., half:, half:]
        parts = torch.cat([a, d - b.mT @ solve(a, b)], -3)
    linear = (torch.linalg.inv_ex(fixed).inverse * matrix).sum((-2, -1))
    return with_gradient_of(linear, parts.flatten(-3).log().sum(-1))


def link_variances(covariance: Tensor, edge_index: Tensor) -> Tensor:
    """The variance of f_a − f_b across each link: `[..., E]`."""
    a, b = edge_index
    return covariance[..., a, a] + covariance[..., b, b] - 2 * covariance[..., a, b]


def negative_log_likelihood(
    edge_index: Tensor, links: Tensor, loops: Tensor, covariance: Tensor
) -> Tensor:
    """tr(Q·S) − log det Q, for each graph: `[...]`.

    A plug-in S may be indefinite, and then there is no minimum. So each variance in the trace is
    kept above a thousandth of the mean variance.
    """
    variances = covariance.diagonal(0, -2, -1)
    floor = 1e-3 * variances.mean(-1, keepdim=True) + 1e-12
    trace = (links * link_variances(covariance, edge_index).maximum(floor)).sum(-1)
    trace = trace + (loops * variances.maximum(floor)).sum(-1)
    return trace - log_determinant(generalized_laplacian(edge_index, links, loops))


def conditional_mean(precision: Tensor, given: Tensor) -> Tensor:
    """−Q_MM⁻¹·Q_MO in the rows of the missing nodes M and the columns of the `given` nodes O.

    Shapes: precision `[B, N, N]`, given `[B, N]` → `[B, N, N]`. A node without weights gets zeros.
    """
    missing = ~given & (precision.diagonal(0, 1, 2) > 0)
    inner = precision * (missing[:, :, None] & missing[:, None]) + torch.diag_embed(~missing)
    return -solve(inner, precision * (missing[:, :, None] & given[:, None]))


def schur_complement(precision: Tensor, keep: Tensor, mean: Tensor | None = None) -> Tensor:
    """Q_OO − Q_OM·Q_MM⁻¹·Q_MO, the Kron reduction onto the nodes `keep`; zero elsewhere.

    `mean` is `conditional_mean(precision, keep)`, if it is at hand.
    """
    mean = conditional_mean(precision, keep) if mean is None else mean
    return (precision + precision @ mean) * (keep[:, :, None] & keep[:, None])
