"""The engine's main loop, which is the same for writing and for reading.

Block (row, column) belongs to wave `column + 2·row`, so its references all lie in earlier waves.
A wave is coded colour by colour. The canvas has a border of empty blocks above and at both sides.
"""

import numpy as np

from lfgnn.codec.core.rangecoder import Bytes, Coder, Distributions
from lfgnn.codec.lifting.context.guides import (
    complete_guides,
    copy_surround,
    gather_references,
    predict_guides,
    record_residual,
)
from lfgnn.codec.lifting.context.modelled import Context, code_bands
from lfgnn.codec.lifting.context.running_fit import inherit
from lfgnn.codec.lifting.fixed import clip
from lfgnn.codec.lifting.layout import LEFT, LEVEL_BITS, MIDDLE, REFERENCES, SITES, TOP
from lfgnn.codec.lifting.paper.agp import code_coefficients
from lfgnn.codec.lifting.paper.filter_cache import (
    STENCIL,
    FilterCache,
    fetch_filters,
    prefetch_filters,
)
from lfgnn.codec.lifting.paper.steering import find_references, predict
from lfgnn.codec.lifting.paper.tensor import adopt_tensor, estimate_tensor, measure_tensor
from lfgnn.codec.lifting.paper.transform import analyse, synthesise
from lfgnn.codec.lifting.preface import coded_count, find_nodes
from lfgnn.codec.lifting.state import (
    BAND,
    SITE,
    SPREAD,
    Block,
    Blocks,
    GuidedBlocks,
    Job,
    Network,
    Patch,
    Patches,
    Settings,
    Work,
)
from lfgnn.support.jit import inner, kernel
from lfgnn.support.simd import splat, store


@kernel
def code_picture(
    canvas: Blocks,
    context: Context | None,
    models: Distributions | None,
    cache: FilterCache,
    records: tuple[np.ndarray, ...],
    patches: Patches,
    data: Bytes,
) -> None:
    """Code the canvas's samples, and leave their reconstruction in their place.

    Coefficients are coded under `context`, or else by AGP with its adaptive `models`. `records` are
    one each of SETTINGS, JOB, WORK and CODER.
    """
    settings, job, work, coder = records[0][0], records[1][0], records[2][0], records[3][0]
    for wave in range(job.columns + 2 * job.rows - 2):
        first, last = max((wave - job.columns + 2) >> 1, 0), min(wave >> 1, job.rows - 1)
        active = patches[: last + 1 - first]
        for row in range(first, last + 1):
            _open_block(canvas, job, row, wave - 2 * row, active[row - first])
            if context is not None:
                copy_surround(context.guided, active[row - first])
        for colour in range(3):
            for patch in active:
                block = canvas[patch.block]
                prefetch_filters(
                    cache, block.masks[colour], patch.mode * settings.learned, block.counts[colour]
                )
                if colour == 0:
                    prefetch_filters(cache, block.masks[0], np.int64(STENCIL), block.counts[0])
            for patch in active:
                references = _prepare(
                    canvas, cache, settings, job, work, patch, colour, coder.writing
                )
                if context is not None:
                    network, guided = context.networks[0], context.guided
                    _prepare_guides(
                        canvas, guided, network, settings, job, work, patch, colour, references
                    )
                if canvas[patch.block].flat[colour]:
                    store(patch.starts, 0, splat(np.uint8(0), 8))  # No band has a node to code.
                if models is not None:
                    _code_by_agp(canvas, settings, job, work, patch, colour, coder, data, models)
            if context is not None:
                merged = context.networks[0].merged[colour]
                for end in range(merged, settings.levels + 2):
                    bands = (end - 1 if end > merged else 0, end)
                    code_bands(canvas, context, job, work, active, coder, data, colour, bands)
            for patch in active:
                if patch.count:
                    _reconstruct(canvas[patch.block], settings, job, work, patch, colour)
                    if context is not None:
                        record_residual(
                            canvas[patch.block], context.guided[patch.block], patch, colour
                        )
                    if colour == 0 and settings.predicts:
                        _learn_tensor(canvas[patch.block], cache, settings, work, patch)


@inner
def _open_block(canvas: Blocks, job: Job, row: int, column: int, patch: Patch) -> None:
    stride = job.columns + 2
    patch.block = (row + 1) * stride + column + 1
    patch.place[0] = (512 * row + 256) // job.rows - 256
    patch.place[1] = (512 * column + 256) // job.columns - 256
    for reference in range(4):
        down, right = REFERENCES[reference]
        patch.references[reference] = patch.block + down * stride + right
    block = canvas[patch.block]
    block.inside = True
    find_nodes(block)
    estimate_tensor(canvas, patch)


