"""How much the pages of a group differ from each other."""

import numpy as np

_SITES = 3072
_APART = 2
"""Columns between the two samples of a site, so that both have one colour."""


def page_distances(pages: np.ndarray) -> np.ndarray:
    """float `[pages, pages]`: the mean difference between each two of `pages`, at some sites.

    It is taken between square roots, so that bright places do not rule it. Half of it is between
    the rises from one sample to a near one, which a flash changes far less than a new texture does.
    """
    count, height, width = pages.shape
    random, flat = np.random.default_rng(0), pages.reshape(count, -1)
    sites = np.sort(random.integers(height * width, size=_SITES))
    changing = np.ptp(flat.take(sites, axis=1), axis=0) > 0
    if changing.mean() < 0.5 and count > 1:  # Look harder for the few places that tell anything.
        sites = np.sort(
            random.integers(height * width, size=int(_SITES / (changing.mean() + 0.02)))
        )
        sites = np.append(sites[np.ptp(flat.take(sites, axis=1), axis=0) > 0], 0)
    first, second = (flat.take(sites - apart, axis=1, mode="clip") for apart in (0, _APART))
    darkest = min(first.min(), second.min())
    first, second = (np.sqrt((part - darkest).astype(np.float32) + 16) for part in (first, second))
    marks = np.hstack([first, first - second])
    distances = np.zeros((count, count))
    for page in range(1, count):
        distances[page, :page] = np.abs(marks[:page] - marks[page]).mean(axis=1)
    return distances + distances.T
