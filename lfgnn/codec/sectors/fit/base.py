"""The base layer has the one number for each lenslet that says most about all its views.

It is the lenslet's brightness, measured against the pattern that all lenslets share. That assumes
no depth, so it serves a transparent volume as well as a surface, and a lenslet that the frame's
edge cuts as well as a whole one.
"""

import numpy as np

from lfgnn.codec.sectors.sectors import Footprints

_BINS = 8
"""A footprint has this many bins along each side."""
_BAND = 1 << 18
_REACH = 0.3
"""The bell that favours the central views has this deviation, as a share of the pitch."""


def base_picture(samples: np.ndarray, footprints: Footprints, black: int) -> np.ndarray:
    """Predict each lenslet's centre by the pattern, above `black`: `[rows, columns]`."""
    sums, counts = _binned(samples, footprints, black)
    pattern = np.maximum(sums.sum(0) / np.maximum(counts.sum(0), 1), 1e-3)
    place = (np.arange(_BINS) - (_BINS - 1) / 2) / _BINS
    radius = np.hypot(place[:, None], place).ravel()
    weights = pattern * np.exp(-0.5 * (radius / _REACH) ** 2)
    light = counts @ (weights * pattern)
    gains = _filled(
        sums @ weights / np.maximum(light, 1e-9), light > 0.05 * light.max(), footprints
    )
    centre = max(pattern[radius == radius.min()].mean(), pattern.max() / 4)
    return gains * centre


def _binned(
    samples: np.ndarray, footprints: Footprints, black: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sum and count the samples in each bin of each footprint: `[lenslets, bins]` each."""
    (height, width), size = samples.shape, footprints.count[0] * footprints.count[1] * _BINS**2
    sums, counts, rows = np.zeros(size), np.zeros(size), max(_BAND // width, 1)
    for top in range(0, height, rows):
        y = np.arange(top, min(top + rows, height))[:, None]
        row, column, down, right = footprints.locate(y, np.arange(width))
        bins = (row * footprints.count[1] + column) * _BINS + down * _BINS // footprints.sites[0]
        bins = (bins * _BINS + right * _BINS // footprints.sites[1]).ravel()
        first = bins.min()
        own = slice(first, bins.max() + 1)
        sums[own] += np.bincount(bins - first, samples[top : top + rows].ravel())
        counts[own] += np.bincount(bins - first)
    return (sums - black * counts).reshape(-1, _BINS**2), counts.reshape(-1, _BINS**2)


def _filled(gains: np.ndarray, known: np.ndarray, footprints: Footprints) -> np.ndarray:
    """Lenslets with too little on the sensor repeat the nearest one in their row, or column."""
    gains, known = gains.reshape(footprints.count), known.reshape(footprints.count)
    for _ in range(2):
        first, last = known.argmax(1), known.shape[1] - 1 - known[:, ::-1].argmax(1)
        nearest = np.arange(known.shape[1]).clip(first[:, None], last[:, None])
        gains, known = (np.take_along_axis(array, nearest, 1).T for array in (gains, known))
    return gains
