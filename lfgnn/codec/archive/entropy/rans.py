"""Range ANS over the cells of predicted distributions, `LANES` samples at once.

Each lane has a state in `[2³¹, 2⁶³)`, and all share one list of 32-bit words. A lane with no
sample codes a certain event, which leaves its state as it is.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from lfgnn.codec.archive.entropy.cells import Cells, find_cells
from lfgnn.codec.archive.header import Quantiser
from lfgnn.codec.core.distribution import (
    CELLS,
    PRECISION,
    QUANTILES,
    RESERVE,
    Distributions,
)
from lfgnn.codec.core.lanes import LANES, Lanes, Mask, inlined, log2, widen
from lfgnn.support.jit import bare_kernel
from lfgnn.support.simd import (
    convert,
    gather,
    load,
    lowest_bit,
    mask_bits,
    select,
    splat,
    store,
    total,
)

Odds: TypeAlias = tuple[Lanes, Lanes, Lanes]
"""Each sample's distribution: its mean in 256ths of a rank, its scale class and its shape."""
EMPTY = 1 << 31
"""A state that holds nothing."""
_TOTAL = 1 << PRECISION
_QUANTILE_SHIFT = PRECISION - QUANTILES.bit_length() + 1


class Tape(NamedTuple):
    """What is being read or written. One tape may go on through several passes."""

    decoding: bool
    states: np.ndarray
    """int64 `[LANES]`."""
    words: np.ndarray
    """int32. Decoding: the words to read, and a spare. Else notes: starts, then frequencies."""
    used: np.ndarray
    """int64 `[1]`: the words read or noted so far."""

    @classmethod
    def blank(cls, vectors: int) -> "Tape":
        """A tape with room to note so many vectors of samples."""
        notes = np.empty(2 * LANES * vectors, np.int32)
        return cls(False, np.full(LANES, EMPTY, np.int64), notes, np.zeros(1, np.int64))

    @classmethod
    def written(cls, states: np.ndarray, words: np.ndarray) -> "Tape":
        """A tape to read what `finish` gave. Any words are safe, and any states from `EMPTY` up."""
        spare = np.append(words, np.int32(0))
        return cls(True, states.astype(np.int64), spare, np.zeros(1, np.int64))

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Code all that was noted, and give the states and the words. The tape is blank again."""
        states, notes = self.states.copy(), self.words[: self.used[0]]
        self.used[0] = 0
        return states, notes[_write_words(states, notes) :].astype("<i4")

    @property
    def room(self) -> int:
        """How many more vectors can be noted."""
        return int(len(self.words) - self.used[0]) // (2 * LANES)

    @property
    def used_up(self) -> bool:
        """Whether reading has ended just where writing began."""
        return bool(self.used[0] == len(self.words) - 1 and np.all(self.states == EMPTY))

    def bits_since(self, start: int) -> float:
        """About the cost of what was noted since `used` was `start`."""
        return _noted_bits(self.words[start : self.used[0]])


class Coder(NamedTuple):
    """The entropy coder while it passes over one tile."""

    tape: Tape
    lossy: bool
    levels: int
    """How many ranks there are."""
    quantiser: Quantiser
    tables: Distributions


@inlined
def _inverse_mantissa(scale: Lanes) -> Lanes:
    """About `1024 / 2**((f + ½) / 16)`, for the sixteenths of an octave f in a scale class."""
    sixteenths = scale & 15
    return 1002 - 42 * sixteenths + (43 * sixteenths * sixteenths >> 6)


@inlined
def _below(coder: Coder, rank: Lanes, odds: Odds) -> Lanes:
    """The probability of the ranks below `rank`. The two end ranks take the tails."""
    mean, scale, shape = odds
    octave = scale >> 4
    reach = 32 << octave
    distance = min(max((rank << 8) - 128 - mean, 0 - reach), reach)
    distance = distance << max(15 - octave, 0) >> max(octave - 15, 0)
    place = min(max((distance * _inverse_mantissa(scale) >> 9) + (CELLS << 11), 0), CELLS << 12)
    cell = gather(coder.tables.cells, shape * (CELLS + 1) + (place >> 12))
    share = convert(cell, np.int32) + (
        convert(convert(cell, np.uint64) >> 32, np.int32) * (place & 4095) >> 8
    )
    share += rank * (np.uint32(RESERVE) // np.uint32(coder.levels))
    return select(rank == 0, 0, select(rank == coder.levels, _TOTAL, share))


@inlined
def _interval(coder: Coder, rank: Lanes, odds: Odds, cells: Cells) -> tuple[Lanes, ...]:
    """The cell of `rank`, as `find_cells` gives it, and where its probability starts and stops."""
    low, high, value, number = rank, rank + 1, rank, rank
    if coder.lossy:
        low, high, value, number = find_cells(rank, cells, coder.levels)
    return low, high, value, number, _below(coder, low, odds), _below(coder, high, odds)


@inlined
def _guess(coder: Coder, slot: Lanes, odds: Odds) -> Lanes:
    """Most often the rank whose interval holds `slot`. Floats only make the search shorter."""
    mean, scale, shape = odds
    quantile = gather(coder.tables.quantiles, shape * QUANTILES + (slot >> _QUANTILE_SHIFT))
    fraction = (slot >> (_QUANTILE_SHIFT - 12)) & 4095
    place = (quantile >> 16 << 12) + (quantile & 0xFFFF) * fraction
    size = convert(1 << (scale >> 4), np.float32) / convert(_inverse_mantissa(scale), np.float32)
    distance = convert(convert(place, np.float32) * size * (1 / 8192), np.int32)
    return min(max((mean + distance + 128) >> 8, 0), coder.levels - 1)


@inlined
def note_ranks(
    coder: Coder, odds: Odds, cells: Cells, active: Mask, rank: Lanes
) -> tuple[Lanes, ...]:
    """Note each rank's interval on the tape, and give its cell as `find_cells` does."""
    low, high, value, number, start, stop = _interval(coder, rank, odds, cells)
    _, _, notes, used = coder.tape
    store(notes, used[0], select(active, start, 0))
    store(notes, used[0] + LANES, select(active, stop - start, _TOTAL))
    used[0] += 2 * LANES
    return low, high, value, number


