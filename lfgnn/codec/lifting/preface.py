"""What a picture says of its blocks before their coefficients: which are flat, and their starts.

One colour of a block is *flat* if all its samples are equal. It then has no coefficients. Where no
reference block has the colour, a *start* near the samples' mean stands in for the prediction.
"""

import numpy as np

from lfgnn.codec.core.rangecoder import (
    SYMBOLS,
    TOTAL,
    Bytes,
    Coder,
    Distributions,
    adapt,
    code_bits,
    code_symbol,
)
from lfgnn.codec.lifting.fixed import clip, exp2, log2
from lfgnn.codec.lifting.layout import LEFT, LEVEL_BITS, MIDDLE, REFERENCES, SITES, TOP
from lfgnn.codec.lifting.state import Block, Blocks, Job
from lfgnn.support.jit import inner, kernel
from lfgnn.support.simd import convert, largest, load, mask_bits, select, total

_CODED, _SAME_VALUE, _NEW_VALUE = range(3)
"""A colour of a block has coefficients, is flat at the last flat value, or is flat at another."""
START_BITS = 8
_FEWEST_FLAT = 4
"""Fewer equal samples than this do not pay for a value of their own."""


def flat_distributions() -> Distributions:
    """Return the three symbols' distributions, for 0, 1 and 2 flat blocks at the left and top."""
    sixteenths = np.array([[14, 15], [7, 15], [2, 15]])
    rows = np.full((3, SYMBOLS + 2), TOTAL, np.int16)
    rows[:, 0] = rows[:, -1] = 0
    rows[:, 1:3] = TOTAL // 16 * sixteenths
    return rows


@inner
def find_nodes(block: Block) -> None:
    """Set the masks and the counts of a block's three colours."""
    for colour in range(3):
        present = load(block.colours, 0, SITES) == colour
        block.masks[colour], block.counts[colour] = (
            mask_bits(present),
            total(convert(present, np.int8)),
        )


@inner
def coded_count(block: Block, colour: int) -> int:
    """Count a block's coefficients of one colour."""
    return 0 if block.flat[colour] else block.counts[colour]


@inner
def _reference(blocks: Blocks, job: Job, number: int, which: int) -> Block:
    down, right = REFERENCES[which]
    return blocks[number + down * (job.columns + 2) + right]


@inner
def _takes_start(blocks: Blocks, job: Job, number: int, colour: int) -> bool:
    sources = 0
    for which in range(len(REFERENCES)):
        sources += _reference(blocks, job, number, which).counts[colour]
    return job.starts and sources == 0 and coded_count(blocks[number], colour) > 0


@inner
def _start_level(job: Job, code: int) -> int:
    """The codes divide the 14 octaves above black evenly."""
    return min(job.black + exp2(LEVEL_BITS * code) - 1, 2 * MIDDLE - 1) - MIDDLE


@kernel
def choose_preface(blocks: Blocks, jobs: np.ndarray) -> None:
    """Choose flat blocks and starts from the blocks' samples. `jobs` holds one JOB record."""
    job, flat_samples, last = jobs[0], 0, np.int64(0)
    for block in blocks:
        find_nodes(block)
        samples = convert(load(block.samples, 0, SITES), np.int32)
        for colour in range(3):
            present = load(block.colours, 0, SITES) == colour
            value, count = np.int64(largest(select(present, samples, 0))), block.counts[colour]
            equal = count > 0 and total(select(present, samples, 0)) == value * count
            if equal and (count >= _FEWEST_FLAT or value == last):
                block.flat[colour], block.values[colour], last = True, value, value
                flat_samples += count
    job.any_flat = flat_samples > SITES // 4 + len(blocks) // 8
    for number in range(job.columns + 3, len(blocks)):
        block = blocks[number]
        for colour in range(3):
            block.flat[colour] = block.flat[colour] != 0 and job.any_flat
            if _takes_start(blocks, job, number, colour):
                samples = convert(load(block.samples, 0, SITES), np.int32)
                mean = np.int64(total(select(load(block.colours, 0, SITES) == colour, samples, 0)))
                light = (mean << LEVEL_BITS >> job.depth) // block.counts[colour] - job.black
                code = (log2(max(light, 0) + 1) + LEVEL_BITS // 2) // LEVEL_BITS
                block.values[colour] = code = clip(code, 0, (1 << START_BITS) - 1)
                block.start[colour] = _start_level(job, code)


@kernel
def code_preface(
    blocks: Blocks, jobs: np.ndarray, coders: np.ndarray, data: Bytes, models: Distributions
) -> None:
    """Write or read the preface. `jobs` holds one JOB record, and `coders` one CODER."""
    job, coder, last = jobs[0], coders[0], 0
    job.any_flat = code_bits(coder, data, np.int64(1), np.int64(job.any_flat))
    for number in range(job.columns + 3, len(blocks)):
        block = blocks[number]
        find_nodes(block)
        for colour in range(3):
            if job.any_flat and block.counts[colour]:
                around = np.int64(_reference(blocks, job, number, np.int64(LEFT)).flat[colour])
                around += _reference(blocks, job, number, np.int64(TOP)).flat[colour]
                last = _code_flatness(coder, data, models, around, job, block, colour, last)
            if _takes_start(blocks, job, number, colour):
                code = code_bits(coder, data, np.int64(START_BITS), np.int64(block.values[colour]))
                block.start[colour] = _start_level(job, code)


@inner
def _code_flatness(
    coder: Coder,
    data: Bytes,
    models: Distributions,
    around: int,
    job: Job,
    block: Block,
    colour: int,
    last: int,
) -> int:
    """Return the last flat value, which was `last` before this block."""
    value = np.int64(block.values[colour])
    symbol = (_SAME_VALUE if value == last else _NEW_VALUE) if block.flat[colour] else _CODED
    symbol = code_symbol(coder, data, models[around], symbol)
    adapt(models[around], symbol)
    if symbol >= _NEW_VALUE:
        last = min(code_bits(coder, data, job.depth, value), job.peak)
    if symbol != _CODED:
        block.flat[colour], block.values[colour] = True, last
    return last
