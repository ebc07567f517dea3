"""The steps that design one level of lifting (the paper's V-C), on dense batches of small graphs.

Which nodes are predicted, and from which, is a `pattern.Level`. The taps are differentiable.
"""

import numpy as np
import torch
from torch import Tensor

from lfgnn.nn.exact.pattern import Families
from lfgnn.nn.gmrf import solve
from lfgnn.nn.host import upload


@torch.no_grad()
def bipartition(links: Tensor, alive: Tensor) -> Tensor:
    """The predict set 𝒫: the nodes at odd depth in a maximum spanning forest, grown by Prim.

    Ties go to the lowest node. Shapes: links `[B, N, N]`, alive `[B, N]` → `[B, N]`.
    """
    graphs, free = torch.arange(len(links), device=links.device), alive.clone()
    best = torch.zeros_like(links[:, 0])
    odd, predicted = torch.zeros_like(alive), torch.zeros_like(alive)
    for _ in range(int(alive.sum(1).max())):
        node = best.masked_fill(~free, -1).argmax(1)
        predicted[graphs, node] |= odd[graphs, node] & free[graphs, node]
        free[graphs, node] = False
        weights = links[graphs, node]
        odd = torch.where(weights > best, ~predicted[graphs, node, None], odd)
        best = torch.maximum(best, weights)
    return predicted


def precision_matrix(weights: Tensor) -> Tensor:
    """Q = D − A + H, from the links A with the self loops H on their diagonal: `[B, N, N]`."""
    return torch.diag_embed(weights.sum(-1) + weights.diagonal(0, 1, 2)) - weights


def prediction_filter(mean: Tensor, linked: np.ndarray) -> Tensor:
    """The generalized CDF 5/3 predictor Pᵢⱼ = Aᵢⱼ / (Dᵢᵢ + Hᵢᵢ), over the links that are kept.

    A row of the conditional `mean` is that predictor over all links of Kron's reconnection, so
    what it lacks of 1 is the self loop's share. Dropped links leave the degree too.
    Shapes: `[B, N, N]` all.
    """
    kept = mean.clamp(min=0) * upload(linked, mean)
    loop = (1 - mean.sum(-1, keepdim=True)).clamp(min=0)
    return kept / (loop + kept.sum(-1, keepdim=True)).clamp(min=1e-6)


def update_filter(predict: Tensor, linked: np.ndarray) -> Tensor:
    """The orthogonalising update U[u, N] = (I + P_N·P_Nᵀ)⁻¹·P_N[:, u], N being u's children.

    Gives Uᵀ, which has the pattern of P. Shapes: `[B, N, N]` all.
    """
    if not linked.any():
        return predict
    graph, parent, children, real = (upload(x, predict) for x in Families.of(linked))
    rows = (graph * linked.shape[1] + children) * linked.shape[1]
    gram = _take(predict @ predict.mT, rows[:, :, None] + children[:, None])
    right = _take(predict, rows + parent) * real
    system = gram * (real[:, :, None] & real[:, None]) + torch.diag_embed(torch.ones_like(right))
    taps = solve(system, right[..., None]).flatten()
    update = predict.new_zeros(predict.numel()).index_add(0, (rows + parent).flatten(), taps)
    return update.view_as(predict)


def _take(x: Tensor, places: Tensor) -> Tensor:
    return x.flatten().index_select(0, places.flatten()).view_as(places)
