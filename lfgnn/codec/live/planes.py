"""The coder keeps a tile's past in int16 planes of `[line, lane]`, all in one flat array.

The first four planes are overwritten line by line, page after page. So the lines before the
present one tell of this page, and the others of the page before. The rest are rings of few lines.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import aligned_zeros
from lfgnn.support.jit import inlined, inner
from lfgnn.support.simd import load, splat, store

LANES = 32
"""Every loop of the engine takes this many samples at once."""
SAMPLE, MEAN, FRACTION, DEVIATION = range(4)
"""These are the sample and its running mean, both less 2¹⁵; the mean's 256ths; and the sample less
the filter's first stage."""
ERROR, SPREAD, CENTRE, BASE, FLIP, CONTEXT, RESIDUAL = range(4, 11)
"""These are the error, and its mean over the samples before; the predicted rank; the filter's first
stage; −1 where the residual is negated; its context; and the folded residual."""
PLANES = 11
NEAR_LINES, NEAR_LANES = 8, 2
"""A tap may reach so far in any plane but `DEVIATION`. So far out, a tile's edges are repeated."""
FAR_LINES, FAR_LANES = 384, 128
"""A tap may reach so far in `DEVIATION`, which is 0 outside the tile."""
_RING = 8


class Layout(NamedTuple):
    """It says where the planes of one tile lie."""

    height: int
    lines: int
    colours: int
    """It is 2 if the mosaic's colours alternate along rows and columns, and else 1."""
    stride: int
    """It leads from one line to the next."""
    margin: int
    """So many lines lie before each plane's first, and after its last."""
    span: int
    """It leads from one plane to the next."""
    ring: int
    """It masks a line's number in the rings. −1 keeps them all, for the fit to read."""

    @classmethod
    def of(
        cls, height: int, lines: int, colours: int, reach: tuple[int, int], whole: bool = False
    ) -> "Layout":
        """Return the layout for taps that `reach` so many lines and lanes."""
        stride = LANES * (-(-height // LANES) - (-max(reach[1], 2 * NEAR_LANES) // LANES))
        margin = max(reach[0], NEAR_LINES) + 1
        span = (max(lines, _RING) + 2 * margin) * stride
        span += (5 * LANES - span) % 2048  # No two planes meet in the same sets of the cache.
        return cls(height, lines, colours, stride, margin, span, -1 if whole else _RING - 1)

    def allocate(self, count: int) -> np.ndarray:
        """Make so many rows of zeroed planes, each on a cache line. Unused parts take no memory."""
        return aligned_zeros(count, PLANES * self.span, dtype=np.int16)

    def offset(self, plane: Any, line: Any, lane: Any) -> np.ndarray:
        """Return the way from a place in `SAMPLE` to one so many lines and lanes on, in `plane`."""
        return np.asarray(plane * self.span + line * self.stride + lane)


@inlined
def line_start(layout: Layout, plane: int, line: int) -> int:
    """Return the index of lane 0 of a line, in one of the first four planes."""
    return plane * layout.span + (layout.margin + line) * layout.stride


@inlined
def ring_start(layout: Layout, plane: int, line: int) -> int:
    """Return the index of lane 0 of a line, in one of the rings."""
    return plane * layout.span + (layout.margin + (line & layout.ring)) * layout.stride


@inlined
def repeat_lanes(planes: np.ndarray, layout: Layout, start: int) -> None:
    """Give the two lanes beyond each end of a line the value of the nearest of their colour."""
    other, end = np.uint64(min(layout.colours, layout.height) - 1), start + layout.height
    first, last, one = np.uint64(start), np.uint64(end - 1), np.uint64(1)
    planes[first - one - one], planes[first - one] = planes[first], planes[first + other]
    planes[last + one], planes[last + one + one] = planes[last - other], planes[last]


@inlined
def clear_outside(planes: np.ndarray, layout: Layout, start: int) -> None:
    """Zero the lanes of a line that lie below the tile, in its last vector."""
    if layout.height % LANES:
        store(planes, start + layout.height, splat(np.int16(0), LANES))


@inner
def repeat_line(planes: np.ndarray, start: int, height: int, step: int, count: int) -> None:
    """Copy a line at the tile's edge to `count` lines beyond it, which lie `step` apart."""
    for lane in range(start - NEAR_LANES, start + height + NEAR_LANES, 4):
        for line in range(1, count + 1):
            store(planes, lane + line * step, load(planes, lane, 4))
