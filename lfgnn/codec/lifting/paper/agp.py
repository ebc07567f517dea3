"""Amplitude and group partitioning (Said and Pearlman) of a block's quantised coefficients.

An index is a set number, raw offset bits and a raw sign. Set numbers form a tree of maxima over
groups of four. A node sends which children reach its maximum, and then the maxima of the others.
"""

import functools

import numpy as np

from lfgnn.codec.core.rangecoder import (
    SYMBOLS,
    TOTAL,
    Bytes,
    Coder,
    Distributions,
    adapt,
    code_bits,
    code_symbol,
)
from lfgnn.codec.lifting.state import Patch, Work
from lfgnn.support.jit import inner
from lfgnn.support.simd import bit_length

_FIRSTS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, *(64 << np.arange(21))])
"""The smallest magnitude of each set."""
_OFFSET_BITS = np.array([int(size).bit_length() - 1 for size in np.diff(_FIRSTS)])
_SETS = np.searchsorted(_FIRSTS, np.arange(64), "right") - 1
# Models are chosen by kind, and by the parent's maximum. Masks have a kind for 2, 3 or 4 children.
_ROOT, _LEAF, _INNER = 0, 1, 5


@functools.cache
def starting_models() -> np.ndarray:
    """Every picture starts from these distributions: int16 `[9 · 32, 34]`."""
    symbol, parent = np.arange(SYMBOLS), np.arange(SYMBOLS)[:, None]
    hits = np.bitwise_count(symbol + 1).astype(np.int64)
    rarity = np.minimum(parent + 2, 6) ** (5 - hits)
    masks = [rarity * (symbol + 1 < 1 << children) for children in (2, 3, 4)]
    weights = np.concatenate(
        [
            4096 >> np.minimum(abs(symbol - parent), 13),
            np.diff(_FIRSTS) * (1 + (symbol > 0)) * (symbol < parent),
            *masks,
            (1 << symbol) * (symbol < parent),
            *masks,
        ]
    )
    sums = np.cumsum(weights, 1)
    return np.pad(TOTAL * sums // np.maximum(sums[:, -1:], 1), ((0, 0), (1, 1))).astype(np.int16)


@inner
def _code(coder: Coder, data: Bytes, models: Distributions, model: int, symbol: int) -> int:
    symbol = code_symbol(coder, data, models[model], symbol)
    adapt(models[model], symbol)
    return symbol


@inner
def code_coefficients(
    coder: Coder, data: Bytes, models: Distributions, work: Work, patch: Patch, expected: int
) -> int:
    """Code the indices in `patch.signal`. Gives their largest set; `expected` guesses it."""
    height = (bit_length(patch.count - 1) + 1) >> 1
    if coder.writing:
        _grow_tree(work.tree, patch, height)
    top = _code(coder, data, models, _ROOT * SYMBOLS + expected, work.tree[height, 0])
    work.tree[height, 0] = top
    for level in range(height - 1, -1, -1):
        size = ((patch.count - 1) >> (2 * level)) + 1
        kind = _INNER if level else _LEAF
        for first in range(0, size, 4):
            children, parent = work.tree[level], work.tree[level + 1, first >> 2]
            _code_group(coder, data, models, kind, children, first, min(size - first, 4), parent)
    for node in range(patch.count):
        number, index = work.tree[0, node], patch.signal[node, 0]
        raw = (abs(index) - _FIRSTS[number]) << 1 | (index < 0)
        raw = code_bits(coder, data, _OFFSET_BITS[number] + (number > 0), raw)
        patch.signal[node, 0] = (_FIRSTS[number] + (raw >> 1)) * (1 - 2 * (raw & 1))
    return top


@inner
def _grow_tree(tree: np.ndarray, patch: Patch, height: int) -> None:
    for node in range(patch.count):
        size = abs(patch.signal[node, 0])
        tree[0, node] = _SETS[size] if size < 64 else bit_length(size) + 5
    for level in range(height):
        for node in range(((patch.count - 1) >> (2 * level)) + 1):
            so_far = tree[level + 1, node >> 2] if node & 3 else 0
            tree[level + 1, node >> 2] = max(so_far, tree[level, node])


@inner
def _code_group(
    coder: Coder,
    data: Bytes,
    models: Distributions,
    kind: int,
    children: np.ndarray,
    first: int,
    count: int,
    parent: int,
) -> None:
    hits = 15
    if parent > 0 and count > 1:
        hits = 0
        for child in range(count):
            hits |= (children[first + child] == parent) << child
        hits = _code(coder, data, models, (kind + count - 1) * SYMBOLS + parent, hits - 1) + 1
    for child in range(count):
        if hits >> child & 1:
            children[first + child] = parent
        elif parent == 1:
            children[first + child] = 0
        else:
            model = kind * SYMBOLS + parent
            children[first + child] = _code(coder, data, models, model, children[first + child])
