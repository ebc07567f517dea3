"""Each block has a cosine transform of its own size.

A line of n samples is `Σ c[j]·b[j, i]`, with `b[0, i] = 1` and `b[j, i] = √2·cos(π·j·(i + ½) / n)`.
So coefficient 0 is the block's mean whatever its size, and blocks of unlike size compare.
"""

import functools

import numpy as np

from lfgnn.codec.sectors.sectors import LONGEST_SIDE
from lfgnn.support.jit import bare_kernel, inlined, kernel
from lfgnn.support.simd import load, splat, store

BASIS_BITS = 20
_LANES = 8


def exact_basis(length: int) -> np.ndarray:
    """Return `b[j, i]` in units of `2**-BASIS_BITS`. No entry is near a tie, so all round alike."""
    j, i = np.indices((length, length))
    return np.where(j, np.sqrt(2) * np.cos(np.pi * j * (i + 0.5) / length), 1) * (1 << BASIS_BITS)


@functools.cache
def _bases(longest: int) -> np.ndarray:
    """Return the bases as int64 `[n, j, i]`, for each length n up to `longest`."""
    assert longest <= LONGEST_SIDE
    bases = np.zeros((longest + 1, longest, longest + _LANES), np.int64)
    for length in range(1, longest + 1):
        bases[length, :length, :length] = np.rint(exact_basis(length))
    return bases


def analyse(samples: np.ndarray, boxes: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """Return the coefficients of each box of `samples`, in floats: `[*sides, rows, columns]`."""
    coefficients = np.zeros((*sides, *boxes.shape[:2]))
    bases = _bases(max(sides)) / (1 << BASIS_BITS)
    _analyse(samples, boxes, bases, np.empty(sides), coefficients)
    return coefficients


def synthesise(coefficients: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Invert `analyse`, in integers. Coefficients are within ±2²⁸."""
    longest, values = max(coefficients.shape[:2]), np.zeros(coefficients.shape, np.int64)
    work = np.empty((2, longest + 1, longest + _LANES), np.int64)
    _synthesise(np.ascontiguousarray(coefficients), boxes, _bases(longest), work, values)
    return values


@kernel
def _analyse(
    samples: np.ndarray, boxes: np.ndarray, bases: np.ndarray, half: np.ndarray, out: np.ndarray
) -> None:
    for row in range(boxes.shape[0]):
        for column in range(boxes.shape[1]):
            top, left, height, width = boxes[row, column]
            for y in range(height):
                line = samples[top + y, left:]
                for j in range(width):
                    total = 0.0
                    for x in range(width):
                        total += line[x] * bases[width, j, x]
                    half[y, j] = total / (height * width)
            for i in range(height):
                for j in range(width):
                    total = 0.0
                    for y in range(height):
                        total += half[y, j] * bases[height, i, y]
                    out[i, j, row, column] = total


@inlined
def _pass(source: np.ndarray, basis: np.ndarray, lines: int, length: int, out: np.ndarray) -> None:
    """Set `out[x, line] = Σ source[line, j] · basis[j, x]`: a transpose. `out[−1]` is spare."""
    for line in range(lines):
        for start in range(0, length, _LANES):
            total = splat(np.int64(1 << (BASIS_BITS - 1)), _LANES)
            for j in range(length):
                total += load(basis, j * basis.shape[1] + start, _LANES) * source[line, j]
            store(out[-1], 0, total >> BASIS_BITS)
            for lane in range(min(length - start, _LANES)):
                out[start + lane, line] = out[-1, lane]


@bare_kernel
def _synthesise(
    coefficients: np.ndarray,
    boxes: np.ndarray,
    bases: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    block, half = work[0], work[1]
    for row in range(boxes.shape[0]):
        for column in range(boxes.shape[1]):
            height, width = boxes[row, column, 2], boxes[row, column, 3]
            for i in range(height):
                for j in range(width):
                    block[i, j] = coefficients[i, j, row, column]
            _pass(block, bases[width], height, width, half)
            _pass(half, bases[height], width, height, block)
            for y in range(height):
                for x in range(width):
                    out[y, x, row, column] = block[y, x]
