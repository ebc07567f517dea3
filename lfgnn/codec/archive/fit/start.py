"""The predictor that a fit starts from: filters by least squares, and a model's weights."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lfgnn.codec.archive.fit.efforts import Size, network_count
from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.header import REFINER_OTHER_INPUTS, Header, Predictor, Refiner
from lfgnn.codec.archive.predictor.causal_graph import OTHER_INPUTS, Graph, build_graph
from lfgnn.codec.core.dense_layers import PHASES, Networks, layer_spans
from lfgnn.codec.core.levels import find_black, rank_table, root_table
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Sensor
from lfgnn.codec.fit.least_squares import around, fit_taps, inner_sites
from lfgnn.codec.fit.rounding import round_finely
from lfgnn.codec.model import Model
from lfgnn.errors import UsageError

_LEAST_ACTIVITY = 0.6
"""In cells: rounding alone makes errors of about this size."""
_PHASE_SITES, _PHASE_GAIN = 8000, 0.02
"""The share of the error that filters for each phase must save. Chance alone saves 0.004."""
_REFINER_HIDDEN = (12, 8, 8)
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


def model_weights(model: Model, size: Size) -> list[np.ndarray]:
    """The model's layers of this size."""
    if size.part_of:
        return _narrowed(model_weights(model, size.part_of), size.part_of, size)
    tables = [model.tables.get(table_name(size, depth)) for depth in range(len(size.spans))]
    for table, (start, stop, width) in zip(tables, size.spans, strict=True):
        if table is None or table.shape != (PHASES, stop - start, width) or table.dtype != np.int16:
            raise UsageError(
                f"this model (codec={model.codec}) has no weights for codec=archive; "
                "make one with `lfgnn train codec=archive`"
            )
    return [table for table in tables if table is not None]


def _narrowed(layers: list[np.ndarray], whole: Size, part: Size) -> list[np.ndarray]:
    """The weights among the closest neighbours, the other inputs and each layer's first units."""
    groups = ((s.near, s.far, OTHER_INPUTS, *s.hidden) for s in (whole, part))
    kept = np.concatenate([np.arange(count) < few for count, few in zip(*groups, strict=True)])
    return [
        layer[:, kept[old.start : old.stop], : new.width]
        for layer, old, new in zip(layers, whole.spans, part.spans, strict=True)
    ]


def starting_header(
    samples: np.ndarray,
    sensor: Sensor,
    quality: Quality,
    model: Model,
    size: Size,
    sites: int,
    black: int | None = None,
) -> Header:
    """The model's networks of `size`, behind filters fitted to the frame.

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
    whole, usual = fit_filters(phases, graph.neighbours, sites * phases // PHASES)
    rim, _ = fit_filters(phases, graph.near, sites * phases // PHASES // 3)
    least = int(
        np.clip(_LEAST_ACTIVITY * max(min(quality.widths[middle] * rank, usual), rank), 1, 1 << 16)
    )
    usual = int(min(usual + least, 1 << 17))
    predictor = Predictor(graph, black, least, usual, np.hstack([whole, rim]), layers)
    return Header(Tiling.even(sensor.shape), levels, quality.quantiser(black), predictor)


def starting_refiner(predictor: Predictor, unit: int) -> Refiner:
    """A refiner that changes nothing yet. It hears the predictor's closest edges, both ways."""
    near, far = predictor.graph.near, predictor.graph.far
    near = near[np.argsort(np.hypot(*near.T), kind="stable")]
    before = np.concatenate([near[:12], far[:15]])
    around = np.concatenate([before, -before])
    # The closest come last, in the context that every layer reads.
    later = -np.concatenate([near[:10], far[:16]])[::-1]
    random, count = np.random.default_rng(0), len(predictor.networks)
    spans = layer_spans(len(around) + len(later) + REFINER_OTHER_INPUTS, _REFINER_HIDDEN)
    weights = [random.normal(0, 0.7 / (b - a) ** 0.5, (count, b - a, n)) for a, b, n in spans]
    weights[-1] *= 0
    return Refiner(around, later, unit, Networks.exactly(list(map(round_finely, weights))))


def _has_phases(fit_filters: Callable[..., tuple[np.ndarray, float]], graph: Graph) -> bool:
    """Whether the phases of a mono frame differ, as in a Bayer mosaic that does not say so."""
    apart, together = (fit_filters(n, graph.near[:12], _PHASE_SITES)[1] for n in (PHASES, 1))
    return apart < (1 - _PHASE_GAIN) * together


def _filters(
    samples: np.ndarray,
    roots: np.ndarray,
    phases: int,
    offsets: np.ndarray,
    sites: int,
) -> tuple[np.ndarray, float]:
    """Integer taps `[phases, offsets]`, and their mean error. `roots` is indexed by value."""
    y, x = inner_sites(samples.shape, offsets, sites, np.random.default_rng(0))
    neighbours, targets = roots.take(around(samples, y, x, offsets)), roots.take(samples[y, x])
    taps, error = [], 0.0
    for phase in range(phases):
        own = (2 * (y % 2) + x % 2) % phases == phase
        exact = fit_taps(neighbours[own], targets[own])
        error += np.abs(neighbours[own] @ exact - targets[own]).sum()
        # Rounding the running sum keeps the taps' sum at exactly one.
        taps.append(np.diff(round_finely(np.cumsum(exact).clip(-3, 3) / 8) * 8, prepend=0))
    return np.array(taps), error / max(len(y), 1)
