"""Coding of one index under the distribution of its scale class.

Symbol 0 is the index 0. Symbol s covers 2ᵏ magnitudes from 1 + (s − 1)·2ᵏ, where k grows with the
scale; the last symbol escapes to an Exp-Golomb code. The sign and the lowest k bits are raw.
"""

import numpy as np

from lfgnn.codec.core.rangecoder import (
    SYMBOLS,
    TOTAL,
    Bytes,
    Coder,
    Distribution,
    code_bits,
    code_symbol,
)
from lfgnn.codec.lifting.fixed import exp2
from lfgnn.codec.lifting.layout import SCALES
from lfgnn.support.jit import inner
from lfgnn.support.simd import bit_length

EVEN, ODD, EXACT = 0, 1, 2
"""Quantisers. In half steps, index n stands for 2n, or under ODD for 2n − sign(n)."""
TAIL_KNOTS = 65
DEAD_SCALES = 24
_ESCAPE = SYMBOLS - 1


@inner
def raw_bits(scale: int) -> int:
    return np.maximum((scale - 23) >> 2, 0)


@inner
def symbol_of(magnitude: int, scale: int) -> int:
    return min(((magnitude - 1) >> raw_bits(scale)) + 1, _ESCAPE)


def distributions(tail: np.ndarray, dead_zones: np.ndarray) -> np.ndarray:
    """Return the range coder's rows for each quantiser and scale class: int16 `[3 · 80, 34]`.

    `tail[i]` is −256·log₂ P(|x| > i/4) for a unit scale. `dead_zones [2, 24]` moves the thresholds
    of EVEN and ODD radial, in 64ths of the scale.
    """
    scale = np.arange(SCALES)[:, None]
    magnitude = 1 + (np.arange(SYMBOLS - 1) << raw_bits.py_func(scale))
    quarters = np.stack([4 * magnitude - 2, np.maximum(4 * magnitude - 4, 1), 4 * magnitude - 2])
    shifts = np.pad(dead_zones, ((0, 1), (0, SCALES - DEAD_SCALES)))[..., None]
    place = ((quarters * exp2.py_func(24 * 256 - 64 * scale)) >> 14) + 4 * shifts
    knot, part = np.divmod(np.clip(place, 0, 64 * (TAIL_KNOTS - 1) - 1), 64)
    bits = (tail[knot] * (64 - part) + tail[knot + 1] * part) >> 6
    beyond = (TOTAL * exp2.py_func(np.maximum(24 * 256 - bits, 0))) >> 24
    rows = np.zeros((3 * SCALES, SYMBOLS + 2), np.int16)
    rows[:, 1:SYMBOLS] = np.maximum.accumulate(TOTAL - beyond, -1).reshape(3 * SCALES, -1)
    rows[:, SYMBOLS] = TOTAL
    return rows


def symbol_costs(rows: np.ndarray) -> np.ndarray:
    """Return 256 times each symbol's bits, raw ones included, for the encoder's search."""
    bits = 15 - np.log2(np.diff(rows[:, : SYMBOLS + 1].astype(np.int64)) + 1)
    bits[:, 1:] += 1 + raw_bits.py_func(np.arange(len(rows)) % SCALES)[:, None]
    return np.rint(256 * bits).astype(np.int32)


@inner
def code_index(coder: Coder, data: Bytes, cdf: Distribution, scale: int, index: int) -> int:
    symbol = code_symbol(coder, data, cdf, symbol_of(abs(index), scale))
    shift, rest = raw_bits(scale), max(abs(index) - 1, 0)
    high = symbol - 1
    if symbol == _ESCAPE:
        high += _code_excess(coder, data, (rest >> shift) - high)
    raw = (rest & ((1 << shift) - 1)) << 1 | (index < 0)
    raw = code_bits(coder, data, (shift + 1) * (symbol > 0), raw)
    return (1 + (high << shift) + (raw >> 1)) * (1 - 2 * (raw & 1)) * (symbol > 0)


@inner
def _code_excess(coder: Coder, data: Bytes, excess: int) -> int:
    length = code_bits(coder, data, np.int64(5), bit_length(excess + 1) - 1)
    return (1 << length) - 1 + code_bits(coder, data, length, excess + 1 - (1 << length))
