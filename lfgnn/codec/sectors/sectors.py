"""This module finds where a sector's samples lie on the sensor.

The lattice takes each sample to a site, and every lenslet has a footprint of `height × width` sites
around its centre. A sector is one rectangle of the footprint. Under each lenslet it is a small
block of neighbouring samples. The lattice has more sites than the sensor has samples, so blocks
differ a little in size, and in where they lie behind their lenslet.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.engine import Sensor
from lfgnn.errors import StreamError
from lfgnn.optics.geometry.lattice import FRACTION, Lattice
from lfgnn.optics.geometry.viewmap import EMPTY, site_on_sensor
from lfgnn.support.jit import bare_kernel, inner

LONGEST_SIDE = 64
"""A block's sides have at most this many samples."""
_SPARE_ENTRIES = 1 << 22

Pair = tuple[int, int]


class Sector(NamedTuple):
    """It is a rectangle of the footprint, in sites from its corner."""

    top: int
    left: int
    height: int
    width: int
    cuts_down: int = 1
    cuts_across: int = 1
    """A large sector is cut into so many blocks under each lenslet."""


class Blocks(NamedTuple):
    """It holds a sector's blocks, which form a picture of `[rows, columns]`."""

    boxes: np.ndarray
    """It holds top, left, height and width on the sensor, or zeros: int64 `[rows, columns, 4]`."""
    subpixels: np.ndarray
    """Each int64 pair is a box's middle less its sites', down and right, in 256ths."""
    index: np.ndarray  # type: ignore[assignment]
    """This int64 `[height, width, rows, columns]` is `y · width + x` of each place in each box, or
    EMPTY where the box is smaller or the sample is another block's."""


