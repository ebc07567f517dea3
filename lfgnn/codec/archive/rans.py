"""Range ANS codes the bins of predicted distributions, `LANES` samples at once.

Each lane has a state in `[2³¹, 2⁶³)`, and all share one list of 32-bit words. A lane with no
sample codes a certain event, which leaves its state as it is.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from lfgnn.codec.archive.header import Quantiser
from lfgnn.codec.archive.quantiser import Bins, find_bins
from lfgnn.codec.core.distribution import PRECISION, QUANTILES, RESERVE, SEGMENTS, Distributions
from lfgnn.codec.core.lanes import LANES, Lanes, Mask, widen
from lfgnn.codec.core.logarithms import log2
from lfgnn.support.jit import bare_kernel, inlined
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

Parameters: TypeAlias = tuple[Lanes, Lanes, Lanes]
"""A sample's distribution has a mean in 256ths of a rank, a scale class and a shape."""
EMPTY = 1 << 31
"""A state with this value holds nothing."""
_TOTAL = 1 << PRECISION
_QUANTILE_SHIFT = PRECISION - QUANTILES.bit_length() + 1


class RansBuffer(NamedTuple):
    """It holds what is being read or written. One buffer may go on through several passes."""

    decoding: bool
    states: np.ndarray
    """It is int64 `[LANES]`."""
    words: np.ndarray
    """These int32 are the words to read and a spare, or pending starts and then frequencies."""
    used: np.ndarray
    """This int64 `[1]` counts the words that have been read or buffered."""

    @classmethod
    def blank(cls, vectors: int) -> "RansBuffer":
        """Return a buffer with room for the intervals of so many vectors of samples."""
        intervals = np.empty(2 * LANES * vectors, np.int32)
        return cls(False, np.full(LANES, EMPTY, np.int64), intervals, np.zeros(1, np.int64))

    @classmethod
    def written(cls, states: np.ndarray, words: np.ndarray) -> "RansBuffer":
        """Start to read what `finish` gave. Any words, and states from `EMPTY`, are safe."""
        spare = np.append(words, np.int32(0))
        return cls(True, states.astype(np.int64), spare, np.zeros(1, np.int64))

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Code all pending intervals, and return states and words. The buffer is blank again."""
        states, intervals = self.states.copy(), self.words[: self.used[0]]
        self.used[0] = 0
        return states, intervals[_write_words(states, intervals) :].astype("<i4")

    @property
    def room(self) -> int:
        """This many more vectors can be buffered."""
        return int(len(self.words) - self.used[0]) // (2 * LANES)

    @property
    def used_up(self) -> bool:
        """Say whether reading has ended just where writing began."""
        return bool(self.used[0] == len(self.words) - 1 and np.all(self.states == EMPTY))

    def bits_since(self, start: int) -> float:
        """Estimate the cost of what has been buffered since `used` was `start`."""
        return _pending_bits(self.words[start : self.used[0]])


class Coder(NamedTuple):
    """It is the entropy coder's state while that passes over one tile."""

    buffer: RansBuffer
    lossy: bool
    levels: int
    """It says how many ranks there are."""
    quantiser: Quantiser
    tables: Distributions


@inlined
def _inverse_mantissa(scale: Lanes) -> Lanes:
    """Approximate `1024 / 2**((f + ½) / 16)`, for the sixteenths f of an octave in a class."""
    sixteenths = scale & 15
    return 1002 - 42 * sixteenths + (43 * sixteenths * sixteenths >> 6)


