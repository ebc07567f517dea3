"""Guides: values known at a site before its sample is coded.

They go through the same prediction and lifting as the sample, so their coefficients predict its
coefficient. Guides 0 to 4 come from the base layer (`warp`), 5 and 6 from the colours decoded
before, and 7 is the change in shading that the sample's sub-pixel position causes. At the
lenslet's rim shading is steep and curved, and two more of its terms replace guides 1 and 4.
"""

import numpy as np

from lfgnn.codec.lifting.fixed import clip
from lfgnn.codec.lifting.layout import (
    BASE,
    GREEN_RESIDUAL,
    GUIDES,
    LAST_RESIDUAL,
    MIDDLE,
    OWN,
    RIM_CURVE,
    RIM_TANGENTIAL,
    SHADING,
    SITES,
    WINDOW,
)
from lfgnn.codec.lifting.state import (
    SITE,
    Block,
    Guided,
    GuidedBlocks,
    Job,
    Network,
    Patch,
    Work,
)
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, load, reinterpret, row, set_row, splat, store

LIMIT = 2 * MIDDLE - 1
RIM = 112
"""The radius from which on a view lies at the rim: 0.31 of a lenslet off centre."""
MEAN_SQUARED_RADIAL = 341
"""It is that of radial offsets that are spread evenly from −32 to 32."""
_RESIDUAL_LANES = np.array(
    [[1, 0, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0, 0, 0], [0] * 6 + [1, 0]], np.int16
)
_WEIGHT_LANES = np.roll(_RESIDUAL_LANES, 1, 1)


@inner
def copy_surround(guided: GuidedBlocks, patch: Patch) -> None:
    """Lay the reference blocks and the block itself out as slots."""
    for place in range(5):
        block = guided[patch.references[place] if place < 4 else patch.block]
        pairs = convert(load(block.energy, 0, SITES), np.int32) | 1 << 16
        store(patch.energy, 2 * place * SITES, reinterpret(pairs, np.int16))
        store(patch.stages, place * SITES, load(block.stages, 0, SITES))
        for first in range(0, 8 * SITES, SITES):
            store(patch.residual, place * 8 * SITES + first, load(block.residual, first, SITES))


@inner
def gather_references(
    guided: GuidedBlocks, work: Work, patch: Patch, references: int, colour: int
) -> int:
    """List the guides of the references. Gives their mean residual."""
    residual, lane = 0, np.uint8(2 + 2 * colour)
    for index in range(references):
        slot = work.slots[index]
        guides = row(guided[patch.references[slot >> 6]].guides, slot & 63)
        set_row(work.slot_guides, index, convert(guides, np.int32))
        residual += patch.residual[slot, lane]
    return residual // max(references, 1)


@inner
def _cross_colours(network: Network, block: Guided, patch: Patch, colour: int, node: int) -> None:
    """Set two weighted means of the residuals nearby: of green, and of the last colour."""
    site, sums = np.uint8(patch.nodes[node, SITE]), splat(np.int32(0), 8)
    for neighbour in range(WINDOW.shape[1]):
        weights = row(network.cross, patch.mode * WINDOW.shape[1] + neighbour)
        sums += weights * convert(row(patch.residual, WINDOW[site, neighbour]), np.int32)
    mixed, weight = (sums[2], sums[3]) if colour == 1 else (sums[4], sums[5])
    green = (sums[0] + patch.offsets[0]) // (sums[1] + 1)
    last = (mixed + patch.offsets[colour - 1]) // (weight + 1)
    block.guides[site, GREEN_RESIDUAL] = green
    block.guides[site, LAST_RESIDUAL] = clip(last - green, -LIMIT, LIMIT)
    patch.support[node, 0], patch.support[node, 1] = sums[1] + 1, weight + 1


@inner
def complete_guides(network: Network, job: Job, block: Guided, patch: Patch, colour: int) -> None:
    """Fill in the guides across colours and of shading, at the sites of this colour."""
    for node in range(patch.count):
        patch.support[node, 0] = patch.support[node, 1] = 1
        if colour:
            _cross_colours(network, block, patch, colour, node)
        site = np.uint8(patch.nodes[node, SITE])
        level = block.guides[site, BASE] + patch.offsets[colour]
        light = clip(level + MIDDLE - job.black, 0, LIMIT)
        radial, tangential = block.subpixel[site, 0], block.subpixel[site, 1]
        block.guides[site, SHADING] = (light * radial) >> 8
        if job.radius >= RIM:
            block.guides[site, RIM_TANGENTIAL] = (light * tangential) >> 8
            curve = radial * radial - MEAN_SQUARED_RADIAL
            block.guides[site, RIM_CURVE] = (light * curve) >> 14


@inner
def predict_guides(block: Guided, work: Work, patch: Patch, references: int) -> None:
    """Subtract each guide's prediction, under the weights that predicted the samples."""
    for node in range(patch.count):
        sums = splat(np.int32(0), GUIDES)
        for index in range(references):
            sums += row(work.slot_guides, index) * work.kernel[index, node]
        means = (convert(sums, np.int64) * work.inverses[node] + (1 << 35)) >> 36
        own = convert(row(block.guides, patch.nodes[node, SITE]), np.int32)
        set_row(patch.guides, node, own - convert(means, np.int32))


@inner
def record_residual(block: Block, guided: Guided, patch: Patch, colour: int) -> None:
    """Keep how far the decoded levels lie from the first guide.

    A site holds four pairs of (residual, 1): twice for green, then for red and for blue. The pairs
    of the colours that it lacks are zero, so one vector sum gives every weighted mean at once.
    """
    lanes, ones = load(_RESIDUAL_LANES, 8 * colour, 8), load(_WEIGHT_LANES, 8 * colour, 8)
    residuals = 0
    for node in range(patch.count):
        site = np.uint8(patch.nodes[node, SITE])
        residual = clip(block.levels[site] - guided.guides[site, BASE], -LIMIT, LIMIT)
        set_row(guided.residual, site, lanes * residual + ones)
        set_row(patch.residual, OWN + site, lanes * residual + ones)
        residuals += residual
    patch.offsets[colour] = residuals // patch.count
