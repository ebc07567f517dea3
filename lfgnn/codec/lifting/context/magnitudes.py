"""The context network's inputs: logarithms of 40 magnitudes, which docs/format-lifting.md lists.

The first 22 are taken relative to the spread that is expected nearby, in levels, and the next 6
relative to the same spread in half steps. Inputs are Q6.
"""

from typing import Any

import numpy as np

from lfgnn.codec.lifting.fixed import clip, exp2, log2
from lfgnn.codec.lifting.layout import (
    BANDS,
    FEATURES,
    GUIDES,
    LEFT,
    LEVEL_BITS,
    MIDDLE,
    NEAR,
    TOP,
    WINDOW,
)
from lfgnn.codec.lifting.state import BAND, DEGREE, SITE, SPREAD, STAGES, WIDEST, Record
from lfgnn.support.jit import inner
from lfgnn.support.simd import (
    convert,
    dot_pairs,
    halves,
    load,
    ramp,
    row,
    select,
    splat,
    splat_pair,
    store,
    total,
)


@inner
def step_in_levels(job: Record) -> int:
    """256·log₂ of the picture's step, measured in levels."""
    return log2(job.step) + (LEVEL_BITS - 8 - job.depth) * 256


@inner
def stage_of(patch: Record, turn: int, node: int) -> int:
    return 1 + turn * BANDS + patch.nodes[node, BAND]


@inner
def guide_coefficients(patch: Record, node: int) -> Any:
    return clip(row(patch.guides, node), -32767, 32767)


@inner
def describe(
    canvas: np.ndarray,
    block: Record,
    network: Record,
    job: Record,
    work: Record,
    patch: Record,
    turn: int,
) -> int:
    """Put the inputs of the modelled nodes into `work.units`. Gives log₂ of the expected energy."""
    expected = log2(_describe_block(canvas, job, patch, turn, work.raw[patch.first]))
    near, far = load(work.raw[patch.first], 20, 4), load(work.raw[patch.first], 36, 4)
    for node in range(patch.first, patch.last):
        store(work.raw, node * FEATURES + 20, near)
        store(work.raw, node * FEATURES + 36, far)
        _pass_messages(network, work, patch, node)
        _describe_node(job, block, work, patch, turn, node)
    _take_logarithms(work, patch, step_in_levels(job), expected)
    return expected


@inner
def _mean_energy(energy: int, count: int) -> int:
    """Q4, drawn towards 4 half steps, and never below a quarter of one."""
    return (16 * energy + 64) // (count + 1) + 4


@inner
def _describe_block(
    canvas: np.ndarray, job: Record, patch: Record, turn: int, raw: np.ndarray
) -> int:
    """Fill in the magnitudes that all nodes share. Gives the mean energy nearby."""
    own = canvas[patch.block]
    left, top = canvas[patch.references[LEFT]], canvas[patch.references[TOP]]
    own_energy, own_count, near_energy, near_count = 0, np.int64(patch.first), 0, 0
    for other in range(3):
        own_energy += own.activity[other]
        own_count += own.counts[other] * (other < turn)
        near_energy += left.activity[other] + top.activity[other]
        near_count += left.counts[other] + top.counts[other]
    expected = _mean_energy(2 * own_energy + near_energy, 2 * own_count + near_count)
    for axis in range(2):
        raw[20 + axis] = 2 * exp2(log2(patch.shape[axis] + 1) >> 1)
    same_energy = left.activity[turn] + top.activity[turn]
    raw[22] = _mean_energy(same_energy, left.counts[turn] + top.counts[turn])
    raw[23] = _mean_energy(own_energy, own_count)
    raw[37], raw[38], raw[39] = job.radius, exp2(clip(step_in_levels(job), 0, 14 * 256)), expected
    return expected


@inner
def _hear_ring(network: Record, patch: Record, slots: np.ndarray, first: int) -> Any:
    """The messages of six neighbours. Three short chains of sums run faster than a long one."""
    sums = splat(np.int32(0), 8)
    for neighbour in range(NEAR):
        slot = slots[first + neighbour]
        weights = row(network.messages, patch.stages[slot] + STAGES * (first >= NEAR))
        sums += dot_pairs(weights, splat_pair(row(patch.energy, slot), 16))
    return sums


@inner
def _pass_messages(network: Record, work: Record, patch: Record, node: int) -> None:
    """Four weighted sums of the energies decoded around a node, and the sums of their weights."""
    slots = WINDOW[np.uint8(patch.nodes[node, SITE])]
    sums = splat(np.int32(0), 8)
    for ring in range(3):
        sums += _hear_ring(network, patch, slots, ring * NEAR)
    energies, weights = halves(sums)
    store(work.raw, node * FEATURES + 24, ((4 * energies + weights) >> 4) + 1)
    store(work.raw, node * FEATURES + 28, weights + 1)


@inner
def _describe_node(
    job: Record, block: Record, work: Record, patch: Record, turn: int, node: int
) -> None:
    """Fill in the magnitudes of the guides, of the prediction and of the graph at one node."""
    raw, guides = work.raw[node], guide_coefficients(patch, node)
    site, level = np.uint8(patch.nodes[node, SITE]), patch.prediction[node] + MIDDLE
    fitted = clip(total(guides * row(block.blend, turn)) >> 10, -32767, 32767)
    work.fitted[node] = fitted
    store(raw, 0, abs(guides))
    at_site = convert(row(block.guides, site), np.int32)
    store(raw, 8, abs(select(ramp(GUIDES) == 0, at_site + MIDDLE, at_site)))
    raw[16], raw[17], raw[18] = abs(fitted), abs(fitted - guides[0]), max(level, 0)
    raw[19] = max(((job.peak << LEVEL_BITS) >> job.depth) - level, 0)
    raw[32] = max(patch.nodes[node, DEGREE] >> 3, 0) + 1
    raw[33] = (patch.nodes[node, SPREAD] >> 6) + 1
    raw[34], raw[35] = patch.support[node, 0], patch.support[node, 1]
    raw[36] = exp2(6 * 256 + 8 * np.int64(block.tilt[site, 0]))


@inner
def _take_logarithms(work: Record, patch: Record, step: int, expected: int) -> None:
    floor = exp2(clip(step - 2 * 256, 0, 14 * 256))
    for first in (0, 16, FEATURES - 16):
        lanes = ramp(16) + first
        floors = select(lanes < 22, floor, lanes * 0)
        origins = select(lanes < 28, lanes * 0 + expected, 6 * 256)
        origins = select(lanes < 22, expected + step - 5 * 256, origins)
        for node in range(patch.first, patch.last):
            logs = log2(load(work.raw, node * FEATURES + first, 16) + floors) - origins
            store(work.units, node * WIDEST + first, convert(logs >> 2, np.int16))
