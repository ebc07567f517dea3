"""Range ANS over the cells of predicted distributions.

Samples take turns on `STATES` states in `[2³¹, 2⁶³)`, which share one list of 32-bit words, so that
the processor can work on several samples at once.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.archive.cells import cell_width, find_cell
from lfgnn.codec.archive.distribution import CELLS, PRECISION, QUANTILES, RESERVE
from lfgnn.codec.simd import load
from lfgnn.jit import inner, kernel

STATES = 4
EMPTY = 1 << 31
"""A state that holds nothing."""
_TOTAL = 1 << PRECISION
_QUANTILE_SHIFT = PRECISION - QUANTILES.bit_length() + 1


class Coder(NamedTuple):
    """The entropy coder's memory while it passes over one tile."""

    decoding: bool
    states: np.ndarray
    """int64 `[STATES]`."""
    words: np.ndarray
    """uint32. Decoding: the words to read, and a spare. Else each sample's start and frequency."""
    counters: np.ndarray
    """int64: the samples coded so far, and the words read."""


@inner
def _at(array: Any, index: int) -> int:
    """`array.flat[index]`, without numba's care for negative indices."""
    return load(array, index, 1)[0] + 0


@inner
def _below(rank: int, mean: int, inverse: int, table: Any, row: int, count: int, least: int) -> int:
    """The probability of the ranks below `rank`. The two end ranks take the tails."""
    place = (((rank << 8) - 128 - mean) * inverse >> 16) + (CELLS << 11)
    place = min(max(place, 0), CELLS << 12)
    before, after = _at(table, row + (place >> 12)), _at(table, row + (place >> 12) + 1)
    share = before + ((after - before) * (place & 4095) >> 12) + rank * least
    return 0 if rank == 0 else _TOTAL if rank == count else share


@inner
def _guess(tables: Any, slot: int, mean: int, scale: int, shape: int) -> int:
    """About the rank whose probability interval holds `slot`."""
    at = shape * (QUANTILES + 1) + (slot >> _QUANTILE_SHIFT)
    before, after = _at(tables.quantiles, at), _at(tables.quantiles, at + 1)
    place = before + ((after - before) * (slot & ((1 << _QUANTILE_SHIFT) - 1)) >> _QUANTILE_SHIFT)
    return (mean + (place * _at(tables.scales, scale) >> 32) + 128) >> 8


@inner
def note_front(coder: Any, tables: Any, quantiser: Any, count: int, front: Any, size: int) -> None:
    """Note the probability interval of each of the front's ranks, and quantise them in place."""
    least, at = RESERVE // count, 2 * coder.counters[0]
    for lane in range(size):
        mean, scale = front.means[lane] + 0, front.scales[lane] + 0
        inverse, row = _at(tables.inverse_scales, scale), front.shapes[lane] * (CELLS + 2)
        width, pull = cell_width(quantiser, front.bases[lane], scale)
        low, high, front.ranks[lane] = find_cell(front.ranks[lane] + 0, mean, width, pull, count)
        start = _below(low, mean, inverse, tables.cumulative, row, count, least)
        stop = _below(high, mean, inverse, tables.cumulative, row, count, least)
        coder.words[np.uint64(at + 2 * lane)] = start
        coder.words[np.uint64(at + 2 * lane + 1)] = stop - start
    coder.counters[0] += size


@inner
def read_front(coder: Any, tables: Any, quantiser: Any, count: int, front: Any, size: int) -> None:
    """Decode the front's ranks."""
    least, done, read = RESERVE // count, coder.counters[0], coder.counters[1]
    for lane in range(size):
        mean, scale, shape = front.means[lane] + 0, front.scales[lane] + 0, front.shapes[lane] + 0
        inverse, row = _at(tables.inverse_scales, scale), shape * (CELLS + 2)
        width, pull = cell_width(quantiser, front.bases[lane], scale)
        state = coder.states[(done + lane) & (STATES - 1)]
        slot = state & (_TOTAL - 1)
        rank = min(max(_guess(tables, slot, mean, scale, shape), 0), count - 1)
        first, last, stride = 0, count - 1, 0
        while True:  # Where the guess misses, stride away from it, and then bisect.
            low, high, value = find_cell(rank, mean, width, pull, count)
            start = _below(low, mean, inverse, tables.cumulative, row, count, least)
            stop = _below(high, mean, inverse, tables.cumulative, row, count, least)
            if np.uint64(slot - start) < np.uint64(stop - start):
                break
            if slot < start:
                last = low - 1
                rank = max(last - stride, (first + last) >> 1)
            else:
                first = high
                rank = min(first + stride, (first + last) >> 1)
            stride = 2 * stride + 1
        state = (stop - start) * (state >> PRECISION) + slot - start
        hungry = (state - EMPTY) >> 63
        word = _at(coder.words, min(read, len(coder.words) - 1))
        coder.states[(done + lane) & (STATES - 1)] = state << (hungry & 32) | (hungry & word)
        read -= hungry
        front.ranks[lane] = value
    coder.counters[0], coder.counters[1] = done + size, read


@kernel
def write_words(states: Any, words: Any) -> int:
    """Code the noted intervals, last first. The words replace the end of the notes: from where?"""
    at = len(words)
    for sample in range(len(words) // 2 - 1, -1, -1):
        start, frequency = _at(words, 2 * sample), _at(words, 2 * sample + 1)
        state = states[sample & (STATES - 1)]
        full = (frequency - 1 - (state >> (63 - PRECISION))) >> 63
        words[np.uint64(at - 1)] = state
        at += full
        state >>= full & 32
        quotient = np.int64(np.uint64(state) // np.uint64(frequency))
        states[sample & (STATES - 1)] = state + quotient * (_TOTAL - frequency) + start
    return at