@inlined
def read_ranks(coder: Coder, odds: Odds, cells: Cells, active: Mask) -> tuple[Lanes, Lanes]:
    """Decode a cell in each lane, and give its value and number."""
    state = load(coder.tape.states, 0, LANES)
    slot = convert(state, np.int32) & (_TOTAL - 1)
    rank = _guess(coder, slot, odds)
    first, last, stride = splat(np.int32(0), LANES), splat(np.int32(coder.levels - 1), LANES), 0
    while True:  # Where the guess misses, stride away from it, and then bisect.
        low, high, value, number, start, stop = _interval(coder, rank, odds, cells)
        under, over = slot < start, slot >= stop
        if mask_bits((under | over) & active) == 0:
            break
        first, last = select(over, high, first), select(under, low - 1, last)
        middle = (first + last) >> 1
        rank = select(under, max(last - stride, middle), rank)
        rank = select(over, min(first + stride, middle), rank)
        stride = min(2 * stride + 1, coder.levels)
    popped = widen(stop - start) * (convert(state, np.uint64) >> PRECISION)
    _refill(coder.tape, select(active, convert(popped + widen(slot - start), np.int64), state))
    return value, number


@inlined
def _refill(tape: Tape, state: Lanes) -> None:
    """Keep the states. Those that have run low take the next words, in the order of the lanes."""
    _, states, words, used = tape
    store(states, 0, state)
    hungry, at = mask_bits(state < EMPTY), used[0]
    while hungry:
        lane, word = np.uint64(lowest_bit(hungry)), words[np.uint64(min(at, len(words) - 1))]
        states[lane] = states[lane] << 32 | (word & 0xFFFFFFFF)
        at += 1
        hungry &= hungry - 1
    used[0] = at


@bare_kernel
def _noted_bits(notes: np.ndarray) -> float:
    sums = splat(np.int64(0), LANES)
    for at in range(LANES, len(notes), 2 * LANES):
        sums += convert(256 * PRECISION - log2(load(notes, at, LANES)), np.int64)
    return total(sums) / 256


@bare_kernel
def _write_words(states: np.ndarray, notes: np.ndarray) -> int:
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
