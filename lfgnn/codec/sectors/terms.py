"""The terms of a plane's trend are what the guides and the earlier planes can say about it.

A term is `(first − second) · factor`, of three pictures in the stack, and the trend is a weighted
sum of terms. A term that names a plane which is not there, or not yet, is void.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import LANES, Lanes
from lfgnn.codec.sectors import stack as guide
from lfgnn.codec.sectors.stack import BASE, GUIDES, LARGEST_VALUE, ONE, ZERO, Stack, place
from lfgnn.support.jit import inlined, kernel
from lfgnn.support.simd import convert, load, lowest_bit, splat, store

WEIGHT_BITS = 24
VOID = -1
_GUIDE, _PLANE, _BESIDE, _ANCHOR = range(4)


class Source(NamedTuple):
    """It is a picture, read at the site (down, right) from the one that is predicted.

    It is guide i, plane (i, j), the plane at (i, j) from this one, or the anchor: the plane to the
    left of this one, and in the first column the plane above.
    """

    kind: int
    i: int = 0
    j: int = 0
    down: int = 0
    right: int = 0

    def at(self, down: int, right: int) -> "Source":
        """Return the same picture, at another site."""
        return self._replace(down=down, right=right)


class Term(NamedTuple):
    """It stands for `(first − second) · factor`."""

    first: Source
    second: Source = Source(_GUIDE, ZERO)
    factor: int = ONE


def _beside(i: int, j: int) -> Source:
    return Source(_BESIDE, i, j)


def _slopes(source: Source) -> list[Term]:
    return [Term(source.at(0, 1), source.at(0, -1)), Term(source.at(1, 0), source.at(-1, 0))]


def _cross(source: Source) -> list[Term]:
    return [Term(source.at(*site), source) for site in ((0, -1), (0, 1), (-1, 0), (1, 0))]


def _shaded(source: Source) -> list[Term]:
    """Return a brightness, and its product with each factor."""
    return [Term(source, factor=factor) for factor in range(ONE, BASE)]


_BASE, _MEAN, _NEAREST = Source(_GUIDE, BASE), Source(_PLANE), Source(_ANCHOR)
_CONSTANT = Term(Source(_GUIDE, guide.CONSTANT))
_AROUND = [site for site in itertools.product(range(-2, 3), repeat=2) if site != (0, 0)]
_EARLIER = [(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)]
_FURTHER = [(-1, -2), (-2, -1), (-2, 1), (-1, 2), (-2, -2), (-2, 2), (0, -3), (-3, 0)]

FIRST_TERMS = [_CONSTANT, *_shaded(_BASE), *(Term(_BASE.at(*site), _BASE) for site in _AROUND)]
"""These serve plane (0, 0). A sector sees the base layer shifted and blurred, by depth."""
COEFFICIENT_TERMS = [
    _CONSTANT,
    *_shaded(_MEAN),
    Term(_BASE),
    *(Term(Source(_PLANE, i, j)) for i, j in ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0))),
    *(Term(_beside(i, j)) for i, j in _EARLIER),
    *_slopes(_beside(0, -1)),
    *_slopes(_beside(-1, 0)),
    Term(_beside(0, -1), factor=guide.SUB_RIGHT),
    Term(_beside(-1, 0), factor=guide.SUB_DOWN),
    *_cross(_beside(0, -2))[:2],
    *_cross(_beside(-2, 0))[2:],
]
"""These serve the other planes of a lossy sector."""
SAMPLE_TERMS = [
    _CONSTANT,
    *_shaded(_NEAREST),
    Term(_BASE),
    *(Term(_beside(i, j), _NEAREST) for i, j in _EARLIER[1:] + _FURTHER),
    *_cross(_beside(0, -1)),
    *_cross(_beside(-1, 0)),
    *_slopes(_beside(-1, -1)),
]
"""These serve the other planes of a lossless sector."""
TERMS = max(map(len, (FIRST_TERMS, COEFFICIENT_TERMS, SAMPLE_TERMS)))


@functools.lru_cache(64)
def plane_terms(height: int, width: int, lossless: bool) -> np.ndarray:
    """Return the kernels' view of the terms: int64 `[planes, TERMS, 7]`.

    A row is the first picture, its down and right, the same of the second, and the factor.
    """
    terms = np.full((height * width, TERMS, 7), VOID, np.int64)
    later = SAMPLE_TERMS if lossless else COEFFICIENT_TERMS
    for planes, listed in ((np.arange(1), FIRST_TERMS), (np.arange(1, len(terms)), later)):
        for number, (*sources, factor) in enumerate(listed):
            first, second = (_picture(source, planes, width) for source in sources)
            terms[planes, number] = [VOID, *sources[0][3:], VOID, *sources[1][3:], factor]
            terms[planes, number, 0] = np.where(second == VOID, VOID, first)
            terms[planes, number, 3] = second
    return terms


def _picture(source: Source, planes: np.ndarray, width: int) -> np.ndarray:
    """Return the number in the stack of `source`, for each of `planes`, or VOID."""
    if source.kind == _GUIDE:
        return np.full_like(planes, source.i)
    i, j = np.divmod(planes, width)
    if source.kind == _ANCHOR:
        i, j = i - (j == 0), j - (j > 0)
    else:
        i, j = source.i + i * (source.kind == _BESIDE), source.j + j * (source.kind == _BESIDE)
    known = (i >= 0) & (j >= 0) & (j < width) & (i * width + j < planes)
    return np.where(known, GUIDES + i * width + j, VOID)


@inlined
def _term_at(stack: Stack, term: np.ndarray, row: int, column: int) -> Lanes:
    """Return a term at `LANES` sites, as int64."""
    first = load(stack.values, place(stack, term[0], row, term[1], term[2]) + column, LANES)
    second = load(stack.values, place(stack, term[3], row, term[4], term[5]) + column, LANES)
    factor = load(stack.values, place(stack, term[6], row, 0, 0) + column, LANES)
    return convert(first - second, np.int64) * convert(factor, np.int64) >> 8


@inlined
def measure_term(stack: Stack, term: np.ndarray, out: np.ndarray) -> int:
    """Write a term into the picture `out`, and return its size: 1 more than its mean magnitude."""
    (_, rows, columns), total = stack.present.shape, 0
    for row in range(rows):
        start = place(stack, 0, row, 0, 0)
        for column in range(0, columns, LANES):
            store(out, start + column, convert(_term_at(stack, term, row, column), np.int32))
        line = out[row + guide.MARGIN, guide.MARGIN :]
        for column in range(columns):
            total += abs(line[column])
    return total // (rows * columns) + 1


@kernel
def measure_terms(stack: Stack, terms: np.ndarray, out: np.ndarray, sizes: np.ndarray) -> None:
    """Run `measure_term` on each of `terms`, into `out[term]`."""
    for number in range(len(terms)):
        sizes[number] = measure_term(stack, terms[number], out[number])


@inlined
def sum_terms(stack: Stack, terms: np.ndarray, weights: np.ndarray) -> None:
    """Set the stack's trend to the sum of `terms` times `weights`, which are within ±2³¹."""
    (_, rows, columns), used = stack.present.shape, 0
    for number in range(TERMS):
        used |= (weights[number] != 0 and terms[number, 0] != VOID) << number
    for row in range(rows):
        for column in range(0, columns, LANES):
            total, left = splat(np.int64(1 << (WEIGHT_BITS - 17)), LANES), used
            while left:
                number, left = lowest_bit(left), left & (left - 1)
                total += _term_at(stack, terms[number], row, column) * weights[number] >> 16
            trend = min(max(total >> (WEIGHT_BITS - 16), -LARGEST_VALUE), LARGEST_VALUE)
            store(stack.trend, place(stack, 0, row, 0, 0) + column, convert(trend, np.int32))
