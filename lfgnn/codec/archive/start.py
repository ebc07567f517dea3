"""The predictor that a fit starts from: filters by least squares, and a model's weights."""

import numpy as np

from lfgnn.codec.archive.efforts import Size, network_count
from lfgnn.codec.archive.graph import build_graph
from lfgnn.codec.archive.levels import find_black, rank_table, root_table
from lfgnn.codec.archive.predictor import PHASES, Layer, Predictor
from lfgnn.codec.archive.regression import around, fit_taps, inner_sites
from lfgnn.codec.archive.rounding import round_finely
from lfgnn.codec.engine import Sensor
from lfgnn.codec.model import Model
from lfgnn.errors import UsageError

_MODEL_PHASES = {
    "rggb": (0, 1, 2, 3),
    "grbg": (1, 0, 3, 2),
    "gbrg": (2, 3, 0, 1),
    "bggr": (3, 2, 1, 0),
    "none": (1, 1, 1, 1),
}


def model_phases(bayer: str) -> tuple[int, ...]:
    """Which of a model's networks suits each phase. A model's own order is `rggb`."""
    return _MODEL_PHASES[bayer]


def table_name(size: Size, depth: int) -> str:
    """The name of a layer's int16 weights `[PHASES, inputs, outputs]` in a model."""
    return f"{size.name}_{depth}"


def starting_layers(model: Model, size: Size, sensor: Sensor) -> tuple[Layer, ...]:
    """The model's layers of this size, for the phases of `sensor`."""
    shared = network_count(sensor.shape[0] * sensor.shape[1]) == 1
    networks = list(model_phases("none")[:1] if shared else model_phases(sensor.bayer))
    layers = []
    for depth, (start, stop, width) in enumerate(size.spans):
        table = model.tables.get(table_name(size, depth))
        if table is None or table.shape != (PHASES, stop - start, width) or table.dtype != np.int16:
            raise UsageError(
                f"this model (codec={model.codec}) has no weights for codec=archive; "
                "make one with `lfgnn train codec=archive`"
            )
        layers.append(Layer(table[networks], np.ones((len(networks), 1, width), np.int16)))
    return tuple(layers)


def starting_predictor(
    samples: np.ndarray,
    sensor: Sensor,
    levels: np.ndarray,
    step: float,
    size: Size,
    layers: tuple[Layer, ...],
    sites: int,
) -> Predictor:
    """A predictor with `layers`, whose filters suit the frame when cells are `step` ranks wide."""
    random, ranks = np.random.default_rng(0), rank_table(levels)
    graph = build_graph(sensor.lattice, sensor.shape, size.near, size.far)
    some = ranks.take(random.choice(samples.reshape(-1), min(samples.size, 1 << 16)))
    black = find_black(some)
    roots = root_table(len(levels), black)
    middle = min(int(np.median(some)), len(levels) - 2)
    cell = step * (roots[middle + 1] - roots[middle])

    phases = 1 if sensor.bayer == "none" and len(layers[0].counts) == 1 else PHASES
    plane = roots.take(ranks)
    whole, usual = _filters(samples, plane, graph.neighbours, phases, sites, cell, step, random)
    rim, _ = _filters(samples, plane, graph.near, phases, sites // 3, cell, step, random)
    least = int(np.clip(cell / 4, 1, 1 << 16))
    usual_activity = int(np.clip(usual + least, 1, 1 << 17))
    return Predictor(graph, black, least, usual_activity, np.hstack([whole, rim]), layers)


def _filters(
    samples: np.ndarray,
    roots: np.ndarray,
    offsets: np.ndarray,
    phases: int,
    sites: int,
    cell: float,
    step: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Integer taps `[phases, offsets]`, and their mean error. `roots` is indexed by value."""
    y, x = inner_sites(samples.shape, offsets, sites, random)
    neighbours, targets = roots.take(around(samples, y, x, offsets)), roots.take(samples[y, x])
    if step > 1:
        neighbours = neighbours + NOISE * cell * (random.random(neighbours.shape) - 0.5)
    taps, error = [], 0.0
    for phase in range(phases):
        own = (2 * (y % 2) + x % 2) % phases == phase
        exact = fit_taps(neighbours[own], targets[own])
        error += np.abs(neighbours[own] @ exact - targets[own]).sum()
        # Rounding the running sum keeps the taps' sum at exactly one.
        taps.append(np.diff(round_finely(np.cumsum(exact).clip(-3, 3) / 8) * 8, prepend=0))
    return np.array(taps), error / max(len(y), 1)


NOISE = 0.7