@inner
def _predicted(job: Job, patch: Patch, node: int) -> int:
    """Return a node's prediction in the units of coefficients."""
    level = np.int64(patch.prediction[node]) + MIDDLE
    return ((level << (job.depth + job.fraction)) + MIDDLE) >> LEVEL_BITS


@inner
def _prepare(
    canvas: Blocks,
    cache: FilterCache,
    settings: Settings,
    job: Job,
    work: Work,
    patch: Patch,
    colour: int,
    writing: bool,
) -> int:
    """Set filters, prediction, steps and a writer's coefficients. Count the references."""
    block = canvas[patch.block]
    patch.count = block.counts[colour]
    references = find_references(canvas, settings, work, patch, colour) if settings.predicts else 0
    if patch.count == 0:
        store(patch.starts, 0, splat(np.uint8(0), 8))
        return references
    fetch_filters(cache, settings, work, block.masks[colour], patch.mode * settings.learned, patch)
    if references:
        predict(settings, work, patch, colour, block.counts[0], references)
    else:
        store(patch.prediction, 0, splat(np.int32(block.start[colour]), SITES))
    for node in range(patch.count):
        factor = settings.band_steps[colour, patch.nodes[node, BAND]] * patch.nodes[node, SPREAD]
        step = job.step if settings.uniform else (job.step * factor) >> 20
        patch.steps[node] = max(step, 16) if job.fraction else 1
    if writing:
        for node in range(patch.count):
            sample = np.int64(block.samples[np.uint8(patch.nodes[node, SITE])])
            patch.signal[node, 0] = (sample << job.fraction) - _predicted(job, patch, node)
        analyse(patch, settings.levels, patch.signal, work.wide_sums)
    return references


@inner
def _prepare_guides(
    canvas: Blocks,
    guided: GuidedBlocks,
    network: Network,
    settings: Settings,
    job: Job,
    work: Work,
    patch: Patch,
    colour: int,
    references: int,
) -> None:
    block = guided[patch.block]
    inherit(canvas, guided, network, patch, colour)
    patch.offsets[colour] = gather_references(guided, work, patch, references, colour)
    complete_guides(network, job, block, patch, colour)
    predict_guides(block, work, patch, references)
    analyse(patch, settings.levels, patch.guides, work.sums)


@inner
def _code_by_agp(
    canvas: Blocks,
    settings: Settings,
    job: Job,
    work: Work,
    patch: Patch,
    colour: int,
    coder: Coder,
    data: Bytes,
    models: Distributions,
) -> None:
    """Quantise and code by AGP, as in the paper."""
    if coded_count(canvas[patch.block], colour) == 0:
        return
    if coder.writing and job.fraction:
        for node in range(patch.count):
            value, step = patch.signal[node, 0], patch.steps[node]
            index = (abs(value) + ((settings.rounding * step) >> 8)) // step
            patch.signal[node, 0] = index if value > 0 else -index
    left, top = canvas[patch.references[LEFT]], canvas[patch.references[TOP]]
    present = np.int64(coded_count(left, colour) > 0) + np.int64(coded_count(top, colour) > 0)
    expected = (left.activity[colour] + top.activity[colour]) >> (present >> 1)
    top_set = code_coefficients(coder, data, models, work, patch, expected)
    canvas[patch.block].activity[colour] = top_set
    for node in range(patch.count):
        canvas[patch.block].indices[np.uint8(patch.nodes[node, SITE])] = patch.signal[node, 0]
        patch.signal[node, 0] *= patch.steps[node]


@inner
def _reconstruct(
    block: Block, settings: Settings, job: Job, work: Work, patch: Patch, colour: int
) -> None:
    synthesise(patch, settings.levels, patch.signal, work.wide_sums)
    for node in range(patch.count):
        value = patch.signal[node, 0] + _predicted(job, patch, node) + ((1 << job.fraction) >> 1)
        site, sample = np.uint8(patch.nodes[node, SITE]), clip(value >> job.fraction, 0, job.peak)
        if block.flat[colour]:
            sample = np.int64(block.values[colour])
        block.samples[site] = sample
        block.levels[site] = ((sample << LEVEL_BITS) >> job.depth) - MIDDLE


@inner
def _learn_tensor(
    block: Block, cache: FilterCache, settings: Settings, work: Work, patch: Patch
) -> None:
    """Measure the decoded greens, for later blocks and perhaps for this block's other colours."""
    fetch_filters(cache, settings, work, block.masks[0], np.int64(STENCIL), patch)
    measure_tensor(settings, patch, block)
    if settings.own_tensor:
        adopt_tensor(patch, block.tensor[0], block.tensor[1], block.tensor[2])
