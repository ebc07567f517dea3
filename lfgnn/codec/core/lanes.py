"""The engines' kernels work on these vectors and records."""

import math
from typing import Any, TypeAlias

import numpy as np

from lfgnn.support.jit import inlined
from lfgnn.support.simd import convert, dot_pairs, reinterpret, splat

LANES = 16
Lanes: TypeAlias = Any
"""It is a vector from `support.vectors`, with an int32 for each of `LANES` samples."""
Mask: TypeAlias = Any
"""It is a truth value for each lane."""
Record: TypeAlias = Any
"""It is one element of a structured array. A kernel reads its fields as attributes."""


def aligned_zeros(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Return zeros that start on a cache line."""
    count, size = math.prod(shape), np.dtype(dtype).itemsize
    spare: np.ndarray = np.zeros(count + 64 // size, dtype)
    return spare[-spare.ctypes.data % 64 // size :][:count].reshape(shape)


@inlined
def widen(number: Lanes) -> Any:
    """Convert numbers that are not negative to uint64, which is faster to work on than int64."""
    return convert(convert(number, np.uint32), np.uint64)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a view that cannot be written, so that one compiled kernel serves every caller."""
    view = array.view()
    view.flags.writeable = False
    return view


@inlined
def times_pair(pairs: Lanes, weights: int) -> Lanes:
    """Return the dot product of each lane's two int16 with the two in the int32 `weights`."""
    return dot_pairs(pairs, reinterpret(splat(weights, LANES), np.int16))
