"""The functions at the head of docs/format-lifting.md. All but `log` also take int64 arrays."""

import numpy as np


def clip(x, low, high=None):
    """With one limit, the range is ±limit."""
    if high is None:
        low, high = -low, low
    if isinstance(x, np.ndarray):
        return np.minimum(np.maximum(x, low), high)
    return min(max(int(x), low), high)


def rounded(x, n):
    return (x + (1 << (n - 1))) >> n


def log(x):
    e = int(x).bit_length() - 1
    f = (256 * int(x) >> e) - 256
    return 256 * e + f + (89 * f * (256 - f) >> 16)


def exp(x):
    f = x % 256
    return ((256 + f - (88 * f * (256 - f) >> 16)) << (x >> 8)) >> 8
