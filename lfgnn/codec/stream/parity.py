"""A parity stripe that mends one burst of damage in a block whose checksum is known."""

import zlib

import numpy as np

SECTOR = 4096
"""The bytes that a disk loses at a time."""
LARGE_STREAM = 1 << 20
"""From this size on, a stream survives the loss of a sector."""
MAX_STRIPES = 64
_STEPS = 8
"""The search for the burst moves by this fraction of a stripe."""


def stripe_for(burst: int) -> int:
    """Return the size of a stripe that mends a burst of this length, wherever it starts."""
    return -(-burst // (_STEPS - 1)) * _STEPS


def parity(block: bytes, size: int) -> bytes:
    """XOR the block's stripes of `size` bytes, the last one padded with zeros."""
    stripes = np.frombuffer(block + bytes(-len(block) % size), np.uint8).reshape(-1, size)
    return bytes(np.bitwise_xor.reduce(stripes))


def syndrome(block: bytes, stripe: bytes) -> np.ndarray:
    """Return the errors in `block`, folded onto one stripe: uint8 `[len(stripe)]`."""
    return np.frombuffer(parity(block, len(stripe)), np.uint8) ^ np.frombuffer(stripe, np.uint8)


def mend(block: bytes, errors: np.ndarray, checksum: int) -> bytes | None:
    """Find the block with that CRC-32 which differs from `block` by `errors` in one window.

    A CRC is linear, so a window is judged by the remainder of its errors alone. That follows
    from the remainder of the window one stripe later, which makes the search linear too.
    """
    size, step = len(errors), max(len(errors) // _STEPS, 1)
    wanted, remainders = zlib.crc32(block) ^ checksum, dict[int, int]()
    for start in reversed(range((1 - _STEPS) * step, len(block), step)):
        low, high = max(start, 0), min(max(start + size, 0), len(block))
        window = np.roll(errors, -low)[: high - low]
        if start >= 0 and start + size in remainders:
            remainder = _remainder(bytes(size), remainders.pop(start + size))
        else:
            remainder = _remainder(bytes(len(block) - high), _remainder(window.tobytes()))
        if len(window) == size:
            remainders[start] = remainder
        if remainder == wanted:
            mended = np.frombuffer(block[low:high], np.uint8) ^ window
            return block[:low] + mended.tobytes() + block[high:]
    return None


def _remainder(data: bytes, before: int = 0) -> int:
    """Return the CRC-32 without its initial and final inversions."""
    return zlib.crc32(data, before ^ 0xFFFF_FFFF) ^ 0xFFFF_FFFF
