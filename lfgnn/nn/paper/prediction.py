"""Intra prediction by steering-kernel regression: section IV-C."""

import torch
from torch import Tensor

from lfgnn.nn.paper.structure import eigen_decomposition


def steering_matrix(H: Tensor, n: Tensor, p1: float = 0.001, p2: float = 0.001) -> Tensor:
    """Give C = φ·(e₁·e₁ᵀ/ε + ε·e₂·e₂ᵀ), equations (15) to (17).

    C is an inverse covariance, so the kernel is long along the edge e₁.
    Shapes: tensors H `[B, 2, 2]`, counts of samples n `[B]` → `[B, 2, 2]`.
    """
    lambda1, lambda2, gamma = eigen_decomposition(H)
    epsilon = (lambda2 + p2) / (lambda1 + p2)  # (16)
    phi = (lambda1 * lambda2 + p1).sqrt() / n.clamp(min=1)  # (17)
    e1 = torch.stack([gamma.cos(), gamma.sin()], -1)
    e2 = torch.stack([-gamma.sin(), gamma.cos()], -1)
    E, Lambda = torch.stack([e1, e2], -1), torch.diag_embed(torch.stack([1 / epsilon, epsilon], -1))
    return phi[:, None, None] * E @ Lambda @ E.mT  # (15)


def kernel_regression(
    x: Tensor, xi: Tensor, f: Tensor, mask: Tensor, C: Tensor, sigma: float | Tensor = 1.6
) -> Tensor:
    """Predict f̃(x) = Σ K(xᵢ − x)·f(xᵢ) / Σ K(xᵢ − x), equations (13) and (14).

    K(d) is exp(−dᵀ·C·d / 2σ²), times a factor that the division cancels. It cancels xᵀ·C·x too,
    which leaves a softmax of (xᵀ·C·xᵢ − ½·xᵢᵀ·C·xᵢ)/σ². With no reference, f̃ = 0.
    Shapes: targets x `[B, N, 2]`; references xi `[B, R, 2]`, with their values f and their mask
    `[B, R]`; C `[B, 2, 2]` → `[B, N]`.
    """
    steered = xi @ C / sigma**2
    own = (-(steered * xi).sum(-1) / 2).masked_fill(~mask, -1e30)
    K = torch.baddbmm(own[:, None], x, steered.mT).softmax(-1)  # [B, N, R]
    return (K @ (f * mask)[..., None])[..., 0]
