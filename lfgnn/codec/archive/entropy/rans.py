"""Range ANS over the cells of predicted distributions, `LANES` samples at once.

Each lane has a state in `[2³¹, 2⁶³)`, and all share one list of 32-bit words. A lane with no
sample codes a certain event, which leaves its state as it is.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.archive.entropy.cells import cell_sizes, find_cells
from lfgnn.codec.archive.entropy.distribution import (
    CELLS,
    PRECISION,
    QUANTILES,
    RESERVE,
    Distributions,
)
from lfgnn.codec.archive.header import Quantiser
from lfgnn.codec.archive.predictor.sample_network import LANES
from lfgnn.support.jit import inner, kernel
from lfgnn.support.simd import convert, gather, load, lowest_bit, mask_bits, select, splat, store

EMPTY = 1 << 31
"""A state that holds nothing."""
_TOTAL = 1 << PRECISION
_QUANTILE_SHIFT = PRECISION - QUANTILES.bit_length() + 1


class Coder(NamedTuple):
    """The entropy coder while it passes over one tile."""

    decoding: bool
    lossy: bool
    levels: int
    """How many ranks there are."""
    quantiser: Quantiser
    tables: Distributions
    states: np.ndarray
    """int64 `[LANES]`."""
    words: np.ndarray
    """int32. Decoding: the words to read, and a spare. Else notes: starts, then frequencies."""
    used: np.ndarray
    """int64 `[1]`: the words read or noted so far."""


@inner
def _inverse_mantissa(scale: Any) -> Any:
    """About `1024 / 2**((f + ½) / 16)`, for the sixteenths of an octave f in a scale class."""
    sixteenths = scale & 15
    return 1002 - 42 * sixteenths + (43 * sixteenths * sixteenths >> 6)


@inner
def _below(coder: Any, rank: Any, mean: Any, scale: Any, shape: Any) -> Any:
    """The probability of the ranks below `rank`. The two end ranks take the tails."""
    octave = scale >> 4
    reach = 32 << octave
    distance = min(max((rank << 8) - 128 - mean, 0 - reach), reach)
    distance = distance << max(15 - octave, 0) >> max(octave - 15, 0)
    place = min(max((distance * _inverse_mantissa(scale) >> 9) + (CELLS << 11), 0), CELLS << 12)
    cell = gather(coder.tables.cells, shape * (CELLS + 1) + (place >> 12))
    share = convert(cell, np.int32) + (convert(cell >> 32, np.int32) * (place & 4095) >> 8)
    share += rank * (np.uint32(RESERVE) // np.uint32(coder.levels))
    return select(rank == 0, 0, select(rank == coder.levels, _TOTAL, share))


@inner
def _interval(coder: Any, rank: Any, cells: Any, mean: Any, scale: Any, shape: Any) -> Any:
    """The cell of `rank`, as `find_cells` gives it, and where its probability starts and stops."""
    low, high, value, number = rank, rank + 1, rank, rank
    if coder.lossy:
        low, high, value, number = find_cells(rank, mean, cells[0], cells[1], coder.levels)
    start, stop = _below(coder, low, mean, scale, shape), _below(coder, high, mean, scale, shape)
    return low, high, (value, number), start, stop


@inner
def _guess(coder: Any, slot: Any, mean: Any, scale: Any, shape: Any) -> Any:
    """Most often the rank whose interval holds `slot`. Floats only make the search shorter."""
    quantile = gather(coder.tables.quantiles, shape * QUANTILES + (slot >> _QUANTILE_SHIFT))
    fraction = (slot >> (_QUANTILE_SHIFT - 12)) & 4095
    place = (quantile >> 16 << 12) + (quantile & 0xFFFF) * fraction
    size = convert(1 << (scale >> 4), np.float32) / convert(_inverse_mantissa(scale), np.float32)
    distance = convert(convert(place, np.float32) * size * (1 / 8192), np.int32)
    return min(max((mean + distance + 128) >> 8, 0), coder.levels - 1)


@inner
def note_ranks(
    coder: Any, base: Any, mean: Any, scale: Any, shape: Any, active: Any, rank: Any
) -> Any:
    """Note each rank's interval for `write_words`, and give its cell as `_interval` does."""
    cells = cell_sizes(coder.quantiser, base, scale) if coder.lossy else (base, base)
    low, high, found, start, stop = _interval(coder, rank, cells, mean, scale, shape)
    store(coder.words, coder.used[0], select(active, start, 0))
    store(coder.words, coder.used[0] + LANES, select(active, stop - start, _TOTAL))
    coder.used[0] += 2 * LANES
    return low, high, found


@inner
def read_ranks(coder: Any, base: Any, mean: Any, scale: Any, shape: Any, active: Any) -> Any:
    """Decode a cell in each lane, and give its value and number."""
    cells = cell_sizes(coder.quantiser, base, scale) if coder.lossy else (base, base)
    state = load(coder.states, 0, LANES)
    slot = convert(state, np.int32) & (_TOTAL - 1)
    rank = _guess(coder, slot, mean, scale, shape)
    first, last, stride = splat(np.int32(0), LANES), splat(np.int32(coder.levels - 1), LANES), 0
    while True:  # Where the guess misses, stride away from it, and then bisect.
        low, high, found, start, stop = _interval(coder, rank, cells, mean, scale, shape)
        under, over = slot < start, slot >= stop
        if mask_bits((under | over) & active) == 0:
            break
        first, last = select(over, high, first), select(under, low - 1, last)
        middle = (first + last) >> 1
        rank = select(under, max(last - stride, middle), rank)
        rank = select(over, min(first + stride, middle), rank)
        stride = min(2 * stride + 1, coder.levels)
    popped = convert(stop - start, np.int64) * (state >> PRECISION)
    _refill(coder, select(active, popped + convert(slot - start, np.int64), state))
    return found


@inner
def _refill(coder: Any, state: Any) -> None:
    """Keep the states. Those that have run low take the next words, in the order of the lanes."""
    store(coder.states, 0, state)
    hungry = mask_bits(state < EMPTY)
    while hungry:
        lane, word = lowest_bit(hungry), coder.words[min(coder.used[0], len(coder.words) - 1)]
        coder.states[lane] = coder.states[lane] << 32 | (word & 0xFFFFFFFF)
        coder.used[0] += 1
        hungry &= hungry - 1


@kernel
def write_words(states: Any, notes: Any) -> int:
    """Code the noted intervals, last first. The words replace the end of `notes`: from where?"""
    at = len(notes)
    for group in range(len(notes) - 2 * LANES, -1, -2 * LANES):
        for lane in range(LANES - 1, -1, -1):
            start, frequency = (
                notes[np.uint64(group + lane)],
                notes[np.uint64(group + LANES + lane)],
            )
            state = states[lane]
            full = (frequency - 1 - (state >> (63 - PRECISION))) >> 63
            notes[np.uint64(at - 1)] = state
            at += full
            state >>= full & 32
            quotient = np.int64(np.uint64(state) // np.uint64(frequency))
            states[lane] = state + quotient * (_TOTAL - frequency) + start
    return at
