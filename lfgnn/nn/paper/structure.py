"""Gradients, structure tensors and modes of scattered samples: sections IV-A, IV-B and V-B.

A position is (x to the right, y down). An angle turns from x towards y.
"""

import math

import torch
from torch import Tensor


def gradients(f: Tensor, x: Tensor, mask: Tensor) -> Tensor:
    """Fit a plane to each sample's four neighbours: ∇f = (XᵀX)†·Xᵀ·F, equations (3) to (6).

    The neighbours are the two nearest with |dx| ≥ |dy| and the two nearest with |dx| < |dy|.
    Shapes: values f `[B, N]`, positions x `[B, N, 2]`, mask `[B, N]` → `[B, N, 2]`.
    """
    dx, dy = (axis[:, None] - axis[:, :, None] for axis in x.unbind(-1))
    distances, flat = dx * dx + dy * dy, dx.abs() >= dy.abs()
    others = mask[:, None] & mask[:, :, None] & (distances > 0)
    nearest = []
    for side in (flat, ~flat):
        first = (candidates := distances.where(others & side, torch.inf)).min(-1, keepdim=True)
        nearest += [first, candidates.scatter(-1, first.indices, torch.inf).min(-1, keepdim=True)]
    found = torch.cat([each.values for each in nearest], -1).isfinite()  # [B, N, 4]
    neighbours = torch.cat([each.indices for each in nearest], -1)

    X = torch.stack([dx.gather(-1, neighbours), dy.gather(-1, neighbours)], -1) * found[..., None]
    F = f.gather(1, neighbours.flatten(1)).view_as(neighbours) - f[..., None]
    return (_pseudo_inverse(X.mT @ X) @ (X.mT @ F[..., None]))[..., 0]


def _pseudo_inverse(M: Tensor) -> Tensor:
    """Give M† of positive semi-definite `[..., 2, 2]`. Below rank 2 it is M / tr(M)²."""
    a, b, _, d = M.flatten(-2)[..., None, None, :].unbind(-1)
    trace, determinant = a + d, a * d - b * b
    regular = determinant > 1e-6 * trace**2
    adjugate = trace * torch.eye(2, device=M.device) - M
    return adjugate.where(regular, M) / determinant.where(regular, trace**2).clamp(min=1e-30)


def structure_tensor(gradient: Tensor) -> Tensor:
    """Sum H_B = Σ ∇f·∇fᵀ over each block, equation (7). Shapes: `[B, N, 2]` → `[B, 2, 2]`."""
    return gradient.mT @ gradient


def eigen_decomposition(H: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give λ₁ ≤ λ₂ of equation (8), and the angle γ of the edge e₁ = (cos γ, sin γ).

    Equal eigenvalues give a horizontal edge. Shapes: `[..., 2, 2]` → `[...]` each.
    """
    xx, xy, _, yy = H.flatten(-2).unbind(-1)
    mean, radius = (xx + yy) / 2, (((yy - xx) / 2) ** 2 + xy**2 + 1e-30).sqrt()
    return (mean - radius).clamp(min=0), mean + radius, torch.atan2(-2 * xy, yy - xx) / 2


def alignment_weight(theta: Tensor, delta: float | Tensor) -> Tensor:
    """Weigh a reference block by w = exp(−min(θ, π − θ)/δ) for θ in [0, π], equation (12)."""
    return torch.exp(-torch.minimum(theta, math.pi - theta) / delta)


def estimate_tensor(H: Tensor, n: Tensor, v: Tensor, delta: float | Tensor = 0.9) -> Tensor:
    """Average the reference blocks' tensors: H_I = Σ wᵢ·Hᵢ/nᵢ / Σ wᵢ, equations (10) to (12).

    A block counts for more if its edge points at the block to be coded. With no samples, H_I = 0.
    Shapes: H `[B, R, 2, 2]`, counts of samples n `[B, R]`, ways to them v `[R, 2]` → `[B, 2, 2]`.
    """
    gamma = eigen_decomposition(H)[2]
    theta = (gamma - torch.atan2(v[:, 1], v[:, 0])) % math.pi  # (11), but for the sign of e₁
    w = alignment_weight(theta, delta) * (n > 0)
    shares = w / w.sum(1, keepdim=True).clamp(min=1e-30) / n.clamp(min=1)
    return (shares[..., None, None] * H).sum(1)


def classify(H: Tensor, modes: int = 9, T: float = 1.5, p: float = 0.001) -> Tensor:
    """Give each block's mode, equations (18) and (19). Shapes: `[B, 2, 2]` → `[B]`.

    The last mode is DC, where (λ₂ + p)/(λ₁ + p) < T. Any other mode j has its edge nearest to the
    angle j·π/(modes − 1).
    """
    lambda1, lambda2, gamma = eigen_decomposition(H)
    directions = modes - 1
    nearest = torch.floor(gamma * directions / math.pi + 0.5).long() % max(directions, 1)
    return nearest.masked_fill(lambda2 + p < T * (lambda1 + p), directions)
