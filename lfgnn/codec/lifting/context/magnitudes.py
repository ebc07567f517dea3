"""Works out the context network's inputs, which `inputs` names. They are Q6."""

import numpy as np

from lfgnn.codec.lifting.context import inputs
from lfgnn.codec.lifting.fixed import Lanes, clip, exp2, log2
from lfgnn.codec.lifting.layout import (
    BANDS,
    BASE,
    FEATURES,
    GUIDES,
    LEFT,
    LEVEL_BITS,
    MIDDLE,
    NEAR,
    TOP,
    WINDOW,
)
from lfgnn.codec.lifting.preface import coded_count
from lfgnn.codec.lifting.state import (
    BAND,
    DEGREE,
    SITE,
    SPREAD,
    STAGES,
    WIDEST,
    Blocks,
    Guided,
    Job,
    Network,
    Patch,
    Work,
)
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
def step_in_levels(job: Job) -> int:
    """256·log₂ of the picture's step, measured in levels."""
    return log2(job.step) + (LEVEL_BITS - 8 - job.depth) * 256


@inner
def stage_of(patch: Patch, turn: int, node: int) -> int:
    return 1 + turn * BANDS + patch.nodes[node, BAND]


@inner
def guide_coefficients(patch: Patch, node: int) -> Lanes:
    return clip(row(patch.guides, node), -32767, 32767)


@inner
def describe(
    canvas: Blocks,
    block: Guided,
    network: Network,
    job: Job,
    work: Work,
    patch: Patch,
    turn: int,
) -> int:
    """Put the inputs of the modelled nodes into `work.units`. Gives log₂ of the expected energy."""
    expected = log2(_describe_block(canvas, job, patch, turn, work.raw[patch.first]))
    # Two runs of four hold all that the nodes share. Each node then sets a tilt of its own.
    shared = work.raw[patch.first]
    from_slopes, from_tilt = load(shared, inputs.SLOPES, 4), load(shared, inputs.TILT, 4)
    for node in range(patch.first, patch.last):
        store(work.raw, node * FEATURES + inputs.SLOPES, from_slopes)
        store(work.raw, node * FEATURES + inputs.TILT, from_tilt)
        _pass_messages(network, work, patch, node)
        _describe_node(job, block, work, patch, turn, node)
    _take_logarithms(work, patch, step_in_levels(job), expected)
    return expected


@inner
def _mean_energy(energy: int, count: int) -> int:
    """Q4, drawn towards 4 half steps, and never below a quarter of one."""
    return (16 * energy + 64) // (count + 1) + 4


@inner
def _describe_block(canvas: Blocks, job: Job, patch: Patch, turn: int, raw: np.ndarray) -> int:
    """Fill in the magnitudes that all nodes share. Gives the mean energy nearby."""
    own = canvas[patch.block]
    left, top = canvas[patch.references[LEFT]], canvas[patch.references[TOP]]
    own_energy, own_count, near_energy, near_count = 0, np.int64(patch.first), 0, 0
    for other in range(3):
        own_energy += own.activity[other]
        own_count += coded_count(own, other) * (other < turn)
        near_energy += left.activity[other] + top.activity[other]
        near_count += coded_count(left, other) + coded_count(top, other)
    expected = _mean_energy(2 * own_energy + near_energy, 2 * own_count + near_count)
    for axis in range(2):
        raw[inputs.SLOPES + axis] = 2 * exp2(log2(patch.shape[axis] + 1) >> 1)
    same_energy = left.activity[turn] + top.activity[turn]
    same_count = coded_count(left, turn) + coded_count(top, turn)
    raw[inputs.SAME_COLOUR_ENERGY] = _mean_energy(same_energy, same_count)
    raw[inputs.OWN_ENERGY] = _mean_energy(own_energy, own_count)
    raw[inputs.RADIUS], raw[inputs.EXPECTED_ENERGY] = job.radius, expected
    raw[inputs.STEP] = exp2(clip(step_in_levels(job), 0, LEVEL_BITS * 256))
    return expected


@inner
def _hear_ring(network: Network, patch: Patch, slots: np.ndarray, first: int) -> Lanes:
    """The messages of six neighbours. Three short chains of sums run faster than a long one."""
    sums = splat(np.int32(0), 8)
    for neighbour in range(NEAR):
        slot = slots[first + neighbour]
        weights = row(network.messages, patch.stages[slot] + STAGES * (first >= NEAR))
        sums += dot_pairs(weights, splat_pair(row(patch.energy, slot), 16))
    return sums


@inner
def _pass_messages(network: Network, work: Work, patch: Patch, node: int) -> None:
    """Four weighted sums of the energies decoded around a node, and the sums of their weights."""
    slots = WINDOW[np.uint8(patch.nodes[node, SITE])]
    sums = splat(np.int32(0), 8)
    for ring in range(3):
        sums += _hear_ring(network, patch, slots, ring * NEAR)
    energies, weights = halves(sums)
    store(work.raw, node * FEATURES + inputs.MESSAGES, ((4 * energies + weights) >> 4) + 1)
    store(work.raw, node * FEATURES + inputs.MESSAGE_WEIGHTS, weights + 1)


@inner
def _describe_node(job: Job, block: Guided, work: Work, patch: Patch, turn: int, node: int) -> None:
    """Fill in the magnitudes of the guides, of the prediction and of the graph at one node."""
    raw, guides = work.raw[node], guide_coefficients(patch, node)
    site, level = np.uint8(patch.nodes[node, SITE]), patch.prediction[node] + MIDDLE
    fitted = clip(total(guides * row(block.blend, turn)) >> 10, -32767, 32767)
    work.fitted[node] = fitted
    store(raw, inputs.GUIDE_COEFFICIENTS, abs(guides))
    at_site = convert(row(block.guides, site), np.int32)
    at_site = select(ramp(GUIDES) == BASE, at_site + MIDDLE, at_site)
    store(raw, inputs.GUIDES_AT_SITE, abs(at_site))
    raw[inputs.FIT], raw[inputs.FIT_LESS_BASE] = abs(fitted), abs(fitted - guides[BASE])
    raw[inputs.PREDICTION] = max(level, 0)
    raw[inputs.HEADROOM] = max(((job.peak << LEVEL_BITS) >> job.depth) - level, 0)
    raw[inputs.NODE_DEGREE] = max(patch.nodes[node, DEGREE] >> 3, 0) + 1
    raw[inputs.NODE_SPREAD] = (patch.nodes[node, SPREAD] >> 6) + 1
    store(raw, inputs.SUPPORTS, row(patch.support, node))
    raw[inputs.TILT] = exp2(6 * 256 + 8 * np.int64(block.tilt[site, 0]))


@inner
def _take_logarithms(work: Work, patch: Patch, step: int, expected: int) -> None:
    """A quarter of a step is added to each magnitude in levels, which may be zero."""
    floor = exp2(clip(step - 2 * 256, 0, LEVEL_BITS * 256))
    for first in (0, 16, FEATURES - 16):
        lanes = ramp(16) + first
        in_levels = lanes < inputs.FIRST_IN_HALF_STEPS
        floors = select(in_levels, floor, lanes * 0)
        origins = select(lanes < inputs.FIRST_PLAIN, lanes * 0 + expected, 6 * 256)
        origins = select(in_levels, expected + step - 5 * 256, origins)
        for node in range(patch.first, patch.last):
            logs = log2(load(work.raw, node * FEATURES + first, 16) + floors) - origins
            store(work.units, node * WIDEST + first, convert(logs >> 2, np.int16))
