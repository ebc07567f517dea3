"""The stack holds the pictures that are known while a chunk is coded.

A chunk is `height × width` planes, each with one value for each block: `[rows, columns]`. In a
lossless sector plane (i, j) holds sample (i, j) of every block, and in a lossy one coefficient
(i, j). Before them in the stack come the guides, which are known from the start.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import LANES
from lfgnn.codec.sectors.sectors import Blocks
from lfgnn.support.jit import inlined

STEP_BITS = 6
STEP = 1 << STEP_BITS
"""A quantiser's step, or one rank of a lossless sector, is this many units of a plane."""
LARGEST_VALUE = 1 << 28
LARGEST_MAGNITUDE = 1 << 19
MARGIN = 3
"""So many sites lie around each picture, so that no neighbour is out of bounds."""

ZERO, CONSTANT, ONE, DOWN, ACROSS, SUB_DOWN, SUB_RIGHT = range(7)
SUB_DOWN_SQUARED, SUB_RIGHT_SQUARED, SUB_BOTH, TALLER, WIDER = range(7, 12)
BASE = 12
GUIDES = BASE + 1
"""From ONE to WIDER they are factors, in 256ths: a block's place in the picture, its sub-pixel
offset, and how much larger than the others it is."""

RUNNING, BASE_MAGNITUDES, FIRST_MAGNITUDES = range(3)


class Stack(NamedTuple):
    """Its arrays' last two axes are a picture with its margin. All but `present` are int32."""

    values: np.ndarray
    """The guides come first, and then the planes."""
    magnitudes: np.ndarray
    """It says how far each plane's values were from their means. RUNNING is an average over the
    latest planes, in 256ths of each one's usual magnitude."""
    errors: np.ndarray
    """A program reads these: each plane's values less their means, or 0 where none is coded."""
    usual: np.ndarray
    """It holds the mean of each picture of `magnitudes`: int64."""
    present: np.ndarray
    """This bool `[planes, rows, columns]` has no margin, and says whether a block has the value."""
    trend: np.ndarray
    """It is what the guides and the earlier planes say of the plane at hand."""
    residual: np.ndarray
    """It is that plane's values less `trend`, as far as they are known, and else zero."""
    width: int
    """Plane (i, j) has the number `i · width + j`."""
    staggered: int
    """It is 1 if odd rows lie half a site to the right, and else 0."""


def new_stack(present: np.ndarray, staggered: bool) -> Stack:
    """Make a stack for `present [height, width, rows, columns]`, with no base or offsets."""
    height, width, rows, columns = present.shape
    picture = (rows + 2 * MARGIN, columns + 2 * MARGIN + LANES)
    values = np.zeros((GUIDES + height * width, *picture), np.int32)
    magnitudes = np.zeros((FIRST_MAGNITUDES + height * width, *picture), np.int32)
    errors = np.zeros((height * width, *picture), np.int32)
    usual = np.zeros(len(magnitudes), np.int64)
    values[CONSTANT], values[ONE], magnitudes[RUNNING], usual[RUNNING] = 1 << 20, 256, 256, 256
    flat = np.ascontiguousarray(present.reshape(-1, rows, columns))
    trend, residual = np.zeros((2, *picture), np.int32)
    stack = Stack(values, magnitudes, errors, usual, flat, trend, residual, width, int(staggered))
    guides = inside(stack, values)
    guides[DOWN] = (512 * np.arange(rows) // rows - 256)[:, None]
    guides[ACROSS] = 512 * np.arange(columns) // columns - 256
    return stack


def sector_stack(
    blocks: Blocks, present: np.ndarray, base: Stack, cuts: tuple[int, int], staggered: bool
) -> Stack:
    """Return the stack for a sector, with the guides from its blocks and from the coded `base`."""
    stack = new_stack(present, staggered)
    guides, (down, right) = inside(stack, stack.values), np.moveaxis(blocks.subpixels, -1, 0)
    guides[SUB_DOWN], guides[SUB_RIGHT], guides[SUB_BOTH] = down, right, down * right >> 8
    guides[SUB_DOWN_SQUARED], guides[SUB_RIGHT_SQUARED] = down**2 >> 8, right**2 >> 8
    for guide, sides in ((TALLER, blocks.boxes[..., 2]), (WIDER, blocks.boxes[..., 3])):
        mean = 256 * int(sides.sum()) // max(int(np.count_nonzero(sides)), 1)
        guides[guide] = (256 * sides - mean).clip(-256, 256)
    rows, columns = (
        ((np.arange(size) - MARGIN) // cut).clip(0, count - 1) + MARGIN
        for size, cut, count in zip(stack.trend.shape, cuts, base.present.shape[1:], strict=True)
    )
    stack.values[BASE] = base.values[GUIDES][rows][:, columns]
    stack.magnitudes[BASE_MAGNITUDES] = base.magnitudes[FIRST_MAGNITUDES][rows][:, columns]
    stack.usual[BASE_MAGNITUDES] = base.usual[FIRST_MAGNITUDES]
    return stack


def inside(stack: Stack, pictures: np.ndarray) -> np.ndarray:
    """Return `pictures` of the stack without their margins."""
    rows, columns = stack.present.shape[1:]
    return pictures[..., MARGIN : MARGIN + rows, MARGIN : MARGIN + columns]


@inlined
def place(stack: Stack, picture: int, row: int, down: int, right: int) -> int:
    """Return the flat index at (down, right) from the first site in a picture's `row`."""
    height, width = stack.trend.shape
    right += stack.staggered & row & down
    return (picture * height + MARGIN + row + down) * width + MARGIN + right


@inlined
def limited(value: int) -> int:
    """Return `value`, within the range of a plane."""
    return min(max(value, -LARGEST_VALUE), LARGEST_VALUE)
