"""A range coder whose every call works both ways: it writes its argument, or reads and returns it.

A distribution over 32 symbols is an int16 row: symbol s owns `row[s] + s` up to `row[s+1] + s + 1`
out of 2¹⁵, so none is ever impossible. The row's last entry counts its uses, if it adapts.
"""

import numpy as np

from lfgnn.codec.lifting.records import SYMBOLS, Record
from lfgnn.codec.simd import bit_length, convert, load, mask_bits, ramp, select, store
from lfgnn.jit import inner

TOTAL = (1 << 15) - SYMBOLS
_BITS = 56

CODER = np.dtype([("low", "i8"), ("span", "i8"), ("position", "i8"), ("writing", "?")], align=True)
"""`low` is the interval's start when writing, and the code's distance from it when reading."""


def new_writer() -> np.ndarray:
    return np.array([(0, 1 << _BITS, 0, True)], CODER)


def new_reader(data: np.ndarray) -> np.ndarray:
    """A reader of the bytes `data`, which it takes to go on with zeros for ever."""
    start = int.from_bytes(data[:7].tobytes().ljust(7, b"\0"))
    return np.array([(start, 1 << _BITS, 7, False)], CODER)


def finish(coder: np.ndarray, data: np.ndarray) -> bytes:
    """The shortest bytes that lie in a writer's interval."""
    low, span, position, _ = coder[0].item()
    spare = span.bit_length() - 1
    value = (int.from_bytes(data[:position].tobytes()) << _BITS) + (-(-low >> spare) << spare)
    return value.to_bytes(position + 7).rstrip(b"\0")


@inner
def _narrow(coder: Record, data: np.ndarray, start: int, span: int) -> None:
    coder.low += start if coder.writing else -start
    coder.span = span
    if span < 1 << 24:
        _shift(coder, data)


@inner
def _shift(coder: Record, data: np.ndarray) -> None:
    """Move four bytes out of the interval's start, or into the code."""
    if coder.writing:
        carry, position = coder.low >> 24, coder.position + 3
        while carry or position >= coder.position:
            carry += data[position] if position < coder.position else 0
            data[position] = carry & 255
            carry, position = carry >> 8, position - 1
        coder.low = (coder.low & 0xFFFFFF) << 32
    else:
        coder.low = min(coder.low, coder.span - 1)
        for position in range(coder.position, coder.position + 4):
            coder.low = coder.low << 8 | (data[position] if position < len(data) else 0)
    coder.span <<= 32
    coder.position += 4


@inner
def code_bits(coder: Record, data: np.ndarray, count: int, value: int) -> int:
    """Up to 16 raw bits."""
    unit = coder.span >> count
    if not coder.writing:
        value = min(coder.low // unit, (1 << count) - 1)
    _narrow(coder, data, unit * value, unit)
    return value


@inner
def code_many_bits(coder: Record, data: np.ndarray, count: int, value: int) -> int:
    """Up to 32 raw bits, those above the lowest 16 first."""
    high = code_bits(coder, data, count - 16, value >> 16) if count > 16 else 0
    return high << 16 | code_bits(coder, data, min(count, 16), value & 0xFFFF)


@inner
def code_symbol(coder: Record, data: np.ndarray, cdf: np.ndarray, symbol: int) -> int:
    unit = coder.span >> 15
    if not coder.writing:
        starts = load(cdf, 0, SYMBOLS) + convert(ramp(SYMBOLS), np.int16)
        symbol = bit_length(mask_bits(starts <= min(coder.low // unit, 32767)) | 1) - 1
    start = np.int64(cdf[np.uint8(symbol)])
    _narrow(coder, data, unit * (start + symbol), unit * (cdf[np.uint8(symbol + 1)] - start + 1))
    return symbol


@inner
def adapt(cdf: np.ndarray, symbol: int) -> None:
    """Move a distribution towards `symbol`, in smaller steps as it ages."""
    uses = cdf[SYMBOLS + 1]
    cdf[SYMBOLS + 1] = min(uses + 1, 255)
    bounds = load(cdf, 1, SYMBOLS)
    target = select(convert(ramp(SYMBOLS), np.int16) >= symbol, TOTAL, bounds * 0)
    store(cdf, 1, bounds + ((target - bounds) >> (4 + (bit_length(uses) >> 1))))
