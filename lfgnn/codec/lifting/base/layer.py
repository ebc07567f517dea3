"""The base layer: the 2×2 samples nearest to each lenslet's centre.

They make four dense pictures: two of green, one of red and one of blue. Each is coded with those
before it as its guide. Strips of lenslet rows are coded apart, so that threads can share them.
"""

import numpy as np

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.engine import Sensor
from lfgnn.codec.lifting.base.warp import base_planes, warp
from lfgnn.codec.lifting.layout import GUIDES, LEVEL_BITS
from lfgnn.codec.lifting.picture import Picture, PictureCoder
from lfgnn.io.frame import BLUE, GREEN, RED, colour_tile
from lfgnn.optics.geometry.lattice import FRACTION, Lattice
from lfgnn.optics.geometry.viewmap import EMPTY, site_on_sensor
from lfgnn.support.jit import kernel

STRIP = 112
"""Lenslet rows in a strip."""


def strips(lattice: Lattice) -> list[slice]:
    """Cut the rows into as few strips as will do, of about equal size and whole blocks."""
    count = -(-lattice.rows // STRIP)
    starts = [lattice.rows * strip // count // 8 * 8 for strip in range(count)]
    return list(map(slice, starts, [*starts[1:], lattice.rows]))


def base_index(lattice: Lattice, sensor: Sensor) -> np.ndarray:
    """Return `y · width + x` of each picture's samples, or EMPTY: int64 `[4, rows, columns]`."""
    index = np.empty((4, lattice.rows, lattice.columns), np.int64)
    order = np.array([2, 0, 3])[colour_tile(sensor.bayer).ravel()]
    pictures = np.argsort(np.argsort(order, kind="stable"))
    cell = (lattice.width, lattice.height, lattice.shift)
    forward = (*lattice.matrix, *lattice.offset)
    _find_centres(forward, lattice.inverse, cell, tuple(sensor.shape), pictures, index)
    return index


@kernel
def _find_centres(
    forward: tuple[int, ...],
    inverse: tuple[int, ...],
    cell: tuple[int, ...],
    shape: tuple[int, ...],
    pictures: np.ndarray,
    index: np.ndarray,
) -> None:
    width, height, shift = cell
    for row in range(index.shape[1]):
        for column in range(index.shape[2]):
            u, v = column * width + (row & 1) * shift, row * height
            left, top = site_on_sensor(forward, inverse, u, v)
            for corner in range(4):
                x, y = (left >> FRACTION) + (corner & 1), (top >> FRACTION) + (corner >> 1)
                inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
                picture = pictures[2 * (y & 1) + (x & 1)]
                index[picture, row, column] = y * shape[1] + x if inside else EMPTY


def code_strip(
    coder: PictureCoder,
    channel: Channel,
    present: np.ndarray,
    values: np.ndarray,
    step: int,
    corrector: Corrector | None = None,
) -> list[Picture]:
    """Code `values [4, rows, columns]` where `present`, and leave their reconstruction in them."""
    pictures, hexagonal = [], coder.hexagonal
    for number in range(4):
        colours = np.where(present[number], GREEN, EMPTY).astype(np.int8)
        guides = None
        if number:
            guides = np.zeros((*colours.shape, GUIDES), np.int16)
            known = lenslet_colours(values[:number], present[:number], coder.depth)
            planes, cell = base_planes(known, hexagonal), (1, 1, int(hexagonal), 30)
            disparity, subpixel = np.zeros((1, 1), np.int8), np.zeros((*colours.shape, 2), np.int8)
            warp(planes, disparity, cell, (0, 0, 0, 256, 128), colours, subpixel, guides)
        pictures.append(Picture(colours, step, 1 << number, guides=guides))
        values[number] = coder.code(pictures[-1], channel, values[number], corrector).samples
    return pictures


def lenslet_colours(
    values: np.ndarray, present: np.ndarray, depth: int, mono: bool = False
) -> np.ndarray:
    """Make levels from black `[rows, columns, 3]` of the first pictures. Green fills in."""
    levels = [
        (_filled(*picture).astype(np.int32) << LEVEL_BITS) >> depth
        for picture in zip(values, present, strict=True)
    ]
    greens = levels if mono else levels[:2]
    colours = np.repeat(
        (np.stack(greens, -1).sum(-1, np.int32, keepdims=True) // len(greens)), 3, -1
    )
    for colour, level in zip((RED, BLUE), levels[len(greens) :], strict=False):
        colours[..., colour] = level
    return colours


def _filled(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Lenslets beyond the sensor repeat the nearest one in their row, or else the nearest row."""
    rows, columns = np.arange(len(values)), np.arange(values.shape[1])
    first, last = present.argmax(1), columns[-1] - present[:, ::-1].argmax(1)
    used = np.asarray(present.any(1))
    rows = rows.clip(used.argmax(), rows[-1] - used[::-1].argmax())
    return np.take_along_axis(values[rows], columns.clip(first[rows, None], last[rows, None]), 1)
