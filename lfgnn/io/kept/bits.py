"""Samples of any width in a stream of bits, highest bit first, with each row on a new byte."""

from collections.abc import Iterator

import numpy as np

MIRRORED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little"))
"""For each byte, the one with its bits in the opposite order."""


def unpack_rows(rows: np.ndarray, bits: int, count: int) -> np.ndarray:
    """Bytes `[rows, ⌈count · bits / 8⌉]` to samples, uint16 `[rows, count]`."""
    groups = _grouped(rows, bits, -(-count // 8))
    samples = np.zeros((*groups.shape[:2], 8), np.uint16)
    for sample, byte, shift in _overlaps(bits):
        part = groups[..., byte].astype(np.uint16)
        samples[..., sample] |= part << shift if shift >= 0 else part >> -shift
    samples &= (1 << bits) - 1
    return samples.reshape(len(rows), -1)[:, :count]


def pack_rows(samples: np.ndarray, bits: int) -> np.ndarray:
    """The inverse of `unpack_rows`. The bits after a row's last sample are 0."""
    height, count = samples.shape
    groups = _grouped(samples & ((1 << bits) - 1), 8, -(-count // 8))
    rows = np.zeros((*groups.shape[:2], bits), np.uint8)
    for sample, byte, shift in _overlaps(bits):
        part = groups[..., sample]
        rows[..., byte] |= (part >> shift if shift >= 0 else part << -shift).astype(np.uint8)
    return rows.reshape(height, -1)[:, : -(-count * bits // 8)]


def _grouped(rows: np.ndarray, size: int, groups: int) -> np.ndarray:
    """`[rows, groups, size]`, filled up with zeros. Eight samples take `bits` whole bytes."""
    padded = np.pad(rows, ((0, 0), (0, groups * size - rows.shape[1])))
    return padded.reshape(len(rows), groups, size)


def _overlaps(bits: int) -> Iterator[tuple[int, int, int]]:
    """Each sample and byte of a group that share bits, and how far the sample ends after it."""
    for sample in range(8):
        start, end = sample * bits, (sample + 1) * bits
        for byte in range(start // 8, -(-end // 8)):
            yield sample, byte, end - 8 * (byte + 1)
