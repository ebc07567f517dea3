"""Each context has frequencies for its tokens, from which the coder's tables follow."""

import functools

import numpy as np

from lfgnn.codec.live.prediction import (
    CONTEXTS,
    FIRST_GRADED,
    GRADES,
    OUTSIDE,
    PHASED_GRADES,
    PHASES,
)
from lfgnn.codec.live.rans import LEAD_SHIFT, PLACE_SHIFT, PLAIN_SHIFT, SLOTS, TOKEN_BITS

ESCAPE = 60
"""It is the last token. All 16 bits of a residual follow it, so it stands in for any other."""
TOKENS = ESCAPE + 1
_PLAIN = np.append(np.maximum(np.arange(ESCAPE) // 4 - 1, 0), 16)
_LEAD = np.append(np.arange(ESCAPE) - 4 * _PLAIN[:ESCAPE], 0)
_SEAM_GRADE = 44
_BITS_FOR_A_ROOT = 5


def frequencies(roots: np.ndarray) -> np.ndarray:
    """Return `[CONTEXTS, TOKENS]`, from the square roots of the weights, `[CONTEXTS, ESCAPE]`.

    A context whose roots are all 0 has the default weights.
    """
    weights = np.where(roots.any(axis=1, keepdims=True), roots.astype(np.int64) ** 2, _defaults())
    total = weights.sum(axis=1, keepdims=True)
    shares = np.ones((CONTEXTS, TOKENS), np.int64)
    shares[:, :ESCAPE] = np.maximum((weights * SLOTS + total // 2) // total, weights > 0)
    shares[np.arange(CONTEXTS), weights.argmax(axis=1)] += SLOTS - shares.sum(axis=1)
    shares[OUTSIDE] = SLOTS * (np.arange(TOKENS) == 0)
    return shares


@functools.cache
def _defaults() -> np.ndarray:
    """Return Student's t with five degrees of freedom, at each context's scale."""
    repeats = np.where(np.arange(GRADES) < PHASED_GRADES, PHASES, 1)
    grade = np.append([_SEAM_GRADE] * FIRST_GRADED, np.repeat(np.arange(GRADES), repeats))[:, None]
    width = 5 * ((9 + 2 * (grade & 3)) << (grade >> 2)) >> 1
    plain, lead = _PLAIN[:ESCAPE], _LEAD[:ESCAPE]
    middle = 16 * (((2 * lead + 1) << plain) - 1)
    weights = ((width**2 << 16) // (width**2 + middle**2)) ** 3 >> 24 << plain
    return np.where(weights << 13 >= weights.sum(axis=1, keepdims=True), weights, 0)


def writing_table(shares: np.ndarray) -> np.ndarray:
    """Return the table of `write_residuals`. A token with no frequency has that of `ESCAPE`."""
    entries = shares | (np.cumsum(shares, axis=1) - shares) << PLACE_SHIFT | _PLAIN << PLAIN_SHIFT
    table = np.zeros((CONTEXTS, 1 << TOKEN_BITS), np.uint32)
    table[:, :TOKENS] = np.where(shares > 0, entries, entries[:, ESCAPE:])
    return table.reshape(-1)


def reading_table(shares: np.ndarray) -> np.ndarray:
    """Return the table of `read_residuals`."""
    entries = shares | _LEAD << LEAD_SHIFT | _PLAIN << PLAIN_SHIFT
    entries -= np.cumsum(shares, axis=1) - shares << PLACE_SHIFT
    table = np.repeat(entries.astype(np.uint32).reshape(-1), shares.reshape(-1))
    table.reshape(CONTEXTS, SLOTS)[:] += np.arange(SLOTS, dtype=np.uint32) << PLACE_SHIFT
    return table


def fit_roots(counts: np.ndarray, stands_for: float) -> np.ndarray:
    """Fit the roots for `counts [CONTEXTS, ESCAPE]` of tokens, each of which `stands_for` so many.

    A context keeps the default unless its own weights save more than they take to store.
    """
    default = frequencies(np.zeros((CONTEXTS, ESCAPE), np.uint8))
    # What the trial has not met may still come, and more so the less of the group it has seen.
    blurred = counts + default[:, :ESCAPE] * (24 * (1 - 1 / stands_for) / SLOTS)
    total = blurred.sum(axis=1, keepdims=True) + 1e-9
    weights = blurred / total * np.minimum(total * stands_for / 2, 4 * SLOTS)
    roots = np.rint(np.sqrt(weights)).astype(np.uint8)
    saved = (blurred * (_bits(default) - _bits(frequencies(roots)))).sum(axis=1) * stands_for
    roots[saved < _BITS_FOR_A_ROOT * (np.count_nonzero(roots, axis=1) + 4)] = 0
    roots[OUTSIDE] = 0
    return roots


def mean_bits(counts: np.ndarray, roots: np.ndarray) -> float:
    """Return what the tokens of `counts` cost each."""
    return float((counts * _bits(frequencies(roots))).sum() / counts.sum())


def _bits(shares: np.ndarray) -> np.ndarray:
    """Return what each token but `ESCAPE` costs, with its plain bits."""
    bits = np.log2(SLOTS / np.maximum(shares, 1)) + _PLAIN
    return np.where(shares > 0, bits, bits[:, ESCAPE:])[:, :ESCAPE]
