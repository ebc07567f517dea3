"""From a mask and a mode to lifting filters: `patch.nodes` and `patch.starts`.

Until they are put in order, the nodes' rows stand in `work.nodes` by site, and so do parents.
"""

import numpy as np

from lfgnn.codec.lifting.fixed import clip, isqrt
from lfgnn.codec.lifting.layout import GUIDES, SITES, TAPS
from lfgnn.codec.lifting.paper.graph import (
    bipartition,
    distance_graph,
    eliminate,
    learned_graph,
    links_into,
    strongest,
)
from lfgnn.codec.lifting.paper.transform import synthesise
from lfgnn.codec.lifting.state import (
    BAND,
    DEGREE,
    NODE_COUNT,
    PARENTS,
    PREDICT,
    SITE,
    SPREAD,
    UPDATE,
    Patch,
    Settings,
    Work,
)
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, load, lowest_bit, ramp, row, set_row, splat, store, total

_ABSENT = 1 << 30


@inner
def derive_filters(settings: Settings, work: Work, mask: int, mode: int, patch: Patch) -> None:
    """Split the graph level by level; each level's graph is the Kron reduction of the last."""
    if settings.learned:
        learned_graph(settings, work, mask, mode)
    else:
        distance_graph(settings, work, mask)
    store(work.keys, 0, splat(np.int32(_ABSENT), SITES))
    alive = mask
    for band in range(settings.levels, 0, -1):
        predicted = bipartition(work, alive)
        _enter_band(work, predicted, alive, band)
        alive ^= predicted
        _reconnect(work, predicted, alive)
        _prediction_taps(work, predicted, alive, settings.tap_gains[settings.levels - band, 0])
        _update_taps(work, alive, settings.tap_gains[settings.levels - band, 1])
    _enter_band(work, alive, alive, np.int64(0))
    _put_in_order(work, mask, patch)
    _measure_spreads(work, settings.levels, patch)


@inner
def _enter_band(work: Work, members: int, alive: int, band: int) -> None:
    """Start the rows of a band's nodes, with their degrees in this level's graph."""
    while members:
        site = lowest_bit(members)
        members &= members - 1
        weights = links_into(work, site, alive ^ (1 << site))
        set_row(work.original, site, weights)
        set_row(work.nodes, site, splat(np.int16(0), 16))
        work.nodes[site, SITE], work.nodes[site, BAND] = site, band
        work.nodes[site, DEGREE] = (total(weights) + work.loops[site]) >> 4
        work.keys[site] = band << 24 | site


@inner
def _reconnect(work: Work, predicted: int, kept: int) -> None:
    """Remove the predict set. Each of its rows is left with links to `kept` alone."""
    rest = predicted
    while rest:
        site = lowest_bit(rest)
        held = predicted ^ rest
        rest &= rest - 1
        eliminate(work, site, kept | rest, held)


