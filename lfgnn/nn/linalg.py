"""Linear algebra that runs on every device, and never makes the host wait."""

from collections.abc import Callable

import torch
from torch import Tensor

from lfgnn.nn.arithmetic import with_gradient_of

_LARGEST_BATCHED = 96


def inverse(matrix: Tensor) -> Tensor:
    """Invert matrices `[..., N, N]`, without the check for which the host would wait."""
    return _factoring(lambda each: torch.linalg.inv_ex(each).inverse, matrix)


def solve(system: Tensor, right: Tensor) -> Tensor:
    """Give system⁻¹·right. `torch.linalg.solve` makes the host wait, and older MPS lacks it."""
    return inverse(system) @ right


def log_determinant(matrix: Tensor) -> Tensor:
    """Give log det of positive definite matrices `[..., N, N]`. Older MPS lacks `slogdet`."""
    if matrix.device.type != "cpu":
        return log_determinant_by_halves(matrix)
    return _factoring(lambda each: each.slogdet()[1], matrix)


def _factoring(function: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    """Apply `function` to large matrices one by one.

    After `torch.set_num_threads(2)`, MKL's batched LU gives invalid pivots for large matrices.
    """
    if matrix.device.type != "cpu" or matrix.ndim == 2 or matrix.shape[-1] <= _LARGEST_BATCHED:
        return function(matrix)
    return torch.stack([_factoring(function, each) for each in matrix])


def log_determinant_by_halves(matrix: Tensor) -> Tensor:
    """Compute `log_determinant` from inverses alone.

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
    linear = (inverse(fixed) * matrix).sum((-2, -1))
    return with_gradient_of(linear, parts.flatten(-3).log().sum(-1))
