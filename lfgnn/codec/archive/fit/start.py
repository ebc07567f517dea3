"""A fit starts from filters that least squares gives, and from a model's weights."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lfgnn.codec.archive.fit.efforts import Size, network_count
from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.header import REFINER_OTHER_INPUTS, Header, Predictor, Refiner
from lfgnn.codec.archive.predictor.causal_graph import OTHER_INPUTS, Graph, build_graph
from lfgnn.codec.core.dense_layers import PHASES, Networks
from lfgnn.codec.core.levels import find_black, rank_table, root_table
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Sensor
from lfgnn.codec.fit.least_squares import around, fit_taps, inner_sites
from lfgnn.codec.fit.weights import narrowed, nearest_networks, random_layers, round_taps
from lfgnn.codec.model import Model
from lfgnn.errors import UsageError

_LEAST_ACTIVITY = 0.6
"""Rounding alone makes errors of about this many bins."""
_PHASE_SITES, _PHASE_GAIN = 8000, 0.02
"""Filters for each phase must save this share of the error. Chance alone saves 0.004."""
_REFINER_HIDDEN = (12, 8, 8)
_MODEL_PHASES = {
    "rggb": (0, 1, 2, 3),
    "grbg": (1, 0, 3, 2),
    "gbrg": (2, 3, 0, 1),
    "bggr": (3, 2, 1, 0),
    "none": (1, 1, 1, 1),
}


def model_phases(bayer: str) -> tuple[int, ...]:
    """Return which of a model's networks suits each phase. A model's own order is `rggb`."""
    return _MODEL_PHASES[bayer]


def table_name(size: Size, depth: int) -> str:
    """Return the name of a layer's int16 weights `[PHASES, inputs, outputs]` in a model."""
    return f"{size.name}_{depth}"


def model_weights(model: Model, size: Size) -> list[np.ndarray]:
    """Return the model's layers of this size."""
    if whole := size.part_of:  # It keeps the closest neighbours, and all other inputs.
        near, far = np.arange(whole.near) < size.near, np.arange(whole.far) < size.far
        inputs = np.concatenate([near, far, np.ones(OTHER_INPUTS, bool)])
        return narrowed(model_weights(model, whole), inputs, size.hidden)
    tables = [model.tables.get(table_name(size, depth)) for depth in range(len(size.spans))]
    for table, (start, stop, width) in zip(tables, size.spans, strict=True):
        if table is None or table.shape != (PHASES, stop - start, width) or table.dtype != np.int16:
            raise UsageError(
                f"this model (codec={model.codec}) has no weights for codec=archive; "
                "make one with `lfgnn train codec=archive`"
            )
    return [table for table in tables if table is not None]


def starting_header(
    samples: np.ndarray,
    sensor: Sensor,
    quality: Quality,
    model: Model,
    size: Size,
    sites: int,
    black: int | None = None,
) -> Header:
    """Return the model's networks of `size`, behind filters fitted to the frame.

    The filters of the four phases share `sites` samples. `black` is found unless it is given.
    """
    levels, random = quality.levels, np.random.default_rng(0)
    graph = build_graph(sensor.lattice, sensor.shape, size.near, size.far)
    some = rank_table(levels).take(random.choice(samples.reshape(-1), 1 << 15))
    black = find_black(some) if black is None else black
    middle = min(int(np.median(some)), len(levels) - 2)
    roots = root_table(len(levels), black)
    rank = roots[middle + 1] - roots[middle]

    fit_filters = partial(_filters, samples, roots.take(rank_table(levels)))
    phases = PHASES if sensor.bayer != "none" or _has_phases(fit_filters, graph) else 1
    count = min(network_count(samples.size), phases)
    networks = list(model_phases("none")[:1] if count == 1 else model_phases(sensor.bayer))
    layers = Networks.exactly([table[networks] for table in model_weights(model, size)])
    whole, error = fit_filters(phases, graph.neighbours, sites * phases // PHASES)
    rim, _ = fit_filters(phases, graph.near, sites * phases // PHASES // 3)
    least, usual = activities(error, rank, quality.widths[middle])
    predictor = Predictor(graph, black, least, usual, np.hstack([whole, rim]), layers)
    return Header(Tiling.even(sensor.shape), levels, quality.quantiser(black), predictor)


def activities(error: float, rank: float, width: float) -> tuple[int, int]:
    """Return a predictor's least and usual activity, from its filter's mean `error` in roots.

    A typical rank spans `rank` roots, and a typical bin `width` ranks.
    """
    least = int(np.clip(_LEAST_ACTIVITY * max(min(width * rank, error), rank), 1, 1 << 16))
    return least, int(min(error + least, 1 << 17))


def starting_refiner(predictor: Predictor, unit: int) -> Refiner:
    """Return a refiner with no effect yet, which reads the predictor's closest edges both ways."""
    near, far = predictor.graph.near, predictor.graph.far
    near = near[np.argsort(np.hypot(*near.T), kind="stable")]
    before = np.concatenate([near[:12], far[:15]])
    around = np.concatenate([before, -before])
    # The closest come last, in the context that every layer reads.
    later = -np.concatenate([near[:10], far[:16]])[::-1]
    inputs = len(around) + len(later) + REFINER_OTHER_INPUTS
    layers = random_layers(inputs, _REFINER_HIDDEN, len(predictor.networks))
    return Refiner(around, later, unit, nearest_networks(layers))


def _has_phases(fit_filters: Callable[..., tuple[np.ndarray, float]], graph: Graph) -> bool:
    """Say whether the phases of a mono frame differ, as in a Bayer mosaic that does not say so."""
    apart, together = (fit_filters(n, graph.near[:12], _PHASE_SITES)[1] for n in (PHASES, 1))
    return apart < (1 - _PHASE_GAIN) * together


def _filters(
    samples: np.ndarray, roots: np.ndarray, phases: int, offsets: np.ndarray, sites: int
) -> tuple[np.ndarray, float]:
    """Return integer taps `[phases, offsets]` and their mean error. `roots` is indexed by value."""
    y, x = inner_sites(samples.shape, offsets, sites, np.random.default_rng(0))
    neighbours, targets = roots.take(around(samples, y, x, offsets)), roots.take(samples[y, x])
    taps, error = [], 0.0
    for phase in range(phases):
        own = (2 * (y % 2) + x % 2) % phases == phase
        exact = fit_taps(neighbours[own], targets[own])
        error += np.abs(neighbours[own] @ exact - targets[own]).sum()
        taps.append(round_taps(exact))
    return np.array(taps), error / max(len(y), 1)
