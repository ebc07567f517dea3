"""The linear filters of pages that hear their parents, and the test of whether old ones serve."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.header import Header, Predictor
from lfgnn.codec.archive.recording.fit.edges import (
    candidate_edges,
    choose_edges,
    edges_of,
    find_shift,
    graph_of,
)
from lfgnn.codec.archive.recording.fit.footage import Footage, Heard, listen
from lfgnn.codec.archive.recording.plan import LAST, MOST_PAGES, Fit, stage_of
from lfgnn.codec.core.dense_layers import PHASES, WEIGHT_BITS, Networks, layer_spans
from lfgnn.codec.core.levels import rank_table, root_table
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Sensor
from lfgnn.codec.fit.least_squares import fit_taps
from lfgnn.codec.fit.rounding import round_finely

_STAGE_OF_AGE = np.array([stage_of(max(age, 1)) for age in range(MOST_PAGES + 1)])
_LEAST_ACTIVITY = 0.6
"""In cells: rounding alone makes errors of about this size."""
_TEST_SITES = 8000
_LEAST_RIM_BITS = 0.05
_SAMPLES_A_SITE = 64
"""A site takes about as long as coding twenty samples."""


@dataclass(frozen=True)
class Size:
    """The graph and the layers of a predictor that hears the pages before."""

    neighbours: int
    hidden: tuple[int, ...]
    sites: int
    """Samples for the linear filters."""
    fewest_samples: int
    """For fewer, the weights cost more bits than they save."""


SIZES = (
    Size(14, (), 6_000, 0),
    Size(20, (4,), 30_000, 30_000),
    Size(44, (16, 12), 50_000, 500_000),
    Size(80, (24, 16, 16), 160_000, 2_000_000),
)
_LARGEST = {"fast": 1, "default": 2, "max": 3}


def choose_size(effort: str, samples: int) -> Size:
    """The largest predictor that the effort allows and so many samples can pay for."""
    return [size for size in SIZES[: _LARGEST[effort] + 1] if size.fewest_samples <= samples][-1]


def starting_fit(
    footage: Footage,
    wanted: list[int],
    sensor: Sensor,
    tiling: Tiling,
    quality: Quality,
    black: int,
    size: Size,
) -> Fit:
    """Edges and filters for the pages `wanted`, and a network that changes nothing yet."""
    levels, phases = quality.levels, 1 if sensor.bayer == "none" else PHASES
    roots, middle = root_table(len(levels), black), wanted[len(wanted) // 2]
    shift = find_shift(footage.samples[middle], footage.samples[footage.pages[middle].parent])
    edges = candidate_edges(sensor, tiling.tile, shift)
    ages = {page: footage.pages[footage.pages[page].parent or 0].age for page in wanted}
    goes_on = footage.pages[middle].age > 1
    stages = {page: stage_of(age) if goes_on else 0 for page, age in ages.items()}
    counts, shares = _site_counts(stages, size.sites * (1 + (phases > 1)), footage.samples[0].size)
    steps, ranks = np.maximum(np.gradient(roots), 1), rank_table(levels)
    blur = _blur(footage, middle, quality, roots)
    heard = Heard.joined(listen(footage, counts, edges, roots.take(ranks), blur))
    stage = np.minimum(_STAGE_OF_AGE[heard.ages], len(shares) - 1)
    cases = stage * phases + heard.phases % phases
    moments = [_moments(heard, cases == case) for case in range(len(shares) * phases)]
    weights = shares.repeat(phases) / phases
    near, far = choose_edges(edges, np.stack(moments), weights, size.neighbours, tiling.tile)
    graph, chosen = graph_of(sensor, edges[near], edges[far]), near + far
    neighbours, taps, usual = heard.neighbours[:, chosen], [], 0.0
    for case, share in enumerate(weights):
        # A stage with too few sites of its own takes those of all.
        rows = cases == case if np.sum(cases == case) > 8 * len(chosen) else slice(None)
        own, targets = neighbours[rows], heard.targets[rows]
        taps.append(_fit_both(own, targets, len(near)))
        usual += share * _error(own, targets, taps[-1]) / max(len(targets), 1)
    typical = min(np.searchsorted(roots, np.median(np.append(heard.targets, 0))), len(levels) - 1)
    cell = max(min(quality.widths[typical] * steps[typical], usual), steps[typical])
    least = int(np.clip(_LEAST_ACTIVITY * cell, 1, 1 << 16))
    staged = np.reshape(taps, (len(shares), phases, -1))
    many = footage.coded_samples(wanted) > SIZES[-1].fewest_samples
    networks = _idle_networks(graph.inputs, size.hidden, phases if many else 1)
    predictor = Predictor(
        graph, black, least, int(min(usual + least, 1 << 17)), staged[0], networks
    )
    header = Header(tiling, levels, quality.quantiser(black), predictor)
    return Fit(header, staged[1:] if len(staged) > 1 else None)


def with_own_taps(footage: Footage, wanted: list[int], fit: Fit, quality: Quality) -> Fit:
    """`fit`, with taps of their own for those of the pages `wanted` that clearly gain by them.

    A specimen seldom moves or flashes by as much from each page to the next.
    """
    predictor = fit.header.predictor
    assert predictor is not None
    edges, phases, own_taps = edges_of(predictor.graph), len(predictor.taps), {}
    weights = phases * len(edges)
    sites = min(footage.coded_samples(wanted) // len(wanted) // _SAMPLES_A_SITE, 200 * weights)
    if sites < 40 * weights:
        return fit
    roots = root_table(len(quality.levels), predictor.black)
    blur = _blur(footage, wanted[0], quality, roots)
    counts, by_value = dict.fromkeys(wanted, sites), roots.take(rank_table(quality.levels))
    for page, heard in zip(wanted, listen(footage, counts, edges, by_value, blur, 2), strict=True):
        if len(heard.targets) < 20 * weights:
            continue
        shared = fit.taps[min(stage_of(int(heard.ages[0])), len(fit.taps) - 1)]
        taps, before, after = [], 1.0, 1.0
        for phase in range(phases):
            rows = heard.phases % phases == phase
            neighbours, targets = heard.neighbours[rows], heard.targets[rows]
            taps.append(_fit_both(neighbours, targets, len(predictor.graph.near)))
            before += _error(neighbours, targets, shared[phase])
            after += _error(neighbours, targets, taps[-1])
        # Taps flatter themselves on their own sites by half this share, and lose as much elsewhere.
        if np.log(before / after) > 1.5 * weights / len(heard.targets):
            own_taps[page] = np.array(taps)
    return replace(fit, own_taps=own_taps)


def excess_bits(footage: Footage, wanted: list[int], old: Fit, fresh: Fit) -> float:
    """The bits a sample that the filters of `old` would cost more than those of `fresh`.

    Both have the levels and the black of the pages `wanted`.
    """
    predictors = [fit.header.predictor for fit in (old, fresh) if fit.header.predictor]
    edges = [edges_of(predictor.graph) for predictor in predictors]
    levels = fresh.header.levels
    roots = root_table(len(levels), predictors[1].black).take(rank_table(levels))
    counts = dict.fromkeys(wanted, _TEST_SITES // len(wanted))
    heard = Heard.joined(listen(footage, counts, np.vstack(edges), roots, seed=1))
    errors = []
    for fit, own in zip((old, fresh), np.split(heard.neighbours, [len(edges[0])], 1), strict=True):
        taps = fit.taps[:, :, : own.shape[1]] / (1 << WEIGHT_BITS)
        rows = np.minimum(_STAGE_OF_AGE[heard.ages], len(taps) - 1), heard.phases % taps.shape[1]
        errors.append(np.abs((own * taps[rows]).sum(axis=1) - heard.targets).sum())
    floor = len(heard.targets) * predictors[1].least_activity / 4 + 1
    return float(np.log2((errors[0] + floor) / (errors[1] + floor)))


def rim_bits(footage: Footage, page: int, fit: Fit, small: Tiling, large: Tiling) -> float:
    """About the bits a sample that a page coded alone loses to the rims of smaller tiles."""
    predictor, levels = fit.header.predictor, fit.header.levels
    assert predictor is not None
    graph, roots = predictor.graph, root_table(len(levels), predictor.black)
    (heard,) = listen(footage, {page: 4000}, edges_of(graph), roots.take(rank_table(levels)))
    near, taps = len(graph.near), predictor.taps[0]
    rows = heard.phases % len(predictor.taps) == 0
    whole = _error(heard.neighbours[rows], heard.targets[rows], taps) + 1
    rim = _error(heard.neighbours[rows, :near], heard.targets[rows], taps[-near:]) + 1
    reach = np.ptp(np.vstack([graph.neighbours, (0, 0)]), axis=0)
    inside = [np.prod((1 - reach / tiling.tile).clip(0)) for tiling in (small, large)]
    return float((inside[1] - inside[0]) * max(np.log2(rim / whole), _LEAST_RIM_BITS))


def _blur(footage: Footage, page: int, quality: Quality, roots: np.ndarray) -> np.ndarray | None:
    """For each value, about the width in roots of the uniform error that coding leaves."""
    if quality.lossless:
        return None
    ranks = rank_table(quality.levels)
    widths = np.sqrt(quality.widths**2 - 1) * np.gradient(roots)
    if not quality.dither:
        # Cells that are centred on the prediction leave errors no larger than the prediction's.
        (heard,) = listen(footage, {page: 2000}, np.array([(LAST, 0, 0)]), roots.take(ranks))
        changes = np.abs(heard.targets - heard.neighbours[:, 0])
        widths = np.minimum(widths, 3 * changes.sum() / max(len(changes), 1))
    return widths.astype(np.float32).take(ranks)


def _fit_both(neighbours: np.ndarray, targets: np.ndarray, near: int) -> np.ndarray:
    """Integer taps: the whole filter, and then the rim's."""
    whole = rim = fit_taps(neighbours, targets)
    if near < len(whole):
        rim = fit_taps(neighbours[::2, :near], targets[::2])
    return np.concatenate([_rounded(whole), _rounded(rim)])


