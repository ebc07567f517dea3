"""Every call of this range coder works both ways: it writes its argument, or reads and returns it.

A distribution over 32 symbols is an int16 row: symbol s owns `row[s] + s` up to `row[s+1] + s + 1`
out of 2¹⁵, so none is ever impossible. The row's last entry counts its uses, if it adapts.
Raw bits bypass the coder: they fill the chunk from its last byte backwards, lowest bit first.
"""

from typing import TypeAlias

import numpy as np

from lfgnn.codec.core.lanes import Record
from lfgnn.support.jit import inner
from lfgnn.support.simd import (
    bit_length,
    convert,
    load,
    mask_bits,
    ramp,
    reinterpret,
    select,
    store,
)

SYMBOLS = 32
TOTAL = (1 << 15) - SYMBOLS
_BITS = 56
_MOST_BYTES_A_SITE = 12

CODER = np.dtype(
    [(name, "i8") for name in ("low", "span", "position", "middle", "bit", "writing")], align=True
)
"""`low` is the interval's start when writing, and the code's distance from it when reading. The
coder's bytes lie before `data[middle]`, and raw bits from there on; `bit` counts those."""
Coder: TypeAlias = Record
"""It is one CODER record."""
Bytes: TypeAlias = np.ndarray
"""It holds a `Channel`'s `data`: uint8."""
Distribution: TypeAlias = np.ndarray
"""It is one row as described above: int16 `[34]`."""
Distributions: TypeAlias = np.ndarray
"""These are several such rows: int16 `[count, 34]`."""


class Channel:
    """It is a chunk, which one or more pictures write or read."""

    def __init__(self, chunk: bytes | None = None, sites: int = 0) -> None:
        """Read `chunk`, or with none, write pictures of `sites` sites in all."""
        if chunk is None:
            middle = _MOST_BYTES_A_SITE * sites + 16
            self.data = np.zeros(2 * middle, np.uint8)
            self.coder = np.array([(0, 1 << _BITS, 0, middle, 0, True)], CODER)
        else:
            start = int.from_bytes(chunk[:7].ljust(7, b"\0"))
            self.data = np.frombuffer(bytearray(chunk + chunk[::-1] + bytes(8)), np.uint8)
            self.coder = np.array([(start, 1 << _BITS, 7, len(chunk), 0, False)], CODER)

    def written(self) -> bytes:
        """Return bytes that lie in the interval whatever follows them, then raw bytes backwards."""
        low, span, position, middle, bit, _ = self.coder[0].item()
        spare = (span.bit_length() - 2) // 8 * 8 if span < 1 << _BITS or position else _BITS
        value = (int.from_bytes(self.data[:position].tobytes()) << (_BITS - spare)) - (
            -low >> spare
        )
        raw = self.data[middle : middle + (bit + 7) // 8]
        return value.to_bytes(position + (_BITS - spare) // 8) + raw[::-1].tobytes()


@inner
def _narrow(coder: Coder, data: Bytes, start: int, span: int) -> None:
    coder.low += start if coder.writing else -start
    coder.span = span
    if span < 1 << 24:
        _shift(coder, data)


@inner
def _shift(coder: Coder, data: Bytes) -> None:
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
            coder.low = coder.low << 8 | (data[position] if position < coder.middle else 0)
    coder.span <<= 32
    coder.position += 4


@inner
def code_bits(coder: Coder, data: Bytes, count: int, value: int) -> int:
    """Code up to 56 raw bits."""
    place, shift = min(coder.middle + (coder.bit >> 3), len(data) - 8), coder.bit & 7
    word, mask = reinterpret(load(data, place, 8), np.int64), (1 << count) - 1
    coder.bit += count
    if coder.writing:
        word |= (value & mask) << shift
        store(data, place, reinterpret(word, np.uint8))
    return (word[0] >> shift) & mask


@inner
def code_symbol(coder: Coder, data: Bytes, cdf: Distribution, symbol: int) -> int:
    unit = coder.span >> 15
    if not coder.writing:
        starts = load(cdf, 0, SYMBOLS) + convert(ramp(SYMBOLS), np.int16)
        symbol = bit_length(mask_bits(starts <= min(coder.low // unit, 32767)) | 1) - 1
    start = np.int64(cdf[np.uint8(symbol)])
    _narrow(coder, data, unit * (start + symbol), unit * (cdf[np.uint8(symbol + 1)] - start + 1))
    return symbol


@inner
def adapt(cdf: Distribution, symbol: int) -> None:
    """Move a distribution towards `symbol`, in smaller steps as it ages."""
    uses = cdf[SYMBOLS + 1]
    cdf[SYMBOLS + 1] = min(uses + 1, 255)
    bounds = load(cdf, 1, SYMBOLS)
    target = select(convert(ramp(SYMBOLS), np.int16) >= symbol, TOTAL, bounds * 0)
    store(cdf, 1, bounds + ((target - bounds) >> (4 + (bit_length(uses) >> 1))))
