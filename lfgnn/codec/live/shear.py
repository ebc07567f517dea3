"""Shearing turns a tile into lines whose samples can all be coded at once.

Row y of the tile is lane y, and line t holds its sample `x = (t − 2·y) mod lines`. A sample's
neighbours to the left and in the row above, as far as the upper right, are then in earlier lines.

A **sheared** page is uint16 `[bands, lines rounded up to 16, LANES]`, with `LANES` rows to a band.
"""

import numpy as np

from lfgnn.codec.core.wavefront import LAG
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, load, store, transpose

LANES = 32
"""Every loop of the engine takes this many samples at once."""


def sheared_shape(height: int, lines: int) -> tuple[int, int, int]:
    """Return the shape of a sheared page."""
    return -(-height // LANES), -(-lines // 16) * 16, LANES


def band_buffer(lines: int) -> np.ndarray:
    """Return room for one band's rows. An odd count of cache lines keeps them from colliding."""
    return np.zeros((LANES, 32 * (-(-lines // 32) | 1)), np.uint16)


@inner
def shear(
    page: np.ndarray,
    box: tuple[int, int, int, int],
    lines: int,
    rows: np.ndarray,
    sheared: np.ndarray,
) -> None:
    """Fill `sheared` from the (top, left, bottom, right) `box` of `page`, through a `band_buffer`.

    `lines` is the box's width, or one more: then a column of the same colour is repeated.
    """
    top, left, bottom, right = box
    width, pitch = right - left, rows.shape[1]
    for band in range(len(sheared)):
        for lane in range(min(LANES, bottom - top - band * LANES)):
            y = band * LANES + lane
            start, turn = (top + y) * page.shape[1] + left, LAG * y % lines
            head = min(lines - turn, width)
            _copy(page, start, rows, lane * pitch + turn, head)
            _copy(page, start + head, rows, lane * pitch, width - head)
            if width < lines:
                rows[lane, (width + turn) % lines] = page[top + y, max(right - 2, left)]
        for line in range(0, lines, 8):
            place = (band * sheared.shape[1] + line) * LANES
            for lane in range(0, LANES, 16):
                transpose(rows, lane * pitch + line, pitch, sheared, place + lane, LANES)


@inner
def unshear(
    page: np.ndarray,
    box: tuple[int, int, int, int],
    lines: int,
    rows: np.ndarray,
    sheared: np.ndarray,
) -> None:
    """Invert `shear`, into a `page` of uint16."""
    top, left, bottom, right = box
    width, pitch = right - left, rows.shape[1]
    for band in range(len(sheared)):
        for line in range(0, lines, 16):
            start = (band * sheared.shape[1] + line) * LANES
            for lane in range(0, LANES, 8):
                transpose(sheared, start + lane, LANES, rows, lane * pitch + line, pitch)
        for lane in range(min(LANES, bottom - top - band * LANES)):
            y = band * LANES + lane
            place, turn = (top + y) * page.shape[1] + left, LAG * y % lines
            head = min(lines - turn, width)
            _copy(rows, lane * pitch + turn, page, place, head)
            _copy(rows, lane * pitch, page, place + head, width - head)


@inner
def _copy(source: np.ndarray, start: int, target: np.ndarray, place: int, count: int) -> None:
    """Copy `count` numbers between flat indices, and touch no others."""
    if count < LANES:
        for i in range(count):
            store(target, place + i, convert(load(source, start + i, 1), np.uint16))
        return
    for step in range(0, count, LANES):
        i = min(step, count - LANES)
        store(target, place + i, convert(load(source, start + i, LANES), np.uint16))
