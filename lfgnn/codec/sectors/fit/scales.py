"""Fits the network that gives each site's scale and shape, with the archive engine's learner."""

import numpy as np

from lfgnn.codec.core.dense_layers import PHASES, Networks, layer_spans
from lfgnn.codec.fit.examples import Examples
from lfgnn.codec.fit.learner import Learners
from lfgnn.codec.fit.products import ROWS
from lfgnn.codec.fit.rounding import round_finely
from lfgnn.codec.fit.schedule import Schedule, follow
from lfgnn.codec.sectors.filters import magnitude_at
from lfgnn.codec.sectors.numbers import upper_edge
from lfgnn.codec.sectors.planes import INDEX, KIND
from lfgnn.codec.sectors.prediction import INPUTS

Lesson = tuple[np.ndarray, np.ndarray]
"""Of some sites: the network's inputs, two to an int32, and their cells' ends in magnitudes."""

_LOSSLESS_START = (
    (8, 5, 2, 9, 34, 20, 1, -1, 21, 0, 5, 1, -6, -2, 31, -29),
    (-14, -8, 1, -1, -1, -5, -1, 1, 7, -7, 29, -2, -11, 3, 2, -32),
)
_LOSSY_START = (
    (7, 8, 4, 14, 22, 13, 4, 6, 2, 2, -8, 0, 5, 3, 21, -20),
    (-1, 5, -1, -7, -21, 28, 2, -3, -3, -3, 17, -3, -18, 16, 34, -10),
)
"""In hundredths: each input's weight in the scale and in the shape, from simulated microscopes."""
_SCHEDULE = Schedule(rate=0.05, visits=600_000)
_NARROWEST_CELL = 0.125
_MOST_PASSES = 8


def starting_networks(lossless: bool, hidden: tuple[int, ...] = ()) -> Networks:
    """A network that is linear in its inputs. Its hidden layers have no effect yet."""
    random = np.random.default_rng(0)
    spans = layer_spans(INPUTS, hidden)
    layers = [random.normal(0, 0.7 / (b - a) ** 0.5, (1, b - a, n)) for a, b, n in spans]
    layers[-1][:] = 0
    layers[-1][0, :INPUTS, 1:] = np.transpose(_LOSSLESS_START if lossless else _LOSSY_START) / 100
    return Networks.exactly([round_finely(layer) for layer in layers])


def lesson_of(records: np.ndarray, level: int, lossless: bool) -> Lesson:
    """The lesson of `records [sites, KIND + 1]` from one plane, which has this level."""
    index, kind = records[:, INDEX].astype(np.int64), records[:, KIND]
    ends = upper_edge(np.stack([index - 1, index]), kind, lossless) / magnitude_at.py_func(level)
    middle, half = (ends[0] + ends[1]) / 2, np.maximum(ends[1] - ends[0], _NARROWEST_CELL) / 2
    return records[:, :INDEX], np.stack([middle - half, middle + half], axis=1, dtype=np.float32)


def fit_networks(start: Networks, lessons: list[Lesson], uses: int) -> Networks:
    """`start`, fitted to `lessons`, and rounded as finely as `uses` sites make worth while."""
    inputs, ends = (np.concatenate(parts) for parts in zip(*lessons, strict=True))
    examples = Examples(inputs, ends, np.array([0] + [len(ends)] * PHASES))
    learners = Learners(start, False, threads=1)
    learners.each[0].free[-ROWS] = 0  # The first output would move the mean, and is not used.
    visits = min(_SCHEDULE.visits, _MOST_PASSES * len(ends))
    follow(_SCHEDULE._replace(visits=visits), learners, lambda: examples)
    fitted = learners.rounded(examples, uses)
    fitted.steps[-1][..., 0] = 1
    return fitted
