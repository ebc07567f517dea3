"""These kernels multiply small float32 matrices.

They hold no lock and copy nothing, so at the fit's sizes they are over twice as fast as BLAS.
"""

from typing import Any

import numpy as np

from lfgnn.support.jit import inner
from lfgnn.support.simd import load, multiply_add, splat, store, total

ROWS, COLUMNS = 4, 16
"""A product is made in blocks of this shape, which fill eight of AVX2's registers."""
_HALF = COLUMNS // 2


@inner
def _add_scaled(sums: Any, left: Any, row: int, term: int, vector: Any) -> Any:
    return multiply_add(splat(left[np.uint64(row), np.uint64(term)], COLUMNS), vector, sums)


@inner
def multiply(left: Any, right: Any, out: Any, columns: int, least: float) -> None:
    """Set `out[:rows, :columns] = max(left @ right[:terms, :columns], least)`.

    `left` is `[rows, terms]` with any strides, and the others are C-contiguous. `rows` is a
    multiple of `ROWS`, and `columns` is rounded up to a multiple of `COLUMNS`.
    """
    (rows, terms), stride = left.shape, out.shape[1]
    for column in range(0, columns, COLUMNS):
        for row in range(0, rows, ROWS):
            first = second = third = fourth = splat(np.float32(0), COLUMNS)
            for term in range(terms):
                vector = load(right, term * right.shape[1] + column, COLUMNS)
                first = _add_scaled(first, left, row, term, vector)
                second = _add_scaled(second, left, row + 1, term, vector)
                third = _add_scaled(third, left, row + 2, term, vector)
                fourth = _add_scaled(fourth, left, row + 3, term, vector)
            store(out, row * stride + column, max(first, least))
            store(out, (row + 1) * stride + column, max(second, least))
            store(out, (row + 2) * stride + column, max(third, least))
            store(out, (row + 3) * stride + column, max(fourth, least))


@inner
def _add_both(sums: Any, left: Any, at: int, one: Any, other: Any) -> Any:
    vector = load(left, at, _HALF)
    return multiply_add(vector, one, sums[0]), multiply_add(vector, other, sums[1])


@inner
def _store_both(out: Any, row: int, column: int, sums: Any) -> None:
    out[row, column], out[row, column + 1] = total(sums[0]), total(sums[1])


@inner
def correlate(left: Any, right: Any, out: Any) -> None:
    """Set `out[:rows, :columns] = left @ right.T`, of `[rows, terms]` and `[columns, terms]`.

    All are C-contiguous. `rows` is a multiple of `ROWS`, `terms` of `COLUMNS`, `columns` of two.
    """
    terms, zero = left.shape[1], splat(np.float32(0), _HALF)
    for column in range(0, len(right), 2):
        for row in range(0, len(left), ROWS):
            first = second = third = fourth = (zero, zero)
            for term in range(0, terms, _HALF):
                one = load(right, column * terms + term, _HALF)
                other = load(right, (column + 1) * terms + term, _HALF)
                first = _add_both(first, left, row * terms + term, one, other)
                second = _add_both(second, left, (row + 1) * terms + term, one, other)
                third = _add_both(third, left, (row + 2) * terms + term, one, other)
                fourth = _add_both(fourth, left, (row + 3) * terms + term, one, other)
            _store_both(out, row, column, first)
            _store_both(out, row + 1, column, second)
            _store_both(out, row + 2, column, third)
            _store_both(out, row + 3, column, fourth)
