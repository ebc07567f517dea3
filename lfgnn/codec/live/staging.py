"""Staging turns a page's samples into the sheared ranks that the sweep codes, and back.

Row y of the tile is lane y, and line t holds its sample `x = (t − 2·y) mod lines`. A sample's
neighbours to the left and in the row above, as far as the upper right, are then in earlier lines.

A **sheared** page is uint16 `[bands, lines rounded up to 16, LANES]`, with `LANES` rows to a band.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.wavefront import LAG
from lfgnn.codec.live.planes import LANES
from lfgnn.codec.live.prediction import DITHER_BITS
from lfgnn.codec.live.ranks import Ranking
from lfgnn.support.jit import bare_kernel, inner
from lfgnn.support.simd import convert, load, ramp, reinterpret, store, transpose

_PAGE_KEY, _TILE_KEY = 0x9E3779B1, 0x85EBCA77


class Stage(NamedTuple):
    """It holds one page of one tile at a time."""

    box: tuple[int, int, int, int]
    """It is the tile's top, left, bottom and right."""
    lines: int
    rows: np.ndarray
    """This has room for one band's rows. An odd count of cache lines keeps them from colliding."""
    ranks: np.ndarray
    dither: np.ndarray
    """Both are sheared pages."""
    places: np.ndarray
    """It holds each value's uint32 place in 16ths of a rank. It is empty if values are ranks."""
    values: np.ndarray
    """It holds the uint16 value of each rank or dithered bin. It is empty if ranks are values."""
    dithered: bool
    key: int
    """It keys the first page's dither."""

    @classmethod
    def of(cls, height: int, lines: int, ranking: Ranking, places: np.ndarray | None) -> "Stage":
        """Return a stage for tiles of this size, which `at` then puts in place."""
        ranks, dither = np.zeros((2, -(-height // LANES), -(-lines // 16) * 16, LANES), np.uint16)
        return cls(
            box=(0, 0, 0, 0),
            lines=lines,
            rows=np.zeros((LANES, 32 * (-(-lines // 32) | 1)), np.uint16),
            ranks=ranks,
            dither=dither,
            places=np.zeros(0, np.uint32) if places is None else places,
            values=np.zeros(0, np.uint16) if ranking.values is None else ranking.values,
            dithered=ranking.dithered,
            key=ranking.seed * _PAGE_KEY % 2**32,
        )

    def at(self, box: tuple[int, int, int, int], tile: int) -> "Stage":
        """Return the same buffers, for the tile with this box and number."""
        return self._replace(box=(*box,), key=(self.key + tile * _TILE_KEY) % 2**32)


@inner
def take_page(stage: Stage, mosaic: np.ndarray, page: int) -> None:
    """Set the stage's dither for this page, and its ranks from the tile's samples in `mosaic`."""
    _shear(stage, mosaic)
    fill_dither(stage, page)
    ranks, dither, places = stage.ranks, stage.dither, stage.places
    for at in range(ranks.size if len(places) else 0):
        place = load(places, load(ranks, at, 1)[0], 1)
        if stage.dithered:
            place += load(dither, at, 1)[0]
        store(ranks, at, convert(place >> DITHER_BITS, np.uint16))


@inner
def give_page(stage: Stage, mosaic: np.ndarray) -> None:
    """Write the samples that the stage's ranks stand for into `mosaic`. Any ranks are safe."""
    ranks, dither, values = stage.ranks, stage.dither, stage.values
    for at in range(ranks.size if len(values) else 0):
        number = np.int64(load(ranks, at, 1)[0])
        if stage.dithered:
            number = (number << DITHER_BITS) + (np.int64(load(dither, at, 1)[0]) ^ 15)
        store(ranks, at, load(values, min(number, len(values) - 1), 1))
    _unshear(stage, mosaic)


@inner
def fill_dither(stage: Stage, page: int) -> None:
    """Set the stage's dither, if it has any. Each hash of 32 bits serves two lanes."""
    key = stage.key + page * _PAGE_KEY
    for at in range(0, stage.dither.size if stage.dithered else 0, 32):
        mixed = (convert(ramp(16), np.uint32) + (at >> 1)) * 0xC2B2AE3D ^ key
        mixed = (mixed ^ mixed >> 16) * 0x7FEB352D
        mixed = (mixed ^ mixed >> 15) * 0x846CA68B
        store(stage.dither, at, reinterpret(mixed ^ mixed >> 16, np.uint16) >> (16 - DITHER_BITS))


@bare_kernel
def restage(first: Stage, source: np.ndarray, page: int, second: Stage, target: np.ndarray) -> None:
    """Run `take_page` through one stage, and `give_page` through another with the same buffers."""
    take_page(first, source, page)
    give_page(second, target)


@bare_kernel
def stage_page(stage: Stage, mosaic: np.ndarray, page: int) -> None:
    """Run `take_page` from Python."""
    take_page(stage, mosaic, page)


@bare_kernel
def mark_used(samples: np.ndarray, used: np.ndarray) -> None:
    """Set `used[value]`, uint8 `[65536]`, for each value among the flat `samples`."""
    for at in range(len(samples)):
        used[samples[at]] = 1


@inner
def _shear(stage: Stage, page: np.ndarray) -> None:
    """Fill the stage's ranks from its box of `page`.

    The lines are as many as the box is wide, or one more: then a column of the same colour repeats.
    """
    (top, left, bottom, right), lines, rows, sheared = stage[:4]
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
def _unshear(stage: Stage, page: np.ndarray) -> None:
    """Invert `_shear`, into a `page` of uint16."""
    (top, left, bottom, right), lines, rows, sheared = stage[:4]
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
