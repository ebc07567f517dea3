"""The base layer as seen from another view: guides 0 to 4."""

import numpy as np

from lfgnn.codec.lifting.context.guides import LIMIT
from lfgnn.codec.lifting.fixed import Lanes, clip
from lfgnn.codec.lifting.layout import BASE, DETAIL, GUIDES, MIDDLE
from lfgnn.support.jit import inner, kernel
from lfgnn.support.simd import convert, halves, load, splat, store

_MARGIN = 3
_PHASES = 32
_BLURRED, _SLOPE_X, _SLOPE_Y = 3, 6, 7
"""The planes that follow red, green and blue."""


def _cubic_taps() -> np.ndarray:
    """Return keys's cubic convolution at each 32nd of a site, in Q7: `[32, 4]`."""
    t, one = np.arange(_PHASES), _PHASES
    outer = np.stack([-t * (one - t) ** 2, -t * t * (one - t)])
    second = 3 * t**3 - 5 * one * t * t + 2 * one**3
    first, second, last = ((taps + 256) >> 9 for taps in (outer[0], second, outer[1]))
    return np.stack([first, second, 128 - first - second - last, last], 1)


_CUBIC = _cubic_taps().astype(np.int32)
_ROW_TAPS = np.repeat(_CUBIC, GUIDES, 1)
"""Each tap once for every plane, to weigh four lenslets of a row at once."""
_ROW_LANES = 4 * GUIDES


def base_planes(colours: np.ndarray, hexagonal: bool) -> np.ndarray:
    """Turn levels `[rows, columns, 3]`, counted from black, into what `warp` interpolates.

    Red, green and blue; the same blurred; and the gradient of luma. int16, with a margin.
    """
    margin = (_MARGIN + 1, _MARGIN + 1)
    padded = np.pad(colours.astype(np.int16), (margin, margin, (0, 1)), "edge")
    planes = np.empty((padded.shape[0] - 2, padded.shape[1] - 2, GUIDES), np.int16)
    _fill_planes(padded, int(hexagonal), planes)
    return planes


@inner
def _luma(colour: Lanes) -> int:
    return (colour[0] + 2 * colour[1] + colour[2]) >> 2


@kernel
def _fill_planes(padded: np.ndarray, hexagonal: int, planes: np.ndarray) -> None:
    stride = 4 * padded.shape[1]
    for row in range(planes.shape[0]):
        before, after = 4 * hexagonal * -(row & 1), 4 * hexagonal * (~row & 1)
        for column in range(planes.shape[1]):
            at = (row + 1) * stride + 4 * (column + 1)
            own = convert(load(padded, at, 4), np.int32)
            left, right = load(padded, at - 4, 4), load(padded, at + 4, 4)
            above = load(padded, at - stride + before, 4) + load(padded, at - stride + after, 4)
            below = load(padded, at + stride + before, 4) + load(padded, at + stride + after, 4)
            left, right = convert(left, np.int32), convert(right, np.int32)
            above, below = convert(above, np.int32), convert(below, np.int32)
            blurred = (2 * own + left + right + above + below) >> 3
            plane = planes[row, column]
            for colour in range(3):
                plane[colour], plane[_BLURRED + colour] = own[colour], blurred[colour]
            plane[_SLOPE_X] = _luma(right - left) >> 1
            plane[_SLOPE_Y] = _luma(below - above) >> 2


@inner
def _interpolate(planes: np.ndarray, hexagonal: int, y: int, x: int) -> Lanes:
    """Filter along each of four rows, and then across them. (y, x) are in 32nds of a site."""
    y = clip(y + _MARGIN * _PHASES, _PHASES, (planes.shape[0] - 2) * _PHASES - 1)
    x = clip(x + _MARGIN * _PHASES, 2 * _PHASES, (planes.shape[1] - 2) * _PHASES - 1)
    sums = splat(np.int32(1 << 11), _ROW_LANES)
    for down in range(4):
        row = (y >> 5) + down - 1
        along = x - hexagonal * (~row & 1) * (_PHASES // 2)
        four = load(planes, (row * planes.shape[1] + (along >> 5) - 1) * GUIDES, _ROW_LANES)
        taps = load(_ROW_TAPS, (along & 31) * _ROW_LANES, _ROW_LANES) * _CUBIC[y & 31, down]
        sums += convert(four, np.int32) * taps
    left, right = halves(sums)
    first, second = halves(left + right)
    return (first + second) >> 14


@inner
def _fill_site(
    warped: np.ndarray, colour: int, unwarped: int, view: tuple[int, ...], guides: np.ndarray
) -> None:
    """Set a site's guides, from the `warped` planes and its lenslet's unwarped colour."""
    towards_y, towards_x, gain = view[2:]
    own, slope = warped[colour], (warped[_SLOPE_X] * towards_x + warped[_SLOPE_Y] * towards_y) >> 8
    guides[BASE] = clip((own * gain) >> 7, 0, LIMIT) - MIDDLE
    changes = (warped[_BLURRED + colour] - own, _luma(warped) - own, slope, unwarped - own)
    for lane, change in enumerate(changes):
        guides[DETAIL + lane] = clip((change * gain) >> 7, -LIMIT, LIMIT)


@kernel
def warp(
    planes: np.ndarray,
    disparity: np.ndarray,
    cell: tuple[int, ...],
    view: tuple[int, ...],
    colours: np.ndarray,
    subpixel: np.ndarray,
    guides: np.ndarray,
) -> None:
    """Fill `guides [rows, columns, 8]` at the sites that have a colour.

    `cell` is the lattice's width and height, whether it is hexagonal, and log₂ of the lenslets that
    one disparity spans. `view` is (down, right), that direction in Q8, and the view's gain in Q7.
    A disparity d moves a view that lies a whole lenslet off centre by d/4 lenslets.
    """
    width, height, hexagonal, coarseness = cell
    down, right = view[:2]
    per_row, per_column = (1 << 17) // height, (1 << 17) // width
    present = np.empty(colours.shape[1], np.uint32)
    warped = np.empty((colours.shape[1], GUIDES), np.int32)
    for row in range(colours.shape[0]):
        count, amounts, subpixels = 0, disparity[row >> coarseness], subpixel[row]
        for column in range(colours.shape[1]):
            present[count] = column
            count += colours[row, column] >= 0
        for place, column in enumerate(present[:count]):
            amount = amounts[np.uint32(column >> coarseness)]
            y = (amount * (64 * down + subpixels[column, 0]) * per_row + (1 << 19)) >> 20
            x = (amount * (64 * right + subpixels[column, 1]) * per_column + (1 << 19)) >> 20
            x += column * _PHASES + hexagonal * (row & 1) * (_PHASES // 2)
            store(warped, place * GUIDES, _interpolate(planes, hexagonal, y + row * _PHASES, x))
        for place, column in enumerate(present[:count]):
            colour = np.uint8(colours[row, column])
            unwarped = planes[row + _MARGIN, column + _MARGIN, colour]
            _fill_site(warped[place], colour, unwarped, view, guides[row, column])
