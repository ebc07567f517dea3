"""The graph lifting transform: section V-C.

A level splits the nodes into a predict set 𝒫 and an update set 𝒰. Each node of 𝒫 is predicted from
k nodes of 𝒰, its *parents*. A filter holds a tap for each parent, and −1 stands for no parent.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.nn.host import on_host, upload
from lfgnn.nn.linalg import solve
from lfgnn.nn.paper.gmrf import conditional_mean, schur_complement

_MOST_CHILDREN = 32
"""A hub is updated from this many of its children, which keeps the update local."""


class Step(NamedTuple):
    """One level's P and U, as matrices over all the nodes. They may be anything that has `@`."""

    P: Any
    U: Any


def analyse(f: Tensor, steps: Sequence[Step]) -> Tensor:
    """Turn signals `[..., N, C]` into coefficients. Each node keeps its row."""
    for P, U in steps:
        f = f - P @ f  # (29): c_H = f_𝒫 − P·f_𝒰
        f = f + U @ f  # (30): c_L = f_𝒰 + U·c_H
    return f


def synthesise(c: Tensor, steps: Sequence[Step]) -> Tensor:
    """Undo `analyse`, whatever P and U are."""
    for P, U in reversed(steps):
        c = c - U @ c
        c = c + P @ c
    return c


@torch.no_grad()
def bipartition(links: Tensor, alive: Tensor) -> Tensor:
    """Choose 𝒫: the nodes at odd depth in a maximum spanning forest, grown by Prim's algorithm.

    Ties go to the lowest node. Shapes: links A `[B, N, N]`, alive `[B, N]` → `[B, N]`.
    """
    graphs, free = torch.arange(len(links), device=links.device), alive.clone()
    best = torch.zeros_like(links[:, 0])
    odd, predicted = torch.zeros_like(alive), torch.zeros_like(alive)
    for _ in range(int(alive.sum(1).max())):
        node = best.masked_fill(~free, -1).argmax(1, keepdim=True)
        joined = (odd & free).gather(1, node)
        predicted = predicted | torch.zeros_like(alive).scatter(1, node, joined)
        free = free.scatter(1, node, False)
        weights = links[graphs, node[:, 0]]
        odd = torch.where(weights > best, ~joined, odd)
        best = torch.maximum(best, weights)
    return predicted


def reconnection(Q: Tensor, low: Tensor) -> Tensor:
    """Link each node of 𝒫 to 𝒰 alone, by the Kron reduction of all other nodes of 𝒫.

    Row i holds the new links Aᵢⱼ / (Dᵢᵢ + Hᵢᵢ), and what it lacks of 1 is the self loop's share.
    These rows are the conditional mean of f_𝒫, so one solve gives them all.
    Shapes: Q `[B, N, N]`, the set 𝒰 `[B, N]` → `[B, N, N]`.
    """
    return conditional_mean(Q, low).clamp(min=0)


def sparsification(links: Tensor, k: int) -> Tensor:
    """Choose each node's k strongest links as its parents. Shapes: `[..., N]` → `[..., k]`."""
    strongest = links.detach().topk(min(k, links.shape[-1]))
    return strongest.indices.masked_fill(strongest.values <= 1e-6, -1)


def at_parents(matrix: Tensor, parents: Tensor) -> Tensor:
    """Pick each row's entries at its parents, or 0. Shapes: `[..., N]`, `[..., k]` → `[..., k]`."""
    return matrix.gather(-1, parents.clamp(min=0)) * (parents >= 0)


def prediction_filter(links: Tensor, parents: Tensor) -> Tensor:
    """Give the generalized CDF 5/3 predictor Pᵢⱼ = Aᵢⱼ / (Dᵢᵢ + Hᵢᵢ), equation (32) with μ = 0.

    Links that were dropped leave the degree D too. Without self loops this is equation (33).
    Shapes: the links of `reconnection` `[..., N]`, parents `[..., k]` → `[..., k]`.
    """
    A, H = at_parents(links, parents), (1 - links.sum(-1, keepdim=True)).clamp(min=0)
    return A / (A.sum(-1, keepdim=True) + H).clamp(min=1e-6)


def update_filter(P: Tensor, parents: np.ndarray) -> Tensor:
    """Give Shen and Ortega's update, which makes each node u of 𝒰 orthogonal to its children 𝒩.

    U[u, 𝒩] = (I + P_𝒩·P_𝒩ᵀ)⁻¹·P_𝒩[:, u]. The result is Uᵀ, which has the pattern of P.
    Shapes: P and parents `[B, N, k]`, the latter on the host → `[B, N, k]`.
    """
    graph, k = np.arange(len(parents))[:, None, None], parents.shape[-1]
    owners = np.where(parents < 0, -1, parents + graph * parents.shape[1]).ravel()
    links = np.argsort(owners, stable=True)[np.count_nonzero(owners < 0) :]
    _, first, children = np.unique(owners[links], return_index=True, return_counts=True)
    children = children.clip(max=_MOST_CHILDREN)
    rows, columns, U = P.reshape(-1, k).T, upload(owners, P).view(-1, k).T, 0 * P.flatten()
    for size in np.unique(children):  # The F nodes with equally many children are solved together.
        own = upload(links[first[children == size] + np.arange(size)[:, None]], P)  # [size, F]
        taps, places = (x[:, own // k].contiguous() for x in (rows, columns))  # P_𝒩: [k, size, F]
        gram = torch.eye(size, device=P.device)[..., None]
        for tap, place in zip(taps, places, strict=True):
            gram = gram + tap * (taps[:, :, None] * (places[:, :, None] == place)).sum(0)
        solution = solve(gram.permute(2, 0, 1), P.flatten()[own.T][..., None])
        U = U.index_put((own.T,), solution[..., 0])
    return U.view_as(P)


def design(
    Q: Tensor, mask: Tensor, levels: int = 2, k: int = 4
) -> tuple[list[Step], Tensor, Tensor]:
    """Design the transforms of the graphs Q `[B, N, N]`. Each level reduces the last one's graph.

    Gives the steps, each node's band `[B, N]`, and the nodes in the order of coding `[B, N]`.
    Band 0 is the low band, and the high bands follow from coarse to fine. Within a band the
    weakest links come first, since they leave the largest coefficients. Padding comes last.
    """
    steps, low = [], mask
    band, strength = (levels + 1) * ~mask, torch.zeros_like(Q[:, 0])
    for level in range(levels):
        A = (-Q.detach()).clamp(min=0)
        high = bipartition(A, low)
        low = low & ~high
        links = reconnection(Q, low)
        parents = sparsification(links, k)
        P = prediction_filter(links, parents)
        U = update_filter(P, on_host(parents))
        P, U = (torch.zeros_like(Q).scatter_add(-1, parents.clamp(min=0), taps) for taps in (P, U))
        steps.append(Step(P, U.mT))
        band, strength = band + high * (levels - level), strength + at_parents(A, parents).sum(-1)
        if level < levels - 1:
            Q = schur_complement(Q, low, links)
    order = strength.argsort(stable=True)
    return steps, band, order.gather(1, band.gather(1, order).argsort(stable=True))
