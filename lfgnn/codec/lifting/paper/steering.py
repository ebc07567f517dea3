"""Prediction by steering-kernel regression (the paper's section IV-C), 16 nodes side by side."""

import numpy as np

from lfgnn.codec.lifting.fixed import exp2, log2
from lfgnn.codec.lifting.layout import OWN, SITES, UNKNOWN
from lfgnn.codec.lifting.state import SITE, Blocks, Patch, Settings, Work
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, load, lowest_bit, splat, store

_LANES = 16


@inner
def find_references(
    canvas: Blocks, settings: Settings, work: Work, patch: Patch, colour: int
) -> int:
    """List the slots and levels of this colour within reach, or failing that, beyond it."""
    count = 0
    for beyond in range(2):
        for reference in range(4):
            block = canvas[patch.references[reference]]
            rest = block.masks[colour] & (settings.reach[reference] | -beyond)
            while rest:
                site = lowest_bit(rest)
                rest &= rest - 1
                work.slots[count], work.values[count] = reference * SITES + site, block.levels[site]
                count += 1
        if count:
            break
    return count


@inner
def _quadratic_form(settings: Settings, patch: Patch, colour: int, greens: int) -> tuple[int, ...]:
    """Return the xx, 2·xy and yy of C·log₂e/2σ², in Q16 for lengths in eighths of a site.

    The logarithms of its eigenvalues are affine in log(n·φ), log ε and log n.
    """
    small, large, cos, sin = patch.shape[0], patch.shape[1], patch.shape[2], patch.shape[3]
    size = (log2(small * large + 1049) - 20 * 256) >> 1
    ratio, nodes = log2(large + 1) - log2(small + 1), log2(max(greens, 1))
    a, b = settings.kernel[min(colour, 1), 0], settings.kernel[min(colour, 1), 1]
    along = a[0] + ((a[1] * size + a[2] * ratio + a[3] * nodes) >> 8)
    across = b[0] + ((b[1] * size + b[2] * ratio + b[3] * nodes) >> 8)
    excess = max(max(along, across) - 4 * 256, 0)
    along = exp2(max(along - excess + 10 * 256, 0))
    across = exp2(max(across - excess + 10 * 256, 0))
    mean, swing = (along + across) << 12, along - across
    return (mean + swing * cos) >> 13, (swing * sin) >> 12, (mean - swing * cos) >> 13


@inner
def predict(
    settings: Settings, work: Work, patch: Patch, colour: int, greens: int, references: int
) -> None:
    """Set the kernel-weighted mean of the references for each node. `work` keeps the weights."""
    xx, xy, yy = _quadratic_form(settings, patch, colour, greens)
    # (r − t)ᵀ·C·(r − t) is linear in the target t, but for a term that all references share.
    for slot in range(0, OWN, _LANES):
        x = load(settings.positions, slot, _LANES)
        y = load(settings.positions, UNKNOWN + slot, _LANES)
        along_x, along_y = x * (2 * xx) + y * xy, y * (2 * yy) + x * xy
        store(work.terms, slot, (x * along_x + y * along_y) >> 1)
        store(work.terms, OWN + slot, along_x)
        store(work.terms, 2 * OWN + slot, along_y)
    for node in range(patch.count):
        target = np.uint16(OWN + patch.nodes[node, SITE])
        work.targets[0, node] = settings.positions[0, target]
        work.targets[1, node] = settings.positions[1, target]
    for first in range(0, patch.count, _LANES):
        _weigh(work, patch, first, references)


@inner
def _weigh(work: Work, patch: Patch, first: int, references: int) -> None:
    """Weights are 512 for each node's nearest reference, and fall to 0 by a factor of 1024."""
    x, y = load(work.targets, first, _LANES), load(work.targets, SITES + first, _LANES)
    least = splat(np.int32(2**31 - 1), _LANES)
    for index in range(references):
        slot = work.slots[index]
        exponent = work.terms[0, slot] - x * work.terms[1, slot] - y * work.terms[2, slot]
        store(work.kernel, index * SITES + first, exponent)
        least = min(least, exponent)
    sums = weights = splat(np.int32(0), _LANES)
    for index in range(references):
        exponent = load(work.kernel, index * SITES + first, _LANES) - least
        weight = exp2(10 * 256 - min(max(exponent >> 8, 0), 10 * 256)) >> 1
        store(work.kernel, index * SITES + first, weight)
        sums, weights = sums + weight * work.values[index], weights + weight
    for lane in range(min(_LANES, patch.count - first)):
        work.inverses[first + lane] = (1 << 36) // max(weights[lane], 1)
    means = (convert(sums, np.int64) * load(work.inverses, first, _LANES) + (1 << 35)) >> 36
    store(patch.prediction, first, convert(means, np.int32))