@inlined
def _below(coder: Coder, rank: Lanes, parameters: Parameters) -> Lanes:
    """Return the probability of the ranks below `rank`. The two end ranks take the tails."""
    mean, scale, shape = parameters
    octave = scale >> 4
    reach = 32 << octave
    distance = min(max((rank << 8) - 128 - mean, 0 - reach), reach)
    distance = distance << max(15 - octave, 0) >> max(octave - 15, 0)
    place = min(
        max((distance * _inverse_mantissa(scale) >> 9) + (SEGMENTS << 11), 0), SEGMENTS << 12
    )
    entry = gather(coder.tables.segments, shape * (SEGMENTS + 1) + (place >> 12))
    share = convert(entry, np.int32) + (
        convert(convert(entry, np.uint64) >> 32, np.int32) * (place & 4095) >> 8
    )
    share += rank * (np.uint32(RESERVE) // np.uint32(coder.levels))
    return select(rank == 0, 0, select(rank == coder.levels, _TOTAL, share))


@inlined
def _interval(coder: Coder, rank: Lanes, parameters: Parameters, bins: Bins) -> tuple[Lanes, ...]:
    """Return the bin of `rank`, as `find_bins` does, and its interval of probability."""
    low, high, value, index = rank, rank + 1, rank, rank
    if coder.lossy:
        low, high, value, index = find_bins(rank, bins, coder.levels)
    return low, high, value, index, _below(coder, low, parameters), _below(coder, high, parameters)


@inlined
def _guess(coder: Coder, slot: Lanes, parameters: Parameters) -> Lanes:
    """Guess the rank whose interval holds `slot`. Floats only make the search shorter."""
    mean, scale, shape = parameters
    quantile = gather(coder.tables.quantiles, shape * QUANTILES + (slot >> _QUANTILE_SHIFT))
    fraction = (slot >> (_QUANTILE_SHIFT - 12)) & 4095
    place = (quantile >> 16 << 12) + (quantile & 0xFFFF) * fraction
    size = convert(1 << (scale >> 4), np.float32) / convert(_inverse_mantissa(scale), np.float32)
    distance = convert(convert(place, np.float32) * size * (1 / 8192), np.int32)
    return min(max((mean + distance + 128) >> 8, 0), coder.levels - 1)


@inlined
def write_ranks(
    coder: Coder, parameters: Parameters, bins: Bins, active: Mask, rank: Lanes
) -> tuple[Lanes, ...]:
    """Buffer each rank's interval, and return its bin as `find_bins` does."""
    low, high, value, index, start, stop = _interval(coder, rank, parameters, bins)
    _, _, intervals, used = coder.buffer
    store(intervals, used[0], select(active, start, 0))
    store(intervals, used[0] + LANES, select(active, stop - start, _TOTAL))
    used[0] += 2 * LANES
    return low, high, value, index


@inlined
def read_ranks(
    coder: Coder, parameters: Parameters, bins: Bins, active: Mask
) -> tuple[Lanes, Lanes]:
    """Decode a bin in each lane, and return its value and index."""
    state = load(coder.buffer.states, 0, LANES)
    slot = convert(state, np.int32) & (_TOTAL - 1)
    rank = _guess(coder, slot, parameters)
    first, last, stride = splat(np.int32(0), LANES), splat(np.int32(coder.levels - 1), LANES), 0
    while True:  # Where the guess misses, stride away from it, and then bisect.
        low, high, value, index, start, stop = _interval(coder, rank, parameters, bins)
        under, over = slot < start, slot >= stop
        if mask_bits((under | over) & active) == 0:
            break
        first, last = select(over, high, first), select(under, low - 1, last)
        middle = (first + last) >> 1
        rank = select(under, max(last - stride, middle), rank)
        rank = select(over, min(first + stride, middle), rank)
        stride = min(2 * stride + 1, coder.levels)
    popped = widen(stop - start) * (convert(state, np.uint64) >> PRECISION)
    _refill(coder.buffer, select(active, convert(popped + widen(slot - start), np.int64), state))
    return value, index


@inlined
def _refill(buffer: RansBuffer, state: Lanes) -> None:
    """Keep the states. Those that have run low take the next words, in the order of the lanes."""
    _, states, words, used = buffer
    store(states, 0, state)
    low_lanes, at = mask_bits(state < EMPTY), used[0]
    while low_lanes:
        lane, word = np.uint64(lowest_bit(low_lanes)), words[np.uint64(min(at, len(words) - 1))]
        states[lane] = states[lane] << 32 | (word & 0xFFFFFFFF)
        at += 1
        low_lanes &= low_lanes - 1
    used[0] = at


@bare_kernel
def _pending_bits(intervals: np.ndarray) -> float:
    sums = splat(np.int64(0), LANES)
    for at in range(LANES, len(intervals), 2 * LANES):
        sums += convert(256 * PRECISION - log2(load(intervals, at, LANES)), np.int64)
    return total(sums) / 256


@bare_kernel
def _write_words(states: np.ndarray, intervals: np.ndarray) -> int:
    """Code the intervals, last first, into the end of `intervals`. Return where the words start."""
    at = len(intervals)
    for group in range(len(intervals) - 2 * LANES, -1, -2 * LANES):
        for lane in range(LANES - 1, -1, -1):
            start = intervals[np.uint64(group + lane)]
            frequency = intervals[np.uint64(group + LANES + lane)]
            state = states[lane]
            full = (frequency - 1 - (state >> (63 - PRECISION))) >> 63
            intervals[np.uint64(at - 1)] = state
            at += full
            state >>= full & 32
            quotient = np.int64(np.uint64(state) // np.uint64(frequency))
            states[lane] = state + quotient * (_TOTAL - frequency) + start
    return at
