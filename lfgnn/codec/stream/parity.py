"""A parity stripe that mends one damaged spot of a block whose checksum is known."""

import zlib

import numpy as np

_STEPS = 8
"""The search for the spot moves by this fraction of a stripe."""
MAX_STRIPES = 64


def stripe_size(block_size: int, stream_size: int) -> int:
    """Enough for a spot of 128 bytes; in larger streams, for a disk sector of 512 or 4096."""
    spot = 4096 if stream_size >= 4 << 20 else 512 if stream_size >= 128 << 10 else 128
    wanted = -(-spot // (_STEPS - 1)) * _STEPS
    return min(block_size, max(wanted, -(-block_size // MAX_STRIPES)))


def parity(block: bytes, size: int) -> bytes:
    """The exclusive or of the block's stripes of `size` bytes, the last one padded with zeros."""
    stripes = np.frombuffer(block + bytes(-len(block) % size), np.uint8).reshape(-1, size)
    return bytes(np.bitwise_xor.reduce(stripes))


def mend(block: bytes, stripe: bytes, checksum: int) -> bytes | None:
    """The block with that CRC-32 which differs from `block` in one spot, if there is one."""
    size = len(stripe)
    errors = np.frombuffer(parity(block, size), np.uint8) ^ np.frombuffer(stripe, np.uint8)
    for start in range(0, len(block), max(size // _STEPS, 1)):
        trial = np.frombuffer(block, np.uint8).copy()
        window = trial[start : start + size]
        window ^= np.roll(errors, -start)[: len(window)]
        if zlib.crc32(trial.data) == checksum:
            return trial.tobytes()
    return None
