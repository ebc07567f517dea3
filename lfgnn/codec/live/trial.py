"""A small share of a group, which the real sweep codes so that the fit can look into its planes."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.live.header import Header
from lfgnn.codec.live.lanes import LANES
from lfgnn.codec.live.planes import FAR_LANES, FAR_LINES, SAMPLE, Layout
from lfgnn.codec.live.quality import Quantiser
from lfgnn.codec.live.ranks import look_up_ranks
from lfgnn.codec.live.shear import LAG, band_buffer, shear, sheared_shape
from lfgnn.codec.live.sweep import find_residuals

PATCH = (128, 256)
DEPTH = 10
SHARE = 16
MOST = 1 << 20
_RIM = 6
"""The columns at each side of a patch, whose neighbours belong to another."""
_GOLDEN = np.array([0.8191725134, 0.6710436067, 0.5497004779])
"""Multiples of these, modulo 1, spread evenly through a cube."""


class Sites(NamedTuple):
    """Some samples of the trial."""

    at: np.ndarray
    """Their indices in the plane `SAMPLE`."""
    colour: np.ndarray
    """`colours · the line's colour + the lane's`."""


class Trial:
    """Patches from all over the group, side by side, each through some pages of its own."""

    def __init__(
        self, samples: np.ndarray, quantiser: Quantiser, colours: int, period: int
    ) -> None:
        pages, width = _patches(samples, period)
        height, lines = pages.shape[1], pages.shape[2] + pages.shape[2] % colours
        self.depth = len(pages)
        self.layout = Layout.of(height, lines, colours, (FAR_LINES, FAR_LANES // 2), whole=True)
        self.planes = self.layout.allocate()
        shape = (self.depth, *sheared_shape(height, lines))
        self._ranks, self._dither = np.zeros((2, *shape), np.uint16)
        rows = band_buffer(lines)
        for age, (ranks, dither) in enumerate(zip(self._ranks, self._dither, strict=True)):
            shear(pages[age], (0, 0, *pages.shape[1:]), lines, rows, ranks)
            quantiser.ranking.fill_dither(dither, age, 0)
            if quantiser.places is not None:
                look_up_ranks(ranks, quantiser.places, dither, quantiser.ranking.dithered)
        self.residuals = np.empty((lines, LANES * shape[1]), np.uint16)
        self.numbers = np.empty_like(self.residuals)
        self._width = width if width < pages.shape[2] or width < samples.shape[2] else 0
        self._random = np.random.default_rng(0)

    def sweep(self, header: Header, age: int) -> None:
        """Code the page of this age. Those before it must have been the last to be coded."""
        rule = header.rule(self.layout, age, self.depth == 1)
        pages = self._ranks[age], self._dither[age]
        find_residuals(self.planes, self.layout, rule, *pages, self.residuals, self.numbers)

    def sites(self, count: int) -> Sites:
        """About `count` samples at random, away from the edges of their patches."""
        layout = self.layout
        line = np.sort(self._random.integers(min(4, layout.lines - 1), layout.lines, count))
        lane = self._random.integers(min(2, layout.height - 1), layout.height, count)
        kept = self.inside(line, lane)
        line, lane = line[kept], lane[kept]
        colour = line % layout.colours * layout.colours + lane % layout.colours
        return Sites(layout.offset(SAMPLE, layout.margin + line, lane), colour)

    def inside(self, line: np.ndarray, lane: np.ndarray) -> np.ndarray:
        """Which of these samples lie away from the joins of the patches."""
        if not self._width:
            return np.ones(np.broadcast(line, lane).shape, bool)
        return np.asarray((line - LAG * lane + _RIM) % self._width >= 2 * _RIM)

    def look(self, sites: Sites, offsets: np.ndarray) -> np.ndarray:
        """What the planes hold at each of `offsets` from each site: int16 `[offsets, sites]`."""
        return self.planes.take(offsets[:, None] + sites.at)

    def plane(self, plane: int) -> np.ndarray:
        """A whole plane, `[lines, lanes]`."""
        layout = self.layout
        start = layout.offset(plane, layout.margin, 0)
        return self.planes[start:][: layout.lines * layout.stride].reshape(layout.lines, -1)[
            :, : layout.height
        ]


def _patches(samples: np.ndarray, period: int) -> tuple[np.ndarray, int]:
    """The trial's pages, read-only, and the width of each patch in them."""
    pages, height, width = samples.shape
    depth = min(-(-pages // period), DEPTH)
    rows, columns = min(height, PATCH[0]), min(width, PATCH[1] // (1 + (depth > 1)))
    columns -= columns % 2 if columns > 1 else 0
    size = depth * rows * columns
    count = max(min(max(samples.size // SHARE, 1 << 17), MOST, samples.size) // size, 1)
    room = np.array([pages - (depth - 1) * period, height - rows + 1, width - columns + 1])
    corners = ((0.5 + np.arange(count)[:, None] * _GOLDEN) % 1 * room).astype(int) & [-1, -2, -2]
    parts = [samples[page::period, y : y + rows, x : x + columns][:depth] for page, y, x in corners]
    joined = np.concatenate(parts, axis=2)
    joined.flags.writeable = False
    return joined, columns if columns > 4 * _RIM else 0
