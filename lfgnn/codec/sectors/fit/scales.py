"""The network that gives each site's scale and shape is fitted here."""

import numpy as np

from lfgnn.codec.core.dense_layers import Networks
from lfgnn.codec.fit.learner import MEAN, Examples, Learner, Schedule
from lfgnn.codec.fit.losses import bin_ends
from lfgnn.codec.fit.weights import nearest_networks, random_layers
from lfgnn.codec.sectors.filters import magnitude_at
from lfgnn.codec.sectors.numbers import upper_edge
from lfgnn.codec.sectors.planes import INDEX, KIND
from lfgnn.codec.sectors.prediction import INPUTS

_LOSSLESS_START = (
    (8, 5, 2, 9, 34, 20, 1, -1, 21, 0, 5, 1, -6, -2, 31, -29),
    (-14, -8, 1, -1, -1, -5, -1, 1, 7, -7, 29, -2, -11, 3, 2, -32),
)
_LOSSY_START = (
    (7, 8, 4, 14, 22, 13, 4, 6, 2, 2, -8, 0, 5, 3, 21, -20),
    (-1, 5, -1, -7, -21, 28, 2, -3, -3, -3, 17, -3, -18, 16, 34, -10),
)
"""Each input has these hundredths in the scale and in the shape, from simulated microscopes."""
_RATE, _BUDGET, _MOST_PASSES = 0.05, 600_000, 8


def starting_networks(lossless: bool, hidden: tuple[int, ...] = ()) -> Networks:
    """Return a network that is linear in its inputs. Its hidden layers have no effect yet."""
    layers = random_layers(INPUTS, hidden)
    layers[-1][0, :INPUTS, 1:] = np.transpose(_LOSSLESS_START if lossless else _LOSSY_START) / 100
    return nearest_networks(layers)


def examples_of(records: np.ndarray, level: int, lossless: bool) -> Examples:
    """Return the examples in `records [sites, KIND + 1]` of one plane, which has this level."""
    index, kind = records[:, INDEX].astype(np.int64), records[:, KIND]
    edges = upper_edge(np.stack([index - 1, index]), kind, lossless)
    low, high = edges / magnitude_at.py_func(level)
    return Examples(records, bin_ends((low + high) / 2, high - low).astype(np.float32))


def fit_networks(start: Networks, planes: list[Examples], uses: int) -> Networks:
    """Fit `start` to the examples of some planes, and round it for so many `uses`."""
    records = np.concatenate([plane.records for plane in planes])
    examples = Examples(records, np.concatenate([plane.targets for plane in planes]))
    learner = Learner(start, threads=1, frozen=(MEAN,))  # The engine does not use that output.
    budget = min(_BUDGET, _MOST_PASSES * len(records))
    learner.fit(Schedule(_RATE, budget, least_gain=0), lambda: examples)
    fitted = learner.rounded(examples, uses)
    fitted.steps[-1][..., MEAN] = 1
    return fitted
