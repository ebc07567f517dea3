"""The context network: a mean and a scale for each coefficient of one band.

Its inputs are the logarithms of 40 magnitudes; docs/format-lifting.md lists them. The first 22 are
taken relative to the spread that is expected nearby, in levels; the next 6 relative to the same
spread in half steps. Units are Q6.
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
    SCALES,
    SITES,
    TOP,
    WINDOW,
)
from lfgnn.codec.lifting.records import DEGREE, SITE, SPREAD, STAGES, WIDEST, Record
from lfgnn.codec.simd import (
    convert,
    dot_pairs,
    load,
    ramp,
    reinterpret,
    row,
    select,
    splat,
    store,
    total,
)
from lfgnn.jit import inner


@inner
def step_in_levels(job: Record) -> int:
    """256·log₂ of the picture's step, measured in levels."""
    return log2(job.step) + (LEVEL_BITS - 8 - job.depth) * 256


@inner
def guide_coefficients(patch: Record, node: int) -> Any:
    return clip(row(patch.guides, node), -32767, 32767)


@inner
def _mean_energy(energy: int, count: int) -> int:
    """Q4, drawn towards 4 half steps, and never below a quarter of one."""
    return (16 * energy + 64) // (count + 1) + 4


@inner
def _describe_band(
    canvas: np.ndarray, job: Record, patch: Record, turn: int, band: int, raw: np.ndarray
) -> int:
    """Fill in the magnitudes that a band's nodes share. Gives the mean energy nearby."""
    own, left, top = (
        canvas[patch.block],
        canvas[patch.references[LEFT]],
        canvas[patch.references[TOP]],
    )
    own_energy, own_count, near_energy, near_count = 0, np.int64(patch.starts[band]), 0, 0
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
    raw[36], raw[37] = 4 * patch.count, job.radius
    raw[38], raw[39] = exp2(clip(step_in_levels(job), 0, 14 * 256)), expected
    return expected


@inner
def _pass_messages(network: Record, patch: Record, site: int, raw: np.ndarray) -> None:
    """Four weighted sums of the energies decoded around a site, and the sums of their weights."""
    energies = weights = splat(np.int32(0), 4)
    for neighbour in range(WINDOW.shape[1]):
        slot = WINDOW[site, neighbour]
        weight = row(network.messages, patch.stages[slot] + STAGES * (neighbour >= NEAR))
        energies, weights = energies + weight * patch.energy[slot], weights + weight
    store(raw, 24, ((4 * energies + weights) >> 4) + 1)
    store(raw, 28, weights + 1)


@inner
def _describe_node(
    job: Record, block: Record, work: Record, patch: Record, turn: int, node: int
) -> None:
    """Fill in the magnitudes of the guides, of the prediction and of the graph at one node."""
    raw, guides = work.raw[node], guide_coefficients(patch, node)
    fitted = clip(total(guides * row(block.blend, turn)) >> 10, -32767, 32767)
    work.fitted[node] = fitted
    store(raw, 0, abs(guides))
    at_site = convert(row(block.guides, patch.nodes[node, SITE]), np.int32)
    store(raw, 8, abs(at_site + select(ramp(GUIDES) == 0, MIDDLE, at_site * 0)))
    level = patch.prediction[node] + MIDDLE
    raw[16], raw[17], raw[18] = abs(fitted), abs(fitted - guides[0]), max(level, 0)
    raw[19] = max(((job.peak << LEVEL_BITS) >> job.depth) - level, 0)
    raw[32], raw[33] = (
        max(patch.nodes[node, DEGREE] >> 3, 0) + 1,
        (patch.nodes[node, SPREAD] >> 6) + 1,
    )
    raw[34], raw[35] = patch.support[node, 0], patch.support[node, 1]


@inner
def _take_logarithms(work: Record, node: int, step: int, expected: int) -> None:
    floor = exp2(clip(step - 2 * 256, 0, 14 * 256))
    for first in range(0, FEATURES, 8):
        lanes = ramp(8) + first
        logs = log2(load(work.raw[node], first, 8) + select(lanes < 22, floor, lanes * 0))
        logs = select(lanes < 28, logs - expected, logs - 6 * 256)
        logs = select(lanes < 22, logs - (step - 5 * 256), logs)
        store(work.units, node * WIDEST + first, convert(logs >> 2, np.int16))


@inner
def _layer(network: Record, work: Record, layer: int, bias: int, first: int, last: int) -> None:
    """One dense layer for the nodes `first` to `last`. Weights lie in pairs of inputs."""
    pairs, weights = network.widths[layer] >> 1, network.weights[layer]
    source, target = (layer & 1) * SITES, (~layer & 1) * SITES
    for unit in range(0, network.widths[layer + 1], 16):
        for node in range(first, last):
            sums = load(network.biases, bias * WIDEST + unit, 16)
            for pair in range(pairs):
                two = reinterpret(
                    load(work.units, (source + node) * WIDEST + 2 * pair, 2), np.int32
                )
                inputs = reinterpret(splat(two[0], 16), np.int16)
                sums += dot_pairs(inputs, load(weights, 2 * unit * pairs + 32 * pair, 32))
            if layer == 2:
                store(work.outputs, node * 16, sums)
            else:
                active = convert(clip(sums >> 6, 0, 4095), np.int16)
                store(work.units, (target + node) * WIDEST + unit, active)


@inner
def model_band(
    canvas: np.ndarray,
    block: Record,
    network: Record,
    job: Record,
    work: Record,
    patch: Record,
    turn: int,
    band: int,
) -> None:
    """Set `patch.means` and `patch.scales`. The mean is a gated sum of the guides and their fit."""
    first, last = np.int64(patch.starts[band]), np.int64(patch.starts[band + 1])
    expected = log2(_describe_band(canvas, job, patch, turn, band, work.raw[first]))
    near, far = load(work.raw[first], 20, 4), load(work.raw[first], 36, 4)
    for node in range(first, last):
        store(work.raw[node], 20, near)
        store(work.raw[node], 36, far)
        _pass_messages(network, patch, np.uint8(patch.nodes[node, SITE]), work.raw[node])
        _describe_node(job, block, work, patch, turn, node)
    for node in range(first, last):
        _take_logarithms(work, node, step_in_levels(job), expected)
    for layer in range(3):
        bias = STAGES + layer - 1 if layer else 1 + turn * BANDS + band
        _layer(network, work, layer, bias, first, last)
    for node in range(first, last):
        outputs = work.outputs[node]
        gates = clip(load(outputs, 0, GUIDES) >> 4, -4095, 4095)
        mean = np.int64(total(gates * guide_coefficients(patch, node)))
        mean += clip(outputs[GUIDES] >> 4, -4095, 4095) * work.fitted[node]
        patch.means[node] = ((mean << (job.depth + job.fraction)) + (1 << 23)) >> 24
        patch.scales[node] = clip((expected + (outputs[GUIDES + 1] >> 6) - 224) >> 6, 0, SCALES - 1)
