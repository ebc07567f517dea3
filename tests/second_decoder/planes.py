"""The base layer's colours and planes, and the guides that they give."""

import numpy as np

from .arithmetic import clip, rounded

MARGIN = 6  # even, so that rows keep their parity


def filled(picture):
    """A picture's values, where −1 marked its empty sites."""
    values = np.maximum(picture, 0)
    rows = np.flatnonzero((picture >= 0).any(1))
    for r in rows:
        columns = np.flatnonzero(picture[r] >= 0)
        values[r] = values[r, np.arange(picture.shape[1]).clip(columns[0], columns[-1])]
    return values[np.arange(len(values)).clip(rows[0], rows[-1])] if len(rows) else values


def colours(greens, others, depth):
    """[3, rows, columns], in the order of the colours."""
    green = sum(filled(picture) << 14 >> depth for picture in greens) // len(greens)
    return np.array([green, *(filled(p) << 14 >> depth for p in others), green, green][:3])


def luma(x):
    return (x[1] + 2 * x[0] + x[2]) >> 2


def cubic(t):
    c0, c3 = rounded(-t * (32 - t) ** 2, 9), rounded(-t * t * (32 - t), 9)
    c1 = rounded(3 * t**3 - 160 * t * t + 65536, 9)
    return np.array([c0, c1, 128 - c0 - c1 - c3, c3])


class Planes:
    def __init__(self, base_colours, hexagonal):
        self.hex, (self.rows, self.columns) = hexagonal, base_colours.shape[1:]
        own = np.pad(base_colours, ((0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)), "edge")
        odd = np.arange(own.shape[1])[:, None] % 2

        def at(down, right):
            return np.roll(own, (-down, -right), (1, 2))

        above, below = (
            at(i, 0) + np.where(odd, at(i, self.hex), at(i, -self.hex)) for i in (-1, 1)
        )
        blurred = (2 * own + at(0, -1) + at(0, 1) + above + below) >> 3
        slopes = luma(at(0, 1) - at(0, -1)) >> 1, luma(below - above) >> 2
        self.planes = np.array([*own, *blurred, *slopes])

    def guides(self, site, displacement, direction, gain):
        """g₀ to g₄. The displacement is (down, right), in 32nds of a lenslet."""
        y = clip(32 * site.row + displacement[0], -64, 32 * (self.rows + 1) - 1)
        x = 32 * site.column + 16 * self.hex * (site.row % 2) + displacement[1]
        x = clip(x, -32, 32 * (self.columns + 1) - 1)
        total = 0
        for r, tap in enumerate(cubic(y % 32), (y >> 5) - 1):
            k, phase = divmod(x - 16 * self.hex * (r % 2), 32)
            total += (
                tap * self.planes[:, MARGIN + r, MARGIN + k - 1 : MARGIN + k + 3] @ cubic(phase)
            )
        planes = rounded(total, 14).tolist()
        o, (dy, dx) = planes[site.colour], direction
        itself = int(self.planes[site.colour, MARGIN + site.row, MARGIN + site.column])
        slope = (planes[6] * dx + planes[7] * dy) >> 8
        others = planes[3 + site.colour] - o, luma(planes) - o, slope, itself - o
        return [clip(o * gain >> 7, 0, 16383) - 8192, *(clip(v * gain >> 7, 16383) for v in others)]
