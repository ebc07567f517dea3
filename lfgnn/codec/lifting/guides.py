"""Guides: values known at a site before its sample is coded.

They go through the same prediction and lifting as the sample, so their coefficients predict its
coefficient. Guides 0 to 4 come from the base layer (`warp`), 5 and 6 from the colours decoded
before, and 7 is the change in shading that the sample's sub-pixel position causes.
"""

import numpy as np

from lfgnn.codec.lifting.fixed import clip
from lfgnn.codec.lifting.layout import GUIDES, MIDDLE, OWN, SITES, UNKNOWN, WINDOW
from lfgnn.codec.lifting.records import SITE, Record
from lfgnn.codec.simd import convert, load, row, set_row, splat, store
from lfgnn.jit import inner

LIMIT = 2 * MIDDLE - 1


@inner
def copy_surround(canvas: np.ndarray, guided: np.ndarray, patch: Record) -> None:
    """Lay the reference blocks and the block itself out as slots."""
    for place in range(5):
        index = patch.references[place] if place < 4 else patch.block
        store(patch.turns, place * SITES, load(canvas[index].turns, 0, SITES))
        store(patch.energy, place * SITES, load(guided[index].energy, 0, SITES))
        store(patch.misfit, place * SITES, load(guided[index].misfit, 0, SITES))
        store(patch.stages, place * SITES, load(guided[index].stages, 0, SITES))
    patch.turns[UNKNOWN] = -1


@inner
def gather_references(guided: np.ndarray, work: Record, patch: Record, references: int) -> int:
    """List the guides of the references. Gives their mean misfit."""
    misfit = 0
    for index in range(references):
        slot = work.slots[index]
        guides = row(guided[patch.references[slot >> 6]].guides, slot & 63)
        set_row(work.slot_guides, index, convert(guides, np.int32))
        misfit += patch.misfit[slot]
    return misfit // max(references, 1)


@inner
def _interpolate(patch: Record, site: int, source: int, weights: np.ndarray) -> tuple[int, int]:
    """The weighted mean misfit of colour `source` around a site, and the weight behind it."""
    mixed, support = patch.offsets[source], 1
    for neighbour in range(WINDOW.shape[1]):
        slot = WINDOW[site, neighbour]
        weight = weights[neighbour] * (patch.turns[slot] == source)
        mixed, support = mixed + weight * patch.misfit[slot], support + weight
    return mixed // support, support


@inner
def complete_guides(network: Record, block: Record, patch: Record, turn: int) -> None:
    """Fill in guides 5 to 7 at the sites of this turn."""
    for node in range(patch.count):
        site = np.uint8(patch.nodes[node, SITE])
        guides, support = block.guides[site], patch.support[node]
        support[0] = support[1] = 1
        if turn:
            green, support[0] = _interpolate(patch, site, turn * 0, network.cross[0, patch.mode])
            last, support[1] = _interpolate(patch, site, turn - 1, network.cross[1, patch.mode])
            guides[5], guides[6] = clip(green, -LIMIT, LIMIT), clip(last - green, -LIMIT, LIMIT)
        brightness = guides[0] + patch.offsets[turn] + MIDDLE
        guides[7] = clip((brightness * block.tilt[site]) >> 8, -LIMIT, LIMIT)


@inner
def predict_guides(block: Record, work: Record, patch: Record, references: int) -> None:
    """Each guide less its prediction, under the weights that predicted the samples."""
    for node in range(patch.count):
        sums = splat(np.int32(0), GUIDES)
        for index in range(references):
            sums += row(work.slot_guides, index) * work.kernel[index, node]
        means = (convert(sums, np.int64) * work.inverses[node] + (1 << 35)) >> 36
        own = convert(row(block.guides, patch.nodes[node, SITE]), np.int32)
        set_row(patch.guides, node, own - convert(means, np.int32))


@inner
def record_misfit(block: Record, guided: Record, patch: Record, turn: int) -> None:
    """Keep how far the decoded levels lie from the first guide."""
    misfits = 0
    for node in range(patch.count):
        site = np.uint8(patch.nodes[node, SITE])
        misfit = clip(block.levels[site] - guided.guides[site, 0], -LIMIT, LIMIT)
        guided.misfit[site] = patch.misfit[OWN + site] = misfit
        misfits += misfit
    patch.offsets[turn] = misfits // patch.count
