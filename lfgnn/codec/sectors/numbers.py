"""These kernels code a chunk's numbers. Every call works both ways, as the range coder's do."""

import functools
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.distribution import SEGMENTS, SEGMENTS_PER_SCALE, SHAPES, cumulative_table
from lfgnn.codec.core.lanes import Record
from lfgnn.codec.core.rangecoder import SYMBOLS, TOTAL, code_bits, code_symbol
from lfgnn.codec.sectors.stack import STEP, STEP_BITS
from lfgnn.support.jit import inlined, inner
from lfgnn.support.simd import bit_length

SCALES = 168
"""Scale class c stands for about `2**((c + ½) / 8)` units."""
ESCAPE = SYMBOLS - 1
FRACTIONS = 5
"""A lossless mean lies from 0 to 4 eighths of a rank beside the nearest one."""
ZERO_BIN = 40
"""The odd quantiser's bin around zero reaches this many units to each side."""
_EIGHTHS = (267, 292, 318, 347, 378, 412, 450, 490)
SCALE_SIZES = np.array([_EIGHTHS[c % 8] << c // 8 for c in range(SCALES)])
"""These are in 256ths of a unit."""
_LONGEST = 20
"""A count has at most this many bits."""


class Alphabets(NamedTuple):
    """It holds the distributions of an index, by kind, shape and scale class.

    A lossy kind is the quantiser, even or odd, and a lossless one the fraction.
    """

    rows: np.ndarray
    """These are int16 `[kinds, SHAPES, SCALES, SYMBOLS + 2]`, as the range coder takes them."""
    costs: np.ndarray
    """These float32 `[kinds, SHAPES, SCALES, SYMBOLS]` are in bits, for an encoder's search."""
    shifts: np.ndarray
    """For each scale, this many low bits of a folded index are written raw."""


def upper_edge(index: np.ndarray, kind: np.ndarray | int, lossless: bool) -> np.ndarray:
    """Return where the bin of `index` ends, in units from the mean."""
    if lossless:
        return STEP * index + STEP // 2 - STEP // 8 * kind
    above = np.where(index < 0, -1 - index, index)
    odd = np.where(above == 0, ZERO_BIN, 2 * STEP * above)
    return np.where(index < 0, -1, 1) * np.where(kind, odd, 2 * STEP * above + STEP)


@functools.cache
def alphabets(lossless: bool) -> Alphabets:
    """Gather Student's t into the range coder's symbols."""
    classes, kinds = np.arange(SCALES), np.arange(FRACTIONS if lossless else 2)[:, None, None]
    shifts = np.maximum(classes // 8 - STEP_BITS - (not lossless), 0)
    last = np.arange(ESCAPE) << shifts[:, None]  # The last folded index of each symbol.
    scales, table = SCALE_SIZES[:, None], cumulative_table()

    def below(index: np.ndarray) -> np.ndarray:
        steps = (upper_edge(index, kinds, lossless) * SEGMENTS_PER_SCALE << 20) // scales
        segment, part = np.divmod((steps + (SEGMENTS << 11)).clip(0, SEGMENTS << 12), 1 << 12)
        return table[:, segment] + ((table[:, segment + 1] - table[:, segment]) * part >> 12)

    within = below((last + 1) // 2) - below(-(last // 2) - 1)
    rows = np.zeros((len(kinds), SHAPES, SCALES, SYMBOLS + 2), np.int16)
    rows[..., 1:SYMBOLS] = (within * TOTAL // table[0, -1]).swapaxes(0, 1)
    rows[..., SYMBOLS] = TOTAL
    costs = 15 - np.log2(np.diff(rows[..., : SYMBOLS + 1]).astype(np.float32) + 1)
    costs[..., 1:] += shifts[:, None]
    return Alphabets(rows, costs, shifts)


@inlined
def code_index(coder: Record, data: np.ndarray, row: np.ndarray, shift: int, index: int) -> int:
    """Code a quantiser's index, with the distribution `row`.

    The indices 0, 1, −1, 2, −2, … are folded to 0, 1, 2, 3, 4, … Zero has a symbol to itself, and
    each other symbol stands for `2**shift` folded indices.
    """
    folded = 2 * abs(index) - (index > 0)
    symbol = code_symbol(coder, data, row, min((folded + (1 << shift) - 1) >> shift, ESCAPE))
    if symbol == 0:
        return 0
    first = ((symbol - 1) << shift) + 1
    if symbol == ESCAPE:
        beyond = ((folded - first) >> shift) + 1
        length = min(code_bits(coder, data, 5, bit_length(max(beyond, 1)) - 1), 26)
        first += ((1 << length) + code_bits(coder, data, length, beyond) - 1) << shift
    folded = first + code_bits(coder, data, shift, folded - first)
    return (folded + 1) >> 1 if folded & 1 else -(folded >> 1)


@inner
def code_flag(coder: Record, data: np.ndarray, context: np.ndarray, flag: bool) -> bool:
    """Code a flag whose probability follows its history.

    `context` is an int16 row for the range coder, and then how often the flag was clear and set.
    """
    clear, raised = context[SYMBOLS + 1], context[SYMBOLS + 2]
    share = TOTAL * (2 * clear + 1) // (2 * (clear + raised) + 2)
    for symbol in range(1, SYMBOLS):
        context[symbol] = share
    context[SYMBOLS] = TOTAL
    flag = code_symbol(coder, data, context, ESCAPE * flag) > 0
    halve = clear + raised >= 62
    context[SYMBOLS + 1], context[SYMBOLS + 2] = (
        (clear >> halve) + 1 - flag,
        (raised >> halve) + flag,
    )
    return flag


def new_contexts(*shape: int) -> np.ndarray:
    """Return an array of contexts for `code_flag`, with no history."""
    return np.zeros((*shape, SYMBOLS + 3), np.int16)


COUNT_CONTEXTS = 4
"""`code_count` takes this many contexts."""


@inner
def code_count(
    coder: Record, data: np.ndarray, nonzero: np.ndarray, lengths: np.ndarray, count: int
) -> int:
    """Code a small signed number: whether it is zero, its length in unary, its bits, its sign."""
    if not code_flag(coder, data, nonzero, count != 0):
        return 0
    length = 0
    while length < _LONGEST and code_flag(
        coder, data, lengths[min(length, COUNT_CONTEXTS - 1)], abs(count) >> (length + 1) > 0
    ):
        length += 1
    magnitude = (1 << length) + code_bits(coder, data, length, abs(count))
    return -magnitude if code_bits(coder, data, 1, count < 0) else magnitude
