"""What a program is told about each node, and how its results correct the mean and the scale.

A block has few nodes in a stage, so nodes of all the wave's blocks queue up to fill the lanes.
Inputs are Q8. Lengths are in twice the node's *unit*: its scale, but at least half its step.
A block's *partial reconstruction* takes all coefficients that are still to come as zero.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import LANES, Record
from lfgnn.codec.core.program.corrector import Corrector, capture_inputs, correct
from lfgnn.codec.core.program.machine import put_input
from lfgnn.codec.lifting.context import magnitudes
from lfgnn.codec.lifting.context.magnitudes import guide_coefficients
from lfgnn.codec.lifting.context.scale_network import CLASS_0, outputs, scale_class
from lfgnn.codec.lifting.fixed import clip, exp2, log2
from lfgnn.codec.lifting.layout import (
    BANDS,
    BASE,
    GUIDES,
    LEVEL_BITS,
    MIDDLE,
    NEAR,
    OWN,
    SCALES,
    TAPS,
    WINDOW,
)
from lfgnn.codec.lifting.paper.transform import synthesise
from lfgnn.codec.lifting.state import (
    BAND,
    PARENTS,
    PREDICT,
    SITE,
    Blocks,
    Guided,
    Job,
    Network,
    Patch,
    Patches,
    Work,
)
from lfgnn.support.jit import inner
from lfgnn.support.simd import load

OF_A_SITE, OF_A_GUIDE = 4, 3
"""Inputs. Each near site has its error, that error's size, its residual, and whether its colour
matches. Each guide has its coefficient, and its parts of the mean and of the fit."""
FIRST_GUIDE = NEAR * OF_A_SITE
_FIRST_OWN = FIRST_GUIDE + GUIDES * OF_A_GUIDE
MEAN, FIT, SAME_COLOUR, OTHER_COLOURS, COARSENESS, LOG_SCALE_OFFSET = range(
    _FIRST_OWN, _FIRST_OWN + 6
)
OWN_BAND, COLOUR, BRIGHTNESS, RADIUS, LOSSLESS, FIRST_PARENT = range(
    LOG_SCALE_OFFSET + 1, LOG_SCALE_OFFSET + 7
)
_FIRST_PLACE = FIRST_PARENT + TAPS
RADIAL, TANGENTIAL, ROW, COLUMN, ROW_IN_BLOCK, COLUMN_IN_BLOCK = range(
    _FIRST_PLACE, _FIRST_PLACE + 6
)
DEGREE, PARTIAL, EXCESS, LIGHT, LOG_LIGHT, NARROWNESS = range(_FIRST_PLACE + 6, _FIRST_PLACE + 12)
"""NARROWNESS is log₂ of the scale over the unit."""
INPUTS = NARROWNESS + 1
MISS, UNIT, LOG_SCALE, CODED_SCALE, CODED_INDEX, CODED_QUANTISER = range(INPUTS, INPUTS + 6)
"""What a record says after the inputs. MISS is the true value less the mean, and like UNIT it is in
256ths of a step. Those two and LOG_SCALE are as before the correction."""
CAPTURED = CODED_QUANTISER + 1 - INPUTS

_LEAST_CLASS, _FARTHEST = 12, 8 * 256
_QUEUE = np.dtype(
    [
        ("inputs", "i4", (INPUTS, LANES)),
        *((name, "i8", LANES) for name in ("patches", "nodes", "gated", "log_scales")),
        ("count", "i8"),
        ("done", "i8"),  # Nodes of this stage that have left the queue.
    ],
    align=True,
)


class Correction(NamedTuple):
    """One picture's corrector, and the nodes that wait for it."""

    corrector: Corrector
    queues: np.ndarray
    """One record."""
    captured: np.ndarray
    """For each node of the stage, in the order of coding: the row of its record, or −1."""

    @classmethod
    def of(cls, corrector: Corrector, length: int) -> "Correction":
        """Make one with work space of its own, for stages of at most `length` nodes."""
        return cls(corrector.for_a_thread(), np.zeros(1, _QUEUE), np.zeros(length, np.int64))


@inner
def _log_unit(log_scale: int) -> int:
    """Return 256·log₂ of a node's unit, measured in 256ths of its step."""
    return 64 * max(scale_class(log_scale), _LEAST_CLASS) + 1024


@inner
def _in_units(length: int, inverse: int) -> int:
    return clip((length * inverse) >> 16, -_FARTHEST, _FARTHEST)


