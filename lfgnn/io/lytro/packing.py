"""Lytro's packing of samples into bytes, in bands that stay in the processor's cache.

10 bits: four bytes of high bits, then one with the four pairs of low bits, first sample lowest.
12 bits: a big-endian bit stream. 8 and 16 bits: plain little-endian words.
"""

import numpy as np

GROUP = {8: 1, 10: 4, 12: 2, 16: 1}
"""For each width in bits, the samples that fill a whole number of bytes."""

_BAND = 1 << 17
_LOW_PAIRS = (np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3).astype("<u2").view("<u8")[:, 0]


def packed_size(count: int, bits: int) -> int:
    """Return the bytes that `count` samples take; `count` is a multiple of `GROUP[bits]`."""
    return count * bits // 8


def unpack(packed: np.ndarray, bits: int) -> np.ndarray:
    """Unpack bytes, uint8 `[size]`, to samples, uint16 `[count]`."""
    if bits in (8, 16):
        return packed.view(f"<u{bits // 8}").astype(np.uint16)
    samples = np.empty(len(packed) * 8 // bits, np.uint16)
    for band, groups in _bands(samples, packed, bits):
        if bits == 10:
            band[:] = _field(groups, 0, "<u4").copy().view(np.uint8)
            band <<= 2
            band |= _LOW_PAIRS.take(groups[:, 4]).view("<u2")
        else:
            band[0::2] = _field(groups, 0, ">u2") >> 4
            band[1::2] = _field(groups, 1, ">u2") & 0xFFF
    return samples


def pack(samples: np.ndarray, bits: int, packed: np.ndarray) -> None:
    """Invert `unpack`, written into `packed`."""
    samples = np.ascontiguousarray(samples, "<u2").reshape(-1)
    if bits in (8, 16):
        packed.view(f"<u{bits // 8}")[:] = samples
        return
    for band, groups in _bands(samples, packed, bits):
        if bits == 10:
            _field(groups, 0, "<u4")[:] = (band >> 2).astype(np.uint8).view("<u4")
            # One product brings the four pairs, 16 bits apart, side by side at bit 48.
            groups[:, 4] = (band & 3).view("<u8") * np.uint64(0x1_0004_0010_0040) >> np.uint64(48)
        else:
            _field(groups, 0, ">u2")[:] = band[0::2] << 4 | band[1::2] >> 8
            groups[:, 2] = band[1::2]


def _bands(
    samples: np.ndarray, packed: np.ndarray, bits: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return matching runs of samples `[count]` and of their bytes `[groups, bytes]`."""
    group = GROUP[bits]
    groups = packed.reshape(-1, packed_size(group, bits))
    return [
        (samples[start : start + _BAND], groups[start // group : (start + _BAND) // group])
        for start in range(0, len(samples), _BAND)
    ]


def _field(groups: np.ndarray, offset: int, dtype: str) -> np.ndarray:
    """Return a view of the word at `offset` in every group."""
    return groups[:, offset : offset + np.dtype(dtype).itemsize].view(dtype)[:, 0]