@inner
def _prediction_taps(work: Work, predicted: int, kept: int, gain: int) -> None:
    """Set Pᵢⱼ = aᵢⱼ / (hᵢ + Σ aᵢⱼ) on the four strongest links. Their mean orders the band."""
    store(work.children, 0, splat(0, SITES))
    while predicted:
        site = lowest_bit(predicted)
        predicted &= predicted - 1
        weights, node = links_into(work, site, kept), work.nodes[site]
        degree, strength = np.int64(work.loops[site]), 0
        for tap in range(TAPS):
            parent, weight, weights = strongest(weights)
            node[PARENTS + tap], work.members[tap] = parent, weight
            degree += weight
        set_row(work.taps, site, splat(np.int16(0), SITES))
        for tap in range(TAPS):
            parent = node[PARENTS + tap]
            node[PREDICT + tap] = (work.members[tap] * gain * 16 + degree // 2) // max(degree, 1)
            if node[PREDICT + tap]:
                work.taps[site, parent] = node[PREDICT + tap]
                work.children[parent] |= 1 << site
                strength += work.original[site, parent]
        work.keys[site] += clip(strength // TAPS, 0, (1 << 17) - 1) << 6


@inner
def _update_taps(work: Work, kept: int, gain: int) -> None:
    """Set U[u, N] = (I + P_N·P_Nᵀ)⁻¹·P_N[:, u], with N the nodes that u helps to predict."""
    while kept:
        parent = lowest_bit(kept)
        kept &= kept - 1
        rest, size = work.children[parent], 0
        while rest:
            work.members[size] = lowest_bit(rest)
            rest, size = rest & (rest - 1), size + 1
        _fill_system(work, parent, size)
        _solve(work.system, size)
        for member in range(size):
            node = work.nodes[work.members[member]]
            update = clip((work.system[member, size] * gain + (1 << 11)) >> 12, -8191, 8191)
            for tap in range(TAPS):
                found = (node[PARENTS + tap] == parent) & (node[PREDICT + tap] != 0)
                node[UPDATE + tap] += update * found


@inner
def _fill_system(work: Work, parent: int, size: int) -> None:
    """Set the upper triangle of I + P_N·P_Nᵀ, and P_N[:, u] beside it, in Q16."""
    for i in range(size):
        node = work.nodes[work.members[i]]
        for j in range(i, size):
            taps, product = work.taps[work.members[j]], 0
            for tap in range(TAPS):
                product += np.int64(node[PREDICT + tap]) * taps[np.uint8(node[PARENTS + tap])]
            work.system[i, j] = product >> 8
        work.system[i, i] += 1 << 16
        work.system[i, size] = np.int64(work.taps[work.members[i], parent]) << 4


@inner
def _solve(system: np.ndarray, size: int) -> None:
    """Solve a symmetric system by elimination. The solution replaces the right-hand side."""
    for i in range(size):
        system[i, i] = (1 << 32) // max(system[i, i], 1 << 15)
        for j in range(i + 1, size):
            factor = (system[i, j] * system[i, i]) >> 16
            for k in range(j, size + 1):
                system[j, k] -= (factor * system[i, k]) >> 16
    for i in range(size - 1, -1, -1):
        rest = system[i, size]
        for j in range(i + 1, size):
            rest -= (system[i, j] * system[j, size]) >> 16
        system[i, size] = (rest * system[i, i]) >> 16


@inner
def _put_in_order(work: Work, mask: int, patch: Patch) -> None:
    """Put coarse bands first, and within a high band, the weakest links first."""
    keys = load(work.keys, 0, SITES)
    store(work.members, 0, splat(0, SITES))
    store(patch.starts, 0, splat(np.uint8(0), 8))
    rest = mask
    while rest:
        site = lowest_bit(rest)
        rest &= rest - 1
        work.members[site] = total(convert(keys < work.keys[site], np.int32))
        later = convert(ramp(8) > work.nodes[site, BAND], np.uint8)
        store(patch.starts, 0, load(patch.starts, 0, 8) + later)
    while mask:
        site = lowest_bit(mask)
        mask &= mask - 1
        node = work.nodes[site]
        for tap in range(TAPS):
            node[PARENTS + tap] = work.members[node[PARENTS + tap]] * (node[PREDICT + tap] != 0)
        set_row(patch.nodes, work.members[site], row(work.nodes, site))


@inner
def _measure_spreads(work: Work, levels: int, patch: Patch) -> None:
    """Set 1/gₖ in Q12, where gₖ is the norm of coefficient k's synthesis vector."""
    count: int = patch.starts[NODE_COUNT]
    for first in range(0, count, GUIDES):
        for node in range(count):
            set_row(work.basis, node, convert(ramp(GUIDES) == node - first, np.int32) << 10)
        synthesise(patch, levels, work.basis, work.sums)
        squares = splat(0, GUIDES)
        for node in range(count):
            column = convert(clip(row(work.basis, node), -32767, 32767), np.int64)
            squares += column * column
        for lane in range(min(GUIDES, count - first)):
            norm = max(isqrt(squares[lane]), 256)
            patch.nodes[first + lane, SPREAD] = ((1 << 22) + norm // 2) // norm