@inner
def _describe_window(
    canvas: Blocks,
    patch: Patch,
    colour: int,
    node: int,
    per_half_step: int,
    per_level: int,
    queue: Record,
) -> None:
    """Describe the near sites one by one, and sum the errors in the whole window."""
    slots, lane, same, others = WINDOW[np.uint8(patch.nodes[node, SITE])], queue.count, 0, 0
    for number in range(len(slots)):
        slot, error, colour_match = slots[number], 0, 0
        if patch.stages[slot]:
            block = canvas[patch.references[slot >> 6] if slot < OWN else patch.block]
            error = patch.energy[slot, 0] * clip(block.indices[slot & 63], -1, 1)
            colour_match = 1 if (patch.stages[slot] - 1) // BANDS == colour else -1
        weighted = error * (1 + (number < NEAR))
        same, others = same + weighted * (colour_match > 0), others + weighted * (colour_match < 0)
        if number < NEAR:
            residual, first = 0, number * OF_A_SITE
            for coded in range(colour + 1):
                residual += patch.residual[slot, 2 + 2 * coded]
                residual -= patch.residual[slot, 3 + 2 * coded] * patch.offsets[coded]
            queue.inputs[first, lane] = _in_units(error, per_half_step)
            queue.inputs[first + 1, lane] = _in_units(abs(error), per_half_step)
            queue.inputs[first + 2, lane] = _in_units(residual, per_level)
            queue.inputs[first + 3, lane] = 256 * colour_match
    queue.inputs[SAME_COLOUR, lane] = _in_units(same, per_half_step >> 1)
    queue.inputs[OTHER_COLOURS, lane] = _in_units(others, per_half_step >> 1)


@inner
def _synthesise_partial(job: Job, work: Work, patch: Patch) -> None:
    """Set `work.partial` to the partial reconstruction less the prediction, in levels."""
    for node in range(patch.count):
        known = patch.signal[node, 0] << LEVEL_BITS if node < patch.first else 0
        work.partial[node, 0] = clip(known >> (job.depth + job.fraction), -32767, 32767)
    if patch.first:
        synthesise(patch, job.levels, work.partial, work.wide_sums)


@inner
def _partial_residual(block: Guided, work: Work, patch: Patch, node: int) -> int:
    guide = block.guides[np.uint8(patch.nodes[node, SITE]), BASE]
    return patch.prediction[node] + work.partial[node, 0] - guide


@inner
def _describe_partial(
    block: Guided,
    job: Job,
    work: Work,
    patch: Patch,
    colour: int,
    node: int,
    per_level: int,
    queue: Record,
) -> None:
    """Describe the partial reconstruction at the node, and its differences to the parents."""
    row, lane, residual = queue.inputs, queue.count, _partial_residual(block, work, patch, node)
    for tap in range(TAPS):
        rise = _partial_residual(block, work, patch, patch.nodes[node, PARENTS + tap]) - residual
        used = patch.nodes[node, PREDICT + tap] != 0
        row[FIRST_PARENT + tap, lane] = _in_units(rise * used, per_level)
    light = patch.prediction[node] + work.partial[node, 0] + MIDDLE - job.black
    row[PARTIAL, lane] = _in_units(work.partial[node, 0], per_level)
    row[EXCESS, lane] = _in_units(residual - patch.offsets[colour], per_level)
    row[LIGHT, lane] = _in_units(light, per_level >> 1)
    row[LOG_LIGHT, lane] = (log2(max(light, 0) + 1) - 2304) >> 1


@inner
def _describe_place(block: Guided, job: Job, patch: Patch, node: int, queue: Record) -> None:
    """Describe where the node's sample lies: on its site, in its block, and in the picture."""
    row, lane, site = queue.inputs, queue.count, np.uint8(patch.nodes[node, SITE])
    row[RADIAL, lane], row[TANGENTIAL, lane] = (
        8 * block.subpixel[site, 0],
        8 * block.subpixel[site, 1],
    )
    row[ROW, lane], row[COLUMN, lane] = patch.place[0], patch.place[1]
    row[ROW_IN_BLOCK, lane] = 64 * (site >> 3) - 224
    row[COLUMN_IN_BLOCK, lane] = 64 * (site & 7) - 224
    row[RADIUS, lane] = 4 * (job.radius - 96)


