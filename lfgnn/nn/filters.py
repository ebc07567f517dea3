"""The design of one level of lifting, on dense batches of small graphs (the paper's V-C)."""

import torch
from torch import Tensor
from torch_geometric.utils import to_dense_batch

from lfgnn.codec.lifting.layout import TAPS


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


def strongest_taps(mean: Tensor) -> tuple[Tensor, Tensor]:
    """The CDF 5/3 predictor on the four strongest links of the reconnected graph.

    A row of the conditional `mean` is aᵢⱼ/(hᵢ + Σ aᵢⱼ) over all links of Kron's reconnection.
    Dropping links takes them out of the sum too. Shapes: `[B, N, N]` → parents, taps `[B, N, 4]`.
    """
    kept, parents = torch.nn.functional.pad(mean.clamp(min=0), (0, TAPS)).topk(TAPS)
    degree = (1 - mean.sum(-1)).clamp(min=0) + kept.sum(-1)
    taps = kept / degree.clamp(min=1e-6)[..., None]
    real = taps > 1 / 4096
    return parents * real, taps * real


def update_taps(parents: Tensor, taps: Tensor) -> Tensor:
    """The orthogonalising update U[u, N] = (I + P_N·P_Nᵀ)⁻¹·P_N[:, u], N being u's children.

    U has the pattern of Pᵀ, so it is laid out like `taps`: `[B, N, 4]`.
    """
    size = taps.shape[1]
    dense = taps.new_zeros(len(taps), size, size).scatter_add(2, parents, taps)
    graph, parent, child = dense.mT.nonzero(as_tuple=True)
    if len(graph) == 0:
        return taps
    families, family = torch.unique_consecutive(graph * size + parent, return_inverse=True)
    children, real = to_dense_batch(child, family)
    right, _ = to_dense_batch(dense[graph, child, parent], family)
    gram = (dense @ dense.mT)[
        families[:, None, None] // size, children[:, :, None], children[:, None]
    ]
    system = gram * (real[:, :, None] & real[:, None]) + torch.diag_embed(torch.ones_like(right))
    solution = torch.linalg.solve(system, right)[real]
    update = torch.zeros_like(dense).index_put((graph, child, parent), solution)
    return update.gather(2, parents) * (taps != 0)