@dataclass(frozen=True)
class Footprints:
    """It holds the lenslets whose footprints cover a sensor."""

    lattice: Lattice
    shape: Pair
    first: Pair
    """These are the lattice's row and column of the first lenslet. The row is even."""
    count: Pair

    @classmethod
    def of(cls, sensor: Sensor) -> "Footprints":
        """Return the footprints of `sensor`, or a StreamError if its lattice is unfit."""
        lattice, (height, width) = sensor.lattice, sensor.shape
        if lattice is None:
            raise StreamError("codec=layered needs a lenslet lattice, and there is none")
        v, u = _from_corner(lattice, np.array([0, height - 1])[:, None], np.array([0, width - 1]))
        first = int(v.min()) // lattice.height & ~1, (int(u.min()) - lattice.shift) // lattice.width
        last = int(v.max()) // lattice.height, int(u.max()) // lattice.width
        count = last[0] - first[0] + 1, last[1] - first[1] + 1
        footprints = cls(lattice, sensor.shape, first, count)
        footprints.check_room(count[0] * count[1] * lattice.height * lattice.width // 8)
        return footprints

    @property
    def sites(self) -> Pair:
        """Return the height and width of a footprint."""
        return self.lattice.height, self.lattice.width

    @property
    def is_roomy(self) -> bool:
        """Say whether any sector that an encoder cuts is sure to pass `check_room`."""
        sites = self.count[0] * self.count[1] * self.sites[0] * self.sites[1]
        return sites <= 3 * self.shape[0] * self.shape[1] + _SPARE_ENTRIES // 2

    def check_room(self, entries: int) -> None:
        """Refuse an array that is out of all proportion to the sensor."""
        if entries > 8 * self.shape[0] * self.shape[1] + _SPARE_ENTRIES:
            raise StreamError("the lattice or a sector does not suit the sensor's size")

    def locate(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each sample's lenslet (row, column) from `first`, and its site in that."""
        v, u = _from_corner(self.lattice, y, x)
        row, down = np.divmod(v, self.lattice.height)
        column, right = np.divmod(u - (row & 1) * self.lattice.shift, self.lattice.width)
        return row - self.first[0], column - self.first[1], down, right

    def site_of_view(self, view: Pair) -> Pair:
        """Return where a view lies in the footprint. A hexagon's tips lie in a neighbour's."""
        height, width = self.sites
        rows, down = divmod(view[0] + height // 2, height)
        return down, (view[1] + width // 2 + rows * self.lattice.shift) % width

    def blocks(self, sector: Sector) -> Blocks:
        """Return the blocks of `sector`."""
        lattice = self.lattice
        rows = np.arange(self.count[0]) + self.first[0]
        columns = np.arange(self.count[1]) + self.first[1]
        self.check_room(len(rows) * sector.cuts_down * len(columns) * sector.cuts_across * 8)
        downs = _spans(rows, lattice.height, sector.top, sector.height, sector.cuts_down)
        rights = _spans(columns, lattice.width, sector.left, sector.width, sector.cuts_across)
        shifts = np.repeat((rows & 1) * lattice.shift, sector.cuts_down)
        spans, forward = (downs, rights, shifts), (*lattice.matrix, *lattice.offset)
        boxes, subpixels = (np.zeros((len(downs), len(rights), n), np.int64) for n in (4, 2))
        _find_boxes(forward, lattice.inverse, self.shape, spans, boxes, subpixels)
        sides = boxes[..., 2:].max(axis=(0, 1)).clip(1).tolist()
        if max(sides) > LONGEST_SIDE:
            raise StreamError(f"a sector's blocks are over {LONGEST_SIDE} samples long")
        self.check_room(sides[0] * sides[1] * boxes[..., 0].size)
        index = np.full((*sides, *boxes.shape[:2]), EMPTY, np.int64)
        _list_samples(forward, self.shape[1], spans, boxes, index)
        return Blocks(boxes, subpixels, index)


def _from_corner(lattice: Lattice, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's site, counted from the corner of the footprint of lenslet 0."""
    (a, b, c, d), (tx, ty) = lattice.matrix, lattice.offset
    v, u = (c * x + d * y + ty) >> FRACTION, (a * x + b * y + tx) >> FRACTION
    return v + lattice.height // 2, u + lattice.width // 2


def _spans(lenslets: np.ndarray, period: int, start: int, length: int, cuts: int) -> np.ndarray:
    """Return each block's first and last site along one axis: `[lenslets · cuts, 2]`."""
    ends = lenslets[:, None] * period - period // 2 + start + np.arange(cuts + 1) * length // cuts
    return np.stack([ends[:, :-1].ravel(), ends[:, 1:].ravel() - 1], axis=1)


@inner
def _sites(spans: tuple[np.ndarray, ...], row: int, column: int) -> tuple[int, int, int, int]:
    """Return a block's first and last row of sites, and its first and last column."""
    downs, rights, shifts = spans
    shift = shifts[row]
    return downs[row, 0], downs[row, 1], rights[column, 0] + shift, rights[column, 1] + shift


@inner
def _holds(forward: tuple[int, ...], sites: tuple[int, ...], y: int, x: int) -> bool:
    a, b, c, d, tx, ty = forward
    v, u = (c * x + d * y + ty) >> FRACTION, (a * x + b * y + tx) >> FRACTION
    return (sites[0] <= v) & (v <= sites[1]) & (sites[2] <= u) & (u <= sites[3])


@inner
def _window(
    forward: tuple[int, ...], inverse: tuple[int, ...], shape: Pair, sites: tuple[int, ...]
) -> tuple[int, int, int, int]:
    """Return the first and last row and column of the sensor in which a block's samples can lie."""
    x, y = site_on_sensor(forward, inverse, sites[2], sites[0])
    across, down = sites[3] - sites[2], sites[1] - sites[0]
    x += (inverse[0] * across + inverse[1] * down) >> 1
    y += (inverse[2] * across + inverse[3] * down) >> 1
    half_x = (abs(inverse[0]) * (across + 1) + abs(inverse[1]) * (down + 1)) >> 1
    half_y = (abs(inverse[2]) * (across + 1) + abs(inverse[3]) * (down + 1)) >> 1
    return (
        max((y - half_y) >> FRACTION, 0),
        min(((y + half_y) >> FRACTION) + 1, shape[0] - 1),
        max((x - half_x) >> FRACTION, 0),
        min(((x + half_x) >> FRACTION) + 1, shape[1] - 1),
    )


@inner
def _subpixel(down: int, across: int, offset: int, box: tuple[int, ...], twice_middle: int) -> int:
    """Return the site coordinate of a box's middle, less that of its sites' middle, in 256ths."""
    top, bottom, left, right = box
    twice = down * (top + bottom) + across * (left + right) + 2 * offset
    return min(max((twice >> (FRACTION - 7)) - 128 * twice_middle, -256), 256)


@bare_kernel
def _find_boxes(
    forward: tuple[int, ...],
    inverse: tuple[int, ...],
    shape: Pair,
    spans: tuple[np.ndarray, ...],
    boxes: np.ndarray,
    subpixels: np.ndarray,
) -> None:
    a, b, c, d, tx, ty = forward
    for row in range(boxes.shape[0]):
        for column in range(boxes.shape[1]):
            sites = _sites(spans, row, column)
            first_y, last_y, first_x, last_x = _window(forward, inverse, shape, sites)
            top, bottom, left, right = shape[0], -1, shape[1], -1
            for y in range(first_y, last_y + 1):
                for x in range(first_x, last_x + 1):
                    if _holds(forward, sites, y, x):
                        top, bottom, left, right = min(top, y), y, min(left, x), max(right, x)
            if bottom >= 0:
                box, ends = boxes[row, column], (top, bottom, left, right)
                box[0], box[1], box[2], box[3] = top, left, bottom - top + 1, right - left + 1
                subpixels[row, column, 0] = _subpixel(d, c, ty, ends, sites[0] + sites[1] + 1)
                subpixels[row, column, 1] = _subpixel(b, a, tx, ends, sites[2] + sites[3] + 1)


@bare_kernel
def _list_samples(
    forward: tuple[int, ...],
    width: int,
    spans: tuple[np.ndarray, ...],
    boxes: np.ndarray,
    index: np.ndarray,
) -> None:
    for row in range(boxes.shape[0]):
        for column in range(boxes.shape[1]):
            sites, box = _sites(spans, row, column), boxes[row, column]
            for i in range(box[2]):
                for j in range(box[3]):
                    if _holds(forward, sites, box[0] + i, box[1] + j):
                        index[i, j, row, column] = (box[0] + i) * width + box[1] + j
