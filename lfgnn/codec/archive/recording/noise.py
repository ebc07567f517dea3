"""The sensor's noise, estimated from the differences between pages.

One frame cannot tell noise from the sensor's fixed pattern or the specimen's fine texture. Both
cancel in the difference between two pages.
"""

import numpy as np

from lfgnn.codec.archive.recording.likeness import page_distances
from lfgnn.codec.engine import Sensor, Tables
from lfgnn.codec.fit.noise import (
    FEWEST_PATCHES,
    Noise,
    errors_in_patches,
    estimate_noise,
    noise_where_calm,
)

_PAIRS, _PATCHES = 6, 900
_SAME = 0.05
"""Two estimates that differ by less than this share are taken for the same noise."""


def estimate_group_noise(
    pages: np.ndarray, sensor: Sensor, previous: Tables | None = None
) -> Noise:
    """The noise of `pages [count, height, width]`, in the calmest parts of their differences.

    Each of a few pages is paired with the other that is most like it. A filter takes flashes and
    motion out of their difference, as far as the samples around can predict them. The noise in
    `previous`, the tables of the group before, is kept if these pages agree with it.
    """
    before = Noise.from_tables(previous or {})
    pairs = _pairs(pages)
    if not pairs:
        return before or estimate_noise(pages[0], sensor)
    found = [
        errors_in_patches(pages[a], sensor, _PATCHES // len(pairs), pages[b], seed=a)
        for a, b in pairs
    ]
    errors, levels = (np.concatenate(part) for part in zip(*found, strict=True))
    if len(errors) < FEWEST_PATCHES:
        return Noise(0, 0, 0)
    brightest = max(int(pages[page].max()) for page in np.unique(pairs))
    noise = noise_where_calm(errors, levels, brightest, differences=True)
    probed = np.quantile(levels, [0.001, 0.5, 0.999])
    if before and np.allclose(before.deviation(probed), noise.deviation(probed), _SAME):
        return before
    return noise


def _pairs(pages: np.ndarray) -> list[tuple[int, int]]:
    """Some pages from all through the group, each with its closest that is no mere copy."""
    distances = page_distances(pages)
    distances[distances == 0] = np.inf
    chosen = np.unique(np.linspace(0, len(pages) - 1, _PAIRS).round().astype(int))
    pairs = {(int(page), int(distances[page].argmin())) for page in chosen}
    return sorted({(min(pair), max(pair)) for pair in pairs if distances[pair] < np.inf})
