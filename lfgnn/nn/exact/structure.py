"""The twin of `nn.paper.structure` finds gradients, tensors and modes as the codec rounds them.

A tensor is stored as (xx, xy, yy), in 8-bit units of intensity and with a site as unit length.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.utils import scatter

from lfgnn.codec.lifting.layout import DC, DIRECTIONS
from lfgnn.nn.arithmetic import Arithmetic
from lfgnn.nn.host import upload
from lfgnn.nn.paper.structure import alignment_weight

STABILISER = 0.001
"""This is the paper's p, p₁ and p₂."""
DC_THRESHOLD = 1.5


class Shape(NamedTuple):
    """Holds a tensor's eigenvalues λ₁ ≤ λ₂, and the cosine and sine of twice its edge's angle γ."""

    small: Tensor
    large: Tensor
    cos: Tensor
    sin: Tensor


def gradient_graph(mask: Tensor, positions: Tensor) -> Tensor:
    """Link each sample to its two nearest flat and two nearest steep neighbours.

    Shapes: mask `[B, 64]`, positions `[B, 64, 2]` → edge_index `[2, E]` over the `64·B` sites.
    """
    block, site = mask.nonzero(as_tuple=True)
    dx, dy = (positions[block] - positions[block, site, None]).unbind(-1)
    squares = dx * dx + dy * dy
    keys = 4096 * squares + torch.arange(64, device=mask.device)  # Ties go to the lowest site.
    others, flat = mask[block] & (squares > 0), dx.abs() >= dy.abs()
    classes = torch.stack([others & flat, others & ~flat], 1)
    nearest = keys[:, None].masked_fill(~classes, torch.inf).topk(2, largest=False)
    found = nearest.values.isfinite()
    block, site = (x[:, None, None].expand_as(found)[found] for x in (block, site))
    return 64 * block + torch.stack([nearest.indices[found], site])


def gradients(x: Tensor, edge_index: Tensor, positions: Tensor, num: Arithmetic) -> Tensor:
    """Fit a plane to each node's neighbours: ∇f = (XᵀX)†·Xᵀ·F, equation (6).

    Shapes: x `[N]`, edge_index `[2, E]`, positions `[N, 2]` → `[N, 2]`.
    """
    source, target = edge_index
    dx, dy = (positions[source] - positions[target]).unbind(-1)
    moments = scatter(torch.stack([dx * dx, dx * dy, dy * dy], -1), target, dim_size=len(x))
    xx, xy, yy = moments[target].unbind(-1)
    determinant = (xx * yy - xy * xy)[:, None]
    adjugate = torch.stack([yy * dx - xy * dy, xx * dy - xy * dx], -1)
    along_a_line = torch.stack([dx, dy], -1) / (xx + yy)[:, None]
    taps = torch.where(determinant > 0, adjugate / determinant.clamp(min=1e-9), along_a_line)
    rises = num.round(taps, 8) * (x[source] - x[target])[:, None]
    return num.round(scatter(rises, target, dim_size=len(x)), 5).clamp(-256, 256)


def structure_tensor(x: Tensor, mask: Tensor, positions: Tensor, num: Arithmetic) -> Tensor:
    """Compute H_B/n of equation (7): the mean of ∇f·∇fᵀ over each block's samples.

    Shapes: x and mask `[B, 64]`, positions `[B, 64, 2]` → `[B, 3]`.
    """
    edge_index = gradient_graph(mask, positions)
    slopes = gradients(x.flatten(), edge_index, positions.flatten(0, 1), num)
    gx, gy = slopes.view(-1, 64, 2).unbind(-1)
    sums = torch.stack([gx * gx, gx * gy, gy * gy], -1).sum(1)
    return num.floor(sums / mask.sum(1, keepdim=True).clamp(min=1), 10)


def decompose(tensor: Tensor, num: Arithmetic) -> Shape:
    """Decompose tensors `[..., 3]`, equation (8). Equal eigenvalues give a horizontal edge."""
    xx, xy, yy = tensor.unbind(-1)
    mean, half = num.floor((xx + yy) / 2, 10), num.floor((yy - xx) / 2, 10)
    square = half * half + xy * xy
    round_ = square < 1e-12
    radius = num.floor(square.masked_fill(round_, 1).sqrt(), 10)
    cos, sin = num.floor(half / radius, 12), num.floor(-xy / radius, 12)
    radius, cos = radius.masked_fill(round_, 0), cos.masked_fill(round_, 1)
    return Shape((mean - radius).clamp(min=0), mean + radius, cos, sin)


def tabled_weight(cosine: Tensor, delta: Tensor) -> Tensor:
    """Give the paper's `alignment_weight` from cos 2θ, and no less than the table can hold."""
    return alignment_weight(torch.acos(cosine.clamp(-1, 1)) / 2, delta).clamp(min=1 / 256)


def estimate_tensor(tensors: Tensor, present: Tensor, delta: Tensor, num: Arithmetic) -> Tensor:
    """Compute H_I of equation (10), over the top-left, left, top-right and top blocks.

    Shapes: tensors `[B, 4, 3]`, present `[B, 4]` → `[B, 3]`.
    """
    _, _, cos, sin = decompose(tensors, num)
    cosines = torch.stack([sin[:, 0], cos[:, 1], -sin[:, 2], -cos[:, 3]], 1)
    weights = (num.round(tabled_weight(num.round(cosines, 4), delta), 8) * present)[..., None]
    return num.floor((weights * tensors).sum(1) / weights.sum(1).clamp(min=1 / 256), 10)


def stabiliser(like: Tensor, bits: int, num: Arithmetic) -> Tensor:
    return num.round(like.new_full((), STABILISER), bits)


def classify(shape: Shape, num: Arithmetic) -> Tensor:
    """Give the modes `[B]` of equation (19): 8 for DC, or the j whose j·π/8 is nearest to γ."""
    directions, p = upload(DIRECTIONS, shape.cos, True), stabiliser(shape.cos, 10, num)
    nearest = (torch.stack([shape.cos, shape.sin], -1) @ directions.T).argmax(-1)
    return nearest.masked_fill(shape.large + p < DC_THRESHOLD * (shape.small + p), DC)
