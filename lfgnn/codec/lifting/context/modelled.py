"""Coding of one colour of a wave under the context model, band by band across all its blocks."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.program.corrector import is_active
from lfgnn.codec.core.rangecoder import Bytes, Coder
from lfgnn.codec.lifting.context.correction import (
    CODED_INDEX,
    CODED_QUANTISER,
    Correction,
    correct_nodes,
    finish_stage,
)
from lfgnn.codec.lifting.context.density import EXACT, code_index
from lfgnn.codec.lifting.context.magnitudes import guide_coefficients, stage_of, step_in_levels
from lfgnn.codec.lifting.context.running_fit import observe, refine
from lfgnn.codec.lifting.context.scale_network import model_nodes
from lfgnn.codec.lifting.context.trellis import Search, half_steps, next_state, search_path
from lfgnn.codec.lifting.fixed import clip, exp2
from lfgnn.codec.lifting.layout import LEVEL_BITS, OWN, SCALES
from lfgnn.codec.lifting.state import (
    SITE,
    Block,
    Blocks,
    Guided,
    GuidedBlocks,
    Job,
    Patch,
    Patches,
    Work,
)
from lfgnn.support.jit import inner


class Context(NamedTuple):
    """All that the context model adds to the engine."""

    networks: np.ndarray
    """One NETWORK record."""
    guided: GuidedBlocks
    """A GUIDED record beside each block of the canvas."""
    search: Search
    correction: Correction


@inner
def code_bands(
    canvas: Blocks,
    context: Context,
    job: Job,
    work: Work,
    patches: Patches,
    coder: Coder,
    data: Bytes,
    colour: int,
    bands: tuple[int, int],
) -> None:
    """Replace the coefficients of `range(*bands)` in each patch by their decoded values."""
    network, search, length = context.networks[0], context.search, 0
    for patch in patches:
        patch.first, patch.last = patch.starts[bands[0]], patch.starts[bands[1]]
        if patch.first < patch.last:
            refine(network, context.guided[patch.block], colour)
    correction = context.correction
    corrects, captured = is_active(correction.corrector), correction.corrector.captured
    for number, patch in enumerate(patches):
        if patch.first < patch.last:
            block = context.guided[patch.block]
            expected = model_nodes(canvas, block, network, job, work, patch, colour)
            if corrects:
                correct_nodes(
                    canvas, block, network, job, work, patches, number, colour, expected, correction
                )
    if corrects:
        finish_stage(correction, job, patches)
    if coder.writing:
        for patch in patches:
            length = _list_values(job, patch, search.values, search.scales, length)
    if coder.writing and job.fraction:
        search_path(network, search, length)
    state = place = 0
    for patch in patches:
        for node in range(patch.first, patch.last):
            quantiser, scale = state & 1 if job.fraction else EXACT, patch.scales[node]
            cdf = network.cdfs[quantiser * SCALES + scale]
            index = code_index(coder, data, cdf, scale, search.values[place])
            if len(captured) and correction.captured[place] >= 0:
                record = captured[correction.captured[place]]
                record[CODED_INDEX], record[CODED_QUANTISER] = index, quantiser
            state, place = next_state(network, state, index), place + 1
            halves = half_steps(index, quantiser)
            patch.signal[node, 0] = patch.means[node] + ((halves * patch.steps[node]) >> 1)
            site = np.uint8(patch.nodes[node, SITE])
            canvas[patch.block].indices[site] = index
            patch.energy[OWN + site, 0] = min(abs(halves), 32767)
        _update_contexts(canvas[patch.block], context.guided[patch.block], job, patch, colour)


@inner
def _list_values(
    job: Job, patch: Patch, values: np.ndarray, scales: np.ndarray, length: int
) -> int:
    for node in range(patch.first, patch.last):
        error = patch.signal[node, 0] - patch.means[node]
        values[length] = (error << 7) // patch.steps[node] if job.fraction else error
        scales[length] = patch.scales[node]
        length += 1
    return length


@inner
def _update_contexts(block: Block, guided: Guided, job: Job, patch: Patch, colour: int) -> None:
    """Make decoded coefficients context for what follows."""
    step = step_in_levels(job)
    for node in range(patch.first, patch.last):
        site = np.uint8(patch.nodes[node, SITE])
        guided.energy[site] = patch.energy[OWN + site, 0]
        guided.stages[site] = patch.stages[OWN + site] = stage_of(patch, colour, node)
        block.activity[colour] += guided.energy[site]
        value = (patch.signal[node, 0] << LEVEL_BITS) >> (job.depth + job.fraction)
        spread = clip(max(patch.scales[node], 11) * 64 - 1024 + step, 0, 14 * 256)
        guides = guide_coefficients(patch, node)
        observe(guided, colour, guides, clip(value, -32767, 32767), exp2(14 * 256 - spread))
