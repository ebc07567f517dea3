"""Levels are the values that samples take, and a network sees them on a square-root scale.

The engine codes ranks: a sample's place among the frame's levels. So data that uses every
sixteenth value costs no more than data that uses them all.
"""

import numpy as np

from lfgnn.codec.core.lanes import read_only
from lfgnn.codec.core.table_checks import Tables, checked, require
from lfgnn.support.jit import bare_kernel

ROOT_BITS = 18
"""Roots are below `2**ROOT_BITS`."""


def find_levels(samples: np.ndarray) -> np.ndarray:
    """Return the levels to code `samples` with."""
    return choose_levels(count_values(samples))


def count_values(samples: np.ndarray) -> np.ndarray:
    """Return how often each value occurs: uint32 `[65536]`."""
    counts = np.zeros(1 << 16, np.uint32)
    _count(read_only(samples.reshape(-1)), counts)
    return counts


@bare_kernel
def _count(samples: np.ndarray, counts: np.ndarray) -> None:
    for at in range(len(samples)):
        counts[np.uint16(samples[at])] += 1


def choose_levels(counts: np.ndarray) -> np.ndarray:
    """Choose the levels, ascending: those in use if that pays, else all in their range."""
    counts = counts.astype(np.int64)
    used = np.flatnonzero(counts)
    if len(used) > 1:
        gaps = np.diff(used)
        # A level that is alone in its stretch is cheap only because the list has paid for it.
        saved = (counts[used[1:-1]] - 1) @ np.log2(np.minimum(gaps[:-1], gaps[1:]))
        crowded = (counts[used[1:-1]] - 1) @ np.log2((gaps[:-1] + gaps[1:]) / 2)
        _, repeats = np.unique(gaps, return_counts=True)
        listing = -repeats @ np.log2(repeats / len(gaps))
        if len(used) == 2 or (saved + crowded) / 2 > 2 * listing + 0.02 * counts.sum():
            return used.astype(np.uint16)
    return np.arange(used[0], used[-1] + 1).astype(np.uint16)


def level_gaps(levels: np.ndarray) -> np.ndarray:
    """Return the table that stores `levels`: how many unused values lie before each."""
    return (np.diff(levels.astype(np.int64), prepend=-1) - 1).astype(np.uint16)


def read_levels(tables: Tables, bits: int, name: str = "levels") -> np.ndarray:
    """Invert `level_gaps`. Raise StreamError unless there are levels, and all fit `bits`."""
    levels = np.cumsum(checked(tables, name, (None,), 0, 65535) + 1) - 1
    require(len(levels) > 0 and levels[-1] < 1 << min(bits, 16), name)
    return levels.astype(np.uint16)


def rank_table(levels: np.ndarray) -> np.ndarray:
    """Return the rank of each value that is a level: uint16, indexed by value."""
    ranks = np.zeros(int(levels[-1]) + 1, np.uint16)
    ranks[levels] = np.arange(len(levels))
    return ranks


def to_ranks(levels: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return the rank of each of `samples`, which are all levels: uint16, C-contiguous."""
    if _is_range(levels):
        return np.subtract(samples, levels[0], dtype=np.uint16, order="C")
    return rank_table(levels).take(samples)


def to_values(levels: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Invert `to_ranks`."""
    return ranks + levels[0] if _is_range(levels) else levels.take(ranks)


def _is_range(levels: np.ndarray) -> bool:
    return int(levels[-1]) - int(levels[0]) == len(levels) - 1


def find_black(ranks: np.ndarray) -> int:
    """Return the rank at which the square root starts: a little below nearly all of `ranks`."""
    low, high = np.quantile(ranks, [0.001, 0.999])
    return int(low - (high - low) / 100) - 2


def root_shift(count: int, black: int) -> int:
    """Return the left shift after which the roots of `count` ranks fill `ROOT_BITS`."""
    return 2 * ROOT_BITS - (count - black).bit_length()


def root_table(count: int, black: int) -> np.ndarray:
    """Return `isqrt(max(rank − black, 0) << shift)` for each rank, int32.

    Shot noise has the same size at every root, and shading turns from a factor into nearly a sum.
    """
    squares = np.maximum(np.arange(count, dtype=np.int64) - black, 0) << root_shift(count, black)
    # A correctly rounded root of a number below 2³⁶ has the true root's whole part.
    return np.sqrt(squares).astype(np.int32)