def _error(neighbours: np.ndarray, targets: np.ndarray, taps: np.ndarray) -> float:
    """The summed size of the whole filter's errors."""
    whole = (taps[: neighbours.shape[1]] / (1 << WEIGHT_BITS)).astype(np.float32)
    return float(np.abs(neighbours @ whole - targets).sum())


def _site_counts(
    stages: dict[int, int], sites: int, most: int
) -> tuple[dict[int, int], np.ndarray]:
    """The sites to take from each page, and each stage's share of the pages."""
    pages = Counter(stages.values())
    shares = np.array([pages[stage] for stage in range(max(pages) + 1)]) / len(stages)
    each = sites * np.sqrt(shares) / np.sqrt(shares).sum()
    return {page: min(int(each[s] / pages[s]) + 1, most) for page, s in stages.items()}, shares


def _moments(heard: Heard, rows: np.ndarray) -> np.ndarray:
    """See `choose_edges`. Rows with large rises count for less, so that they do not rule."""
    rises = heard.neighbours[rows] - heard.neighbours[rows, :1]
    rises[:, 0] = heard.targets[rows] - heard.neighbours[rows, 0]
    sizes = np.abs(rises).mean(axis=1, keepdims=True)
    rises /= np.sqrt(sizes + sizes.sum() / max(len(sizes), 1) + 1)
    return (rises.T @ rises).astype(np.float64)


def _rounded(taps: np.ndarray) -> np.ndarray:
    """Rounding the running sum keeps the taps' sum at exactly one."""
    return np.diff(round_finely(np.cumsum(taps).clip(-3, 3) / 8) * 8, prepend=0)


def _idle_networks(inputs: int, hidden: tuple[int, ...], count: int) -> Networks:
    random, spans = np.random.default_rng(0), layer_spans(inputs, hidden)
    weights = [random.normal(0, 0.7 / (b - a) ** 0.5, (count, b - a, n)) for a, b, n in spans]
    weights[-1] *= 0
    return Networks.exactly(list(map(round_finely, weights)))
