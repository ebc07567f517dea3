"""Where prediction does not help, pure noise is stored, and exact patterns are deflated.

Noise that is far from symmetric, as a scanned detector's is, gets a Huffman code of its own.
"""

import zlib

import numpy as np

_TRIAL_ROWS, _TRIAL_STEP = 24, 7


def stored_size(ranks: int, depth: int) -> int:
    """Return the length of `store` of so many ranks."""
    return depth * -(-ranks // 8)


def store(ranks: np.ndarray, depth: int) -> bytes:
    """Return the `depth` bit planes of `ranks`."""
    return b"".join(np.packbits(ranks & (1 << bit) > 0).tobytes() for bit in range(depth))


def unstore(body: bytes, shape: tuple[int, int], depth: int) -> np.ndarray | None:
    """Invert `store`, or return None if `body` has the wrong length."""
    ranks = np.zeros(shape[0] * shape[1], np.uint16)
    if len(body) != stored_size(ranks.size, depth):
        return None
    planes = np.frombuffer(body, np.uint8).reshape(depth, stored_size(ranks.size, 1))
    for bit, plane in enumerate(planes):
        ranks |= np.unpackbits(plane, count=ranks.size) * np.uint16(1 << bit)
    return ranks.reshape(shape)


def huffman_bytes(ranks: np.ndarray, depth: int) -> float:
    """Estimate the length of `huffman` from some rows."""
    counts = np.bincount((ranks[::_TRIAL_STEP] >> max(depth - 8, 0)).reshape(-1))
    shares = counts[counts > 0] / counts.sum()
    return float(max(depth - 8, 0) - shares @ np.log2(shares)) * ranks.size / 8


def huffman(ranks: np.ndarray, depth: int) -> bytes:
    """Return the low bit planes of `ranks`, and then their top eight bits in a Huffman code."""
    low, coder = max(depth - 8, 0), zlib.compressobj(memLevel=9, strategy=zlib.Z_HUFFMAN_ONLY)
    top = (ranks >> low).astype(np.uint8).tobytes()
    return store(ranks, low) + coder.compress(top) + coder.flush()


def unhuffman(body: bytes, shape: tuple[int, int], depth: int) -> np.ndarray | None:
    """Invert `huffman`, or return None if `body` is not that of such a tile."""
    low, count = max(depth - 8, 0), shape[0] * shape[1]
    end = stored_size(count, low)
    ranks, top = unstore(body[:end], shape, low), _expand(body[end:], count)
    return None if ranks is None or top is None else ranks | top.reshape(shape) << low


def may_deflate_to(ranks: np.ndarray, size: int) -> bool:
    """Say whether a few rows suggest that `deflate` would take no more than about `size` bytes."""
    rows = _differences(ranks[len(ranks) // 2 :][: _TRIAL_ROWS + 2])[2:]
    return len(zlib.compress(_byte_planes(rows), 1)) * len(ranks) <= 1.1 * size * len(rows) + 4096


def deflate(ranks: np.ndarray) -> bytes:
    """Return the differences of `ranks` down and across, through zlib."""
    return zlib.compress(_byte_planes(_differences(ranks)))


def inflate(body: bytes, shape: tuple[int, int]) -> np.ndarray | None:
    """Invert `deflate`, or return None if `body` is not that of such a tile."""
    if (planes := _expand(body, 2 * shape[0] * shape[1])) is None:
        return None
    low, high = planes.reshape(2, *shape)
    ranks = low | high << 8
    for y, x in np.ndindex(2, 2):
        ranks[y::2, x::2] = ranks[y::2, x::2].cumsum(0, np.uint16).cumsum(1, np.uint16)
    return ranks


def _expand(body: bytes, size: int) -> np.ndarray | None:
    """Return as uint16 the bytes of a zlib stream, if that is all of `body` and gives `size`."""
    reader = zlib.decompressobj()
    try:
        data = reader.decompress(body, size + 1)
    except zlib.error:
        return None
    is_whole = len(data) == size and reader.eof and not reader.unused_data
    return np.frombuffer(data, np.uint8).astype(np.uint16) if is_whole else None


def _differences(ranks: np.ndarray) -> np.ndarray:
    """Return the differences between samples of one phase, modulo 2¹⁶."""
    differences = ranks.copy()
    differences[2:] -= ranks[:-2]
    differences[:, 2:] -= differences[:, :-2].copy()
    return differences


def _byte_planes(numbers: np.ndarray) -> bytes:
    return np.stack([numbers & 255, numbers >> 8]).astype(np.uint8).tobytes()
