"""The context network: from its inputs to a mean and a scale for each coefficient."""

import numpy as np

from lfgnn.codec.lifting.context.magnitudes import describe, guide_coefficients, stage_of
from lfgnn.codec.lifting.fixed import Lanes, clip
from lfgnn.codec.lifting.layout import GUIDES, SCALES, SITES
from lfgnn.codec.lifting.state import STAGES, WIDEST, Blocks, Guided, Job, Network, Patch, Work
from lfgnn.support.jit import inlined, inner
from lfgnn.support.simd import convert, dot_pairs, load, splat, splat_pair, store, total

_LANES, _PAIRED = 16, 32
_FIT_GATE, _SCALE = GUIDES, GUIDES + 1
"""The outputs that follow the guides' gates."""
CLASS_0 = 224
"""The logarithm of the scale at which the first scale class begins."""


@inner
def _inputs(work: Work, node: int, pair: int) -> Lanes:
    """Return two of a node's inputs, repeated for 16 units."""
    return splat_pair(load(work.units, node * WIDEST + 2 * pair, 2), _PAIRED)


@inner
def _multiply(network: Network, work: Work, patch: Patch, layer: int) -> None:
    """Compute a layer's weighted sums, four nodes at a time. Weights lie in pairs of inputs.

    A block has few nodes in a stage, so the lanes hold 16 units of one node. The archive's kernel
    has long runs of samples, and holds one unit of 16 samples.
    """
    pairs, weights, source = network.widths[layer] >> 1, network.weights[layer], (layer & 1) * SITES
    for node in range(patch.first, patch.last, 4):
        for unit in range(0, network.widths[layer + 1], _LANES):
            a = b = c = d = splat(np.int32(0), _LANES)
            for pair in range(pairs):
                column = load(weights, 2 * (unit * pairs + _LANES * pair), _PAIRED)
                a += dot_pairs(column, _inputs(work, source + node, pair))
                b += dot_pairs(column, _inputs(work, source + node + 1, pair))
                c += dot_pairs(column, _inputs(work, source + node + 2, pair))
                d += dot_pairs(column, _inputs(work, source + node + 3, pair))
            store(work.activations, node * WIDEST + unit, a)
            store(work.activations, (node + 1) * WIDEST + unit, b)
            store(work.activations, (node + 2) * WIDEST + unit, c)
            store(work.activations, (node + 3) * WIDEST + unit, d)


@inner
def _activate(network: Network, work: Work, patch: Patch, colour: int, layer: int) -> None:
    for unit in range(0, network.widths[layer + 1], _LANES):
        for node in range(patch.first, patch.last):
            bias = STAGES if layer else stage_of(patch, colour, node)
            sums = load(work.activations, node * WIDEST + unit, _LANES)
            sums += load(network.biases, bias * WIDEST + unit, _LANES)
            target = ((1 - layer) * SITES + node) * WIDEST + unit
            store(work.units, target, convert(clip(sums >> 6, 0, 4095), np.int16))


@inlined
def outputs(
    network: Network, work: Work, patch: Patch, node: int, expected: int
) -> tuple[Lanes, int, int]:
    """Return the gates, the mean in Q10 levels, and 256·log₂ of the scale in 32nds of a step.

    The mean is a gated sum of the guides and their fit.
    """
    sums, biases = work.activations[node], network.biases[STAGES + 1]
    gates = clip((load(sums, 0, GUIDES) + load(biases, 0, GUIDES)) >> 4, -4095, 4095)
    gated = np.int64(total(gates * guide_coefficients(patch, node)))
    gated += clip((sums[_FIT_GATE] + biases[_FIT_GATE]) >> 4, -4095, 4095) * work.fitted[node]
    return gates, gated, expected + ((sums[_SCALE] + biases[_SCALE]) >> 6)


@inner
def scale_class(log_scale: int) -> int:
    return clip((log_scale - CLASS_0) >> 6, 0, SCALES - 1)


@inner
def model_nodes(
    canvas: Blocks,
    block: Guided,
    network: Network,
    job: Job,
    work: Work,
    patch: Patch,
    colour: int,
) -> int:
    """Set `patch.means` and `patch.scales`. Gives log₂ of the expected energy."""
    expected = describe(canvas, block, network, job, work, patch, colour)
    for layer in range(3):
        _multiply(network, work, patch, layer)
        if layer < 2:
            _activate(network, work, patch, colour, layer)
    for node in range(patch.first, patch.last):
        _, gated, log_scale = outputs(network, work, patch, node, expected)
        patch.means[node] = ((gated << (job.depth + job.fraction)) + (1 << 23)) >> 24
        patch.scales[node] = scale_class(log_scale)
    return expected
