"""Filters are designed here in whole numbers, as docs/format-lifting.md says under "Filters".

Spanning trees and strongest links turn on near ties, which the codec's rounding breaks. So the
modules take a transform's pattern from here, and in fixed point its taps too. This runs on the
host, on int64 weights `[B, N, N]` with the self loops on the diagonal. It shares no code with the
kernels, so each checks the other.
"""

from typing import NamedTuple

import numpy as np
import torch

from lfgnn.codec.lifting.layout import TAPS
from lfgnn.nn.exact.pattern import Adjacency, Level, Pattern
from lfgnn.nn.host import Packing
from lfgnn.nn.paper.filters import bipartition


class IntegerFilters(NamedTuple):
    """Holds taps `[M, 4]` with 12 fractional bits, and degrees `[M]` in sixteens."""

    pattern: Pattern
    predict: np.ndarray
    update: np.ndarray
    degree: np.ndarray


def _rounded(x: np.ndarray, bits: int) -> np.ndarray:
    return (x + (1 << bits - 1)) >> bits


def kron_reduction(
    weights: np.ndarray, going: np.ndarray, staying: np.ndarray, hold: bool = False
) -> np.ndarray:
    """Remove each node m of `going` in turn: aᵢⱼ += aᵢₘ·aₘⱼ/d and hᵢ += aᵢₘ·hₘ/d, d its degree.

    With `hold` the rows of removed nodes are kept up to date, and end as their links into
    `staying`: the paper's reconnection. Shapes: going and staying `[B, N]`.
    """
    weights, nodes = weights.copy(), np.arange(going.shape[1])
    loops = weights[:, nodes, nodes]
    for m in np.flatnonzero(going.any(0)):
        some = np.flatnonzero(going[:, m])
        outward = weights[some, m] * (staying[some] | going[some] & (nodes > m))
        loop = loops[some, m, None]
        inverse = (1 << 30) // (outward.sum(1, keepdims=True) + loop).clip(1)
        inward = weights[some, :, m] * ((outward > 0) | hold & going[some] & (nodes < m))
        weights[some] += _rounded(inward[:, :, None] * _rounded(outward * inverse, 16)[:, None], 14)
        loops[some] += _rounded(inward * _rounded(loop * inverse, 16), 14)
    weights[:, nodes, nodes] = loops
    return weights


def strongest_links(
    weights: np.ndarray, high: np.ndarray, low: np.ndarray, gain: int
) -> tuple[Level, np.ndarray]:
    """Keep four links of each reconnected node. Gives their taps Aᵢⱼ / (Dᵢᵢ + Hᵢᵢ) `[B, N, 4]`."""
    links = np.pad(weights * (high[:, :, None] & low[:, None]), ((0, 0), (0, 0), (0, TAPS)))
    parents = np.argsort(-links, stable=True)[..., :TAPS]
    links = np.take_along_axis(links, parents, 2)
    degree = links.sum(2, keepdims=True) + weights.diagonal(0, 1, 2)[..., None]
    taps = (16 * gain * links + degree // 2) // degree.clip(1)
    return Level(high, low, np.where(taps > 0, parents, -1)), taps


def orthogonal_update(level: Level, taps: np.ndarray, gain: int) -> np.ndarray:
    """Compute (I + P_N·P_Nᵀ)⁻¹·P_N[:, u] for each parent u, laid out like the `taps` of P."""
    linked = level.linked
    predict, update = np.zeros((2, *linked.shape), np.int64)
    graph, child, tap = (level.parents >= 0).nonzero()
    predict[graph, child, level.parents[graph, child, tap]] = taps[graph, child, tap]
    graph, parent, children, real = Adjacency.of(linked)
    rows = predict[graph, children] * real[..., None]
    system = (rows @ rows.mT >> 8) + (np.eye(real.shape[1], dtype=np.int64) << 16)
    solution = _solve(system, 16 * predict[graph, children, parent] * real)
    np.add.at(update, (graph, children, parent), _rounded(solution * gain, 12).clip(-8191, 8191))
    return _at_parents(update, level)


def _solve(system: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve systems `[F, K, K]` for `[F, K]` by Gaussian elimination, in 16 fractional bits."""
    rows, size = np.concatenate([system, right[..., None]], 2), right.shape[1]
    inverses, x = np.zeros((2, *right.shape), np.int64)
    for i in range(size):
        inverses[:, i] = (1 << 32) // rows[:, i, i].clip(1 << 15)
        factors = rows[:, i, i + 1 : size] * inverses[:, i, None] >> 16
        rows[:, i + 1 :] -= factors[..., None] * rows[:, i, None] >> 16
    for i in reversed(range(size)):
        x[:, i] = (rows[:, i, size] - (rows[:, i, :size] * x >> 16).sum(1)) * inverses[:, i] >> 16
    return x


def _at_parents(matrix: np.ndarray, level: Level) -> np.ndarray:
    return np.take_along_axis(matrix, level.parents.clip(0), 2) * (level.parents >= 0)


def design_in_integers(
    weights: np.ndarray, packing: Packing, sites: np.ndarray, gains: np.ndarray
) -> IntegerFilters:
    """Design the filters of graphs whose nodes, `sites [M]`, are in raster order.

    `gains [levels, 2]` scale each level's P and U, and have 8 fractional bits.
    """
    alive, others = packing.real, ~np.eye(packing.width, dtype=bool)
    band, degree, strength = np.zeros((3, *alive.shape), np.int64)
    parents, predict, update = np.zeros((3, *alive.shape, TAPS), np.int64)
    for level_number, (predict_gain, update_gain) in enumerate(gains):
        weights = weights * alive[:, None]
        high = bipartition(torch.from_numpy(weights * others), torch.from_numpy(alive)).numpy()
        alive = alive & ~high
        reconnected = kron_reduction(weights, high, alive, hold=True)
        level, taps = strongest_links(reconnected, high, alive, predict_gain)
        band[high], degree[high] = len(gains) - level_number, weights.sum(2)[high]
        strength += (_at_parents(weights, level).sum(2) // TAPS).clip(0, (1 << 17) - 1)
        parents, predict = parents + level.parents + 1, predict + taps
        update, weights = update + orthogonal_update(level, taps, update_gain), reconnected
    degree[alive] = (weights * alive[:, None]).sum(2)[alive]

    order = np.lexsort((strength, np.where(packing.real, band, len(gains) + 1)))
    places = np.pad(order.argsort(1), ((0, 0), (1, 0)), constant_values=-1)
    nodes = packing.batch, order[packing.real]
    parents = places[packing.batch[:, None], parents[nodes]]
    pattern = Pattern(packing.batch, packing.padded(sites)[nodes], band[nodes], parents, len(band))
    return IntegerFilters(pattern, predict[nodes], update[nodes], degree[nodes] >> 4)
