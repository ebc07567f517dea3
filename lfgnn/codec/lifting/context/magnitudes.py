"""Works out the context network's 40 inputs, which are Q6 logarithms of magnitudes.

Each constant below is a place in a node's row. The row has one stretch for each of three measures.
"""

import numpy as np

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

# Measured in levels, against the spread that is expected nearby.
GUIDE_COEFFICIENTS = 0  # Eight of them.
GUIDES_AT_SITE = 8  # Eight.
FIT = 16
FIT_LESS_BASE = 17
PREDICTION = 18
HEADROOM = 19  # From the prediction up to the peak.
GRADIENTS = 20  # Two: the roots of the structure tensor's eigenvalues.

# Measured in half steps, against the same spread.
FIRST_IN_HALF_STEPS = 22
SAME_COLOUR_ENERGY = 22
OWN_ENERGY = 23
MESSAGES = 24  # Four.

# Taken as they are.
FIRST_PLAIN = 28
MESSAGE_WEIGHTS = 28  # Four.
NODE_DEGREE = 32
NODE_SPREAD = 33
SUPPORTS = 34  # Two.
RADIAL = 36
RADIUS = 37
STEP = 38
EXPECTED_ENERGY = 39


@inner
def step_in_levels(job: Job) -> int:
    """Return 256·log₂ of the picture's step, measured in levels."""
    return log2(job.step) + (LEVEL_BITS - 8 - job.depth) * 256


@inner
def stage_of(patch: Patch, colour: int, node: int) -> int:
    return 1 + colour * BANDS + patch.nodes[node, BAND]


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
    colour: int,
) -> int:
    """Put the inputs of the modelled nodes into `work.units`. Gives log₂ of the expected energy."""
    expected = log2(_describe_block(canvas, job, patch, colour, work.raw[patch.first]))
    # Two runs of four hold all that the nodes share. Each node then sets an offset of its own.
    shared = work.raw[patch.first]
    from_gradients, from_radial = load(shared, GRADIENTS, 4), load(shared, RADIAL, 4)
    for node in range(patch.first, patch.last):
        store(work.raw, node * FEATURES + GRADIENTS, from_gradients)
        store(work.raw, node * FEATURES + RADIAL, from_radial)
        _pass_messages(network, work, patch, node)
        _describe_node(job, block, work, patch, colour, node)
    _take_logarithms(work, patch, step_in_levels(job), expected)
    return expected


@inner
def _mean_energy(energy: int, count: int) -> int:
    """Return the mean in Q4, drawn towards 4 half steps, and at least a quarter of one."""
    return (16 * energy + 64) // (count + 1) + 4


@inner
def _describe_block(canvas: Blocks, job: Job, patch: Patch, colour: int, raw: np.ndarray) -> int:
    """Fill in the magnitudes that all nodes share. Gives the mean energy nearby."""
    own = canvas[patch.block]
    left, top = canvas[patch.references[LEFT]], canvas[patch.references[TOP]]
    own_energy, own_count, near_energy, near_count = 0, np.int64(patch.first), 0, 0
    for other in range(3):
        own_energy += own.activity[other]
        own_count += coded_count(own, other) * (other < colour)
        near_energy += left.activity[other] + top.activity[other]
        near_count += coded_count(left, other) + coded_count(top, other)
    expected = _mean_energy(2 * own_energy + near_energy, 2 * own_count + near_count)
    for axis in range(2):
        raw[GRADIENTS + axis] = 2 * exp2(log2(patch.shape[axis] + 1) >> 1)
    same_energy = left.activity[colour] + top.activity[colour]
    same_count = coded_count(left, colour) + coded_count(top, colour)
    raw[SAME_COLOUR_ENERGY] = _mean_energy(same_energy, same_count)
    raw[OWN_ENERGY] = _mean_energy(own_energy, own_count)
    raw[RADIUS], raw[EXPECTED_ENERGY] = job.radius, expected
    raw[STEP] = exp2(clip(step_in_levels(job), 0, LEVEL_BITS * 256))
    return expected


@inner
def _ring_messages(network: Network, patch: Patch, slots: np.ndarray, first: int) -> Lanes:
    """Sum six neighbours' messages. Three short chains of sums run faster than a long one."""
    sums = splat(np.int32(0), 8)
    for neighbour in range(NEAR):
        slot = slots[first + neighbour]
        weights = row(network.messages, patch.stages[slot] + STAGES * (first >= NEAR))
        sums += dot_pairs(weights, splat_pair(row(patch.energy, slot), 16))
    return sums


@inner
def _pass_messages(network: Network, work: Work, patch: Patch, node: int) -> None:
    """Set four weighted sums of the energies decoded around a node, and of their weights."""
    slots = WINDOW[np.uint8(patch.nodes[node, SITE])]
    sums = splat(np.int32(0), 8)
    for ring in range(3):
        sums += _ring_messages(network, patch, slots, ring * NEAR)
    energies, weights = halves(sums)
    store(work.raw, node * FEATURES + MESSAGES, ((4 * energies + weights) >> 4) + 1)
    store(work.raw, node * FEATURES + MESSAGE_WEIGHTS, weights + 1)


@inner
def _describe_node(
    job: Job, block: Guided, work: Work, patch: Patch, colour: int, node: int
) -> None:
    """Fill in the magnitudes of the guides, of the prediction and of the graph at one node."""
    raw, guides = work.raw[node], guide_coefficients(patch, node)
    site, level = np.uint8(patch.nodes[node, SITE]), patch.prediction[node] + MIDDLE
    fitted = clip(total(guides * row(block.blend, colour)) >> 10, -32767, 32767)
    work.fitted[node] = fitted
    store(raw, GUIDE_COEFFICIENTS, abs(guides))
    at_site = convert(row(block.guides, site), np.int32)
    at_site = select(ramp(GUIDES) == BASE, at_site + MIDDLE, at_site)
    store(raw, GUIDES_AT_SITE, abs(at_site))
    raw[FIT], raw[FIT_LESS_BASE] = abs(fitted), abs(fitted - guides[BASE])
    raw[PREDICTION] = max(level, 0)
    raw[HEADROOM] = max(((job.peak << LEVEL_BITS) >> job.depth) - level, 0)
    raw[NODE_DEGREE] = max(patch.nodes[node, DEGREE] >> 3, 0) + 1
    raw[NODE_SPREAD] = (patch.nodes[node, SPREAD] >> 6) + 1
    store(raw, SUPPORTS, row(patch.support, node))
    raw[RADIAL] = exp2(6 * 256 + 8 * np.int64(block.subpixel[site, 0]))


@inner
def _take_logarithms(work: Work, patch: Patch, step: int, expected: int) -> None:
    """A quarter of a step is added to each magnitude in levels, which may be zero."""
    floor = exp2(clip(step - 2 * 256, 0, LEVEL_BITS * 256))
    for first in (0, 16, FEATURES - 16):
        lanes = ramp(16) + first
        in_levels = lanes < FIRST_IN_HALF_STEPS
        floors = select(in_levels, floor, lanes * 0)
        origins = select(lanes < FIRST_PLAIN, lanes * 0 + expected, 6 * 256)
        origins = select(in_levels, expected + step - 5 * 256, origins)
        for node in range(patch.first, patch.last):
            logs = log2(load(work.raw, node * FEATURES + first, 16) + floors) - origins
            store(work.units, node * WIDEST + first, convert(logs >> 2, np.int16))