@inner
def _enqueue(
    canvas: Blocks,
    block: Guided,
    network: Network,
    job: Job,
    work: Work,
    patch: Patch,
    colour: int,
    node: int,
    expected: int,
    queue: Record,
) -> None:
    """Put a node's inputs into the next lane."""
    gates, gated, log_scale = outputs(network, work, patch, node, expected)
    log_scale = clip(log_scale, CLASS_0, CLASS_0 + 64 * SCALES - 1)
    lane, log_unit, row = queue.count, _log_unit(log_scale), queue.inputs
    in_levels = log_unit + log2(patch.steps[node]) + 256 * (6 - job.depth - job.fraction)
    per_level = exp2(23 * 256 - clip(in_levels, 0, LEVEL_BITS * 256))
    _describe_window(canvas, patch, colour, node, exp2(30 * 256 - log_unit), per_level, queue)
    guides = guide_coefficients(patch, node)
    for guide in range(GUIDES):
        first, value = FIRST_GUIDE + guide * OF_A_GUIDE, np.int64(guides[guide])
        row[first, lane] = _in_units(value, per_level)
        row[first + 1, lane] = _in_units(value * gates[guide] >> 10, per_level)
        row[first + 2, lane] = _in_units(value * block.blend[colour, guide] >> 10, per_level)
    row[MEAN, lane] = _in_units(gated >> 10, per_level)
    row[FIT, lane] = _in_units(work.fitted[node] - (gated >> 10), per_level)
    row[COARSENESS, lane], row[LOG_SCALE_OFFSET, lane] = (
        (1280 - log_scale) >> 1,
        log_scale - expected,
    )
    row[OWN_BAND, lane], row[COLOUR, lane] = 128 * (patch.nodes[node, BAND] - 2), 256 * (colour - 1)
    row[BRIGHTNESS, lane] = (log2(work.raw[node, magnitudes.PREDICTION] + 1) - 2816) >> 1
    row[DEGREE, lane] = (log2(work.raw[node, magnitudes.NODE_DEGREE]) - 1536) >> 1
    row[LOSSLESS, lane] = 256 * (job.fraction == 0)
    row[NARROWNESS, lane] = min(log_scale + 768 - log_unit, 0)
    _describe_partial(block, job, work, patch, colour, node, per_level, queue)
    _describe_place(block, job, patch, node, queue)
    queue.nodes[lane], queue.gated[lane], queue.log_scales[lane] = node, gated, log_scale


@inner
def correct_nodes(
    canvas: Blocks,
    block: Guided,
    network: Network,
    job: Job,
    work: Work,
    patches: Patches,
    number: int,
    colour: int,
    expected: int,
    correction: Correction,
) -> None:
    """Queue the nodes that `model_nodes` has just modelled. `finish_stage` corrects the last."""
    queue, patch = correction.queues[0], patches[number]
    _synthesise_partial(job, work, patch)
    for node in range(patch.first, patch.last):
        _enqueue(canvas, block, network, job, work, patch, colour, node, expected, queue)
        queue.patches[queue.count] = number
        queue.count += 1
        if queue.count == LANES:
            _flush_queue(correction, job, patches)


@inner
def finish_stage(correction: Correction, job: Job, patches: Patches) -> None:
    """Correct the nodes that still wait."""
    queue = correction.queues[0]
    if queue.count:
        _flush_queue(correction, job, patches)
    queue.done = 0


@inner
def _flush_queue(correction: Correction, job: Job, patches: Patches) -> None:
    """Run the program, and set the means and the scales of the queue's nodes anew."""
    corrector, queue = correction.corrector, correction.queues[0]
    for number in range(INPUTS):
        put_input(corrector.machine, number, load(queue.inputs, number * LANES, LANES))
    shifts, changes = correct(corrector)
    for lane in range(queue.count):
        patch, node = patches[queue.patches[lane]], queue.nodes[lane]
        log_scale, step = queue.log_scales[lane], patch.steps[node]
        unit = exp2(_log_unit(log_scale))
        shift = clip((shifts[lane] * unit + 128) >> 8, -(1 << 24), 1 << 24)
        mean = queue.gated[lane] << (job.depth + job.fraction)
        mean += clip(shift * step, -(1 << 32), 1 << 32) << 16
        patch.means[node] = (mean + (1 << 23)) >> 24
        patch.scales[node] = scale_class(log_scale + changes[lane])
        row = correction.captured[queue.done + lane] = capture_inputs(corrector, lane)
        if row >= 0:
            record = corrector.captured[row]
            record[MISS] = ((patch.signal[node, 0] - patch.means[node]) << 8) // step + shift
            record[UNIT], record[LOG_SCALE], record[CODED_SCALE] = (
                unit,
                log_scale,
                patch.scales[node],
            )
    queue.done += queue.count
    queue.count = 0
