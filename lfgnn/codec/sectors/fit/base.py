"""The base layer's picture: the one number for each lenslet that says most about all its views.

It is the lenslet's brightness, measured against the pattern that all lenslets share. That assumes
no depth, so it serves a transparent volume as well as a surface, and a lenslet that the frame's
edge cuts as well as a whole one.
"""

import numpy as np

from lfgnn.codec.sectors.sectors import Cells

_BINS = 8
"""Along each side of a cell."""
_BAND = 1 << 18
_REACH = 0.3
"""The deviation of the bell that favours the central views, as a share of the pitch."""


def base_picture(samples: np.ndarray, cells: Cells, black: int) -> np.ndarray:
    """`[rows, columns]`: what each lenslet's centre would be by the pattern, above `black`."""
    sums, counts = _binned(samples, cells, black)
    pattern = np.maximum(sums.sum(0) / np.maximum(counts.sum(0), 1), 1e-3)
    place = (np.arange(_BINS) - (_BINS - 1) / 2) / _BINS
    radius = np.hypot(place[:, None], place).ravel()
    weights = pattern * np.exp(-0.5 * (radius / _REACH) ** 2)
    light = counts @ (weights * pattern)
    gains = _filled(sums @ weights / np.maximum(light, 1e-9), light > 0.05 * light.max(), cells)
    centre = max(pattern[radius == radius.min()].mean(), pattern.max() / 4)
    return gains * centre


def _binned(samples: np.ndarray, cells: Cells, black: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the count of the samples in each bin of each cell: `[lenslets, bins]` each."""
    (height, width), size = samples.shape, cells.count[0] * cells.count[1] * _BINS**2
    sums, counts, rows = np.zeros(size), np.zeros(size), max(_BAND // width, 1)
    for top in range(0, height, rows):
        y = np.arange(top, min(top + rows, height))[:, None]
        row, column, down, right = cells.locate(y, np.arange(width))
        bins = (row * cells.count[1] + column) * _BINS + down * _BINS // cells.sites[0]
        bins = (bins * _BINS + right * _BINS // cells.sites[1]).ravel()
        first = bins.min()
        own = slice(first, bins.max() + 1)
        sums[own] += np.bincount(bins - first, samples[top : top + rows].ravel())
        counts[own] += np.bincount(bins - first)
    return (sums - black * counts).reshape(-1, _BINS**2), counts.reshape(-1, _BINS**2)


def _filled(gains: np.ndarray, known: np.ndarray, cells: Cells) -> np.ndarray:
    """Lenslets with too little on the sensor repeat the nearest one in their row, or column."""
    gains, known = gains.reshape(cells.count), known.reshape(cells.count)
    for _ in range(2):
        first, last = known.argmax(1), known.shape[1] - 1 - known[:, ::-1].argmax(1)
        nearest = np.arange(known.shape[1]).clip(first[:, None], last[:, None])
        gains, known = (np.take_along_axis(array, nearest, 1).T for array in (gains, known))
    return gains
