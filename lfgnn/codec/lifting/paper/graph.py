"""The graph on the sites of one mask, in `work.links [64, 64]` and `work.loops [64]`.

A set of sites is an int64 with a bit for each. The weights at a node sum to less than 2¹⁷.
"""

import numpy as np

from lfgnn.codec.lifting.fixed import Lanes, exp2
from lfgnn.codec.lifting.layout import OWN, SITES, TAPS
from lfgnn.codec.lifting.state import Settings, Work
from lfgnn.support.jit import inner
from lfgnn.support.simd import (
    largest,
    load,
    lowest_bit,
    mask_bits,
    ramp,
    row,
    select,
    set_row,
    splat,
    store,
    total,
    unpack_bits,
)

FAR = 1 << 14
"""More than any squared distance within a block."""


@inner
def strongest(weights: Lanes) -> tuple[int, int, Lanes]:
    """Return the first site with the largest of 64 weights, that weight, and the others."""
    key = largest((weights << 6) | (SITES - 1 - ramp(SITES)))
    site = SITES - 1 - (key & 63)
    return site, key >> 6, select(ramp(SITES) == site, 0, weights)


@inner
def links_into(work: Work, site: int, others: int) -> Lanes:
    """Return the weights from `site` to each of the set `others`, and zero to the rest."""
    return select(unpack_bits(others, SITES), row(work.links, site), 0)


@inner
def offsets_from(settings: Settings, site: int) -> tuple[Lanes, Lanes]:
    """Return the dx and dy from `site` to every site, in eighths."""
    x, y = settings.positions[0], settings.positions[1]
    return load(x, OWN, SITES) - x[OWN + site], load(y, OWN, SITES) - y[OWN + site]


@inner
def eliminate(work: Work, site: int, alive: int, held: int) -> None:
    """Kron-reduce by node m: aᵢⱼ += aᵢₘ·aₘⱼ/d and hᵢ += aᵢₘ·hₘ/d, with d its degree.

    `alive` are the nodes that stay. The rows of `held`, removed earlier, are kept up to date.
    """
    weights = links_into(work, site, alive)
    inverse = (1 << 30) // max(total(weights) + work.loops[site], 1)
    shares = (weights * inverse + (1 << 15)) >> 16
    own_share = (work.loops[site] * inverse + (1 << 15)) >> 16
    rest = mask_bits(weights > 0) | held
    while rest:
        other = lowest_bit(rest)
        rest &= rest - 1
        weight = work.links[other, site]
        set_row(work.links, other, row(work.links, other) + ((shares * weight + (1 << 13)) >> 14))
        work.loops[other] += (own_share * weight + (1 << 13)) >> 14


@inner
def learned_graph(settings: Settings, work: Work, mask: int, mode: int) -> None:
    """Take the Schur complement of a mode's graph: sites outside `mask` go, in raster order."""
    for site in range(SITES):
        set_row(work.links, site, row(settings.links, mode * SITES + site))
    store(work.loops, 0, row(settings.loops, mode))
    missing = ~mask
    while missing:
        site = lowest_bit(missing)
        missing &= missing - 1
        eliminate(work, site, mask | missing, np.int64(0))


@inner
def distance_graph(settings: Settings, work: Work, mask: int) -> None:
    """Link each node to its four nearest by exp(−d²/σ²), where σ² is the mean of their d²."""
    for site in range(SITES):
        set_row(work.links, site, splat(np.int32(0), SITES))
    store(work.loops, 0, splat(np.int32(0), SITES))
    count = squares = 0
    for site in range(SITES):
        if mask >> site & 1:
            dx, dy = offsets_from(settings, site)
            nearness = select(unpack_bits(mask ^ (1 << site), SITES), FAR - dx * dx - dy * dy, 0)
            for _ in range(TAPS):
                other, near, nearness = strongest(nearness)
                if near:
                    work.links[site, other] = work.links[other, site] = FAR - near
                    count, squares = count + 1, squares + FAR - near
    decay = (369 * 256 * count) // max(squares, 1)  # 369 is 256·log₂e.
    for site in range(SITES):
        square = row(work.links, site)
        weights = exp2(max(12 * 256 - ((square * decay) >> 8), 0))
        set_row(work.links, site, select(square > 0, weights, 0))


@inner
def bipartition(work: Work, alive: int) -> int:
    """Return the predict set: the nodes at odd depth in a maximum spanning forest, grown by Prim.

    A node with no link to the forest starts a new tree.
    """
    best = splat(np.int32(0), SITES)
    odd_parents = predicted = 0
    while alive:
        site, weight, best = strongest(best)
        if weight == 0:
            site = lowest_bit(alive)
        odd = (weight > 0) & (odd_parents >> site & 1 == 0)
        predicted |= np.int64(odd) << site
        alive ^= 1 << site
        weights = links_into(work, site, alive)
        moved = mask_bits(weights > best)
        odd_parents = odd_parents | moved if odd else odd_parents & ~moved
        best = max(best, weights)
    return predicted
