"""These functions fit the linear filters of inter pages, and test whether old ones serve."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.fit.start import activities
from lfgnn.codec.archive.header import Header, Predictor
from lfgnn.codec.archive.recording.fit.edges import (
    candidate_edges,
    choose_edges,
    edges_of,
    find_shift,
    graph_of,
)
from lfgnn.codec.archive.recording.fit.group import Neighbourhoods, PageGroup, gather_neighbours
from lfgnn.codec.archive.recording.plan import LAST, MOST_PAGES, Fit, stage_of
from lfgnn.codec.core.dense_layers import PHASES, WEIGHT_BITS
from lfgnn.codec.core.levels import rank_table, root_table
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Sensor
from lfgnn.codec.fit.least_squares import fit_taps
from lfgnn.codec.fit.weights import nearest_networks, random_layers, round_taps

_STAGE_OF_AGE = np.array([stage_of(max(age, 1)) for age in range(MOST_PAGES + 1)])
_TEST_SITES = 8000
_LEAST_RIM_BITS = 0.05
_SAMPLES_A_SITE = 64
"""A site takes about as long as coding twenty samples."""


@dataclass(frozen=True)
class Size:
    """It sizes the graph and the layers of an inter page's predictor."""

    neighbours: int
    hidden: tuple[int, ...]
    sites: int
    """The linear filters are fitted to this many samples."""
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
    """Return the largest predictor that the effort allows and so many samples can pay for."""
    return [size for size in SIZES[: _LARGEST[effort] + 1] if size.fewest_samples <= samples][-1]


def starting_fit(
    group: PageGroup,
    wanted: list[int],
    sensor: Sensor,
    tiling: Tiling,
    quality: Quality,
    black: int,
    size: Size,
) -> Fit:
    """Return edges and filters for the pages `wanted`, and a network that changes nothing yet."""
    levels, phases = quality.levels, 1 if sensor.bayer == "none" else PHASES
    roots, middle = root_table(len(levels), black), wanted[len(wanted) // 2]
    shift = find_shift(group.samples[middle], group.samples[group.pages[middle].parent])
    edges = candidate_edges(sensor, tiling.tile, shift)
    ages = {page: group.pages[group.pages[page].parent or 0].age for page in wanted}
    goes_on = group.pages[middle].age > 1
    stages = {page: stage_of(age) if goes_on else 0 for page, age in ages.items()}
    counts, shares = _site_counts(stages, size.sites * (1 + (phases > 1)), group.samples[0].size)
    steps, ranks = np.maximum(np.gradient(roots), 1), rank_table(levels)
    blur = _blur(group, middle, quality, roots)
    gathered = Neighbourhoods.joined(
        gather_neighbours(group, counts, edges, roots.take(ranks), blur)
    )
    stage = np.minimum(_STAGE_OF_AGE[gathered.ages], len(shares) - 1)
    cases = stage * phases + gathered.phases % phases
    moments = [_moments(gathered, cases == case) for case in range(len(shares) * phases)]
    weights = shares.repeat(phases) / phases
    near, far = choose_edges(edges, np.stack(moments), weights, size.neighbours, tiling.tile)
    graph, chosen = graph_of(sensor, edges[near], edges[far]), near + far
    neighbours, taps, error = gathered.neighbours[:, chosen], [], 0.0
    for case, share in enumerate(weights):
        # A stage with too few sites of its own takes those of all.
        rows = cases == case if np.sum(cases == case) > 8 * len(chosen) else slice(None)
        own, targets = neighbours[rows], gathered.targets[rows]
        taps.append(_fit_both(own, targets, len(near)))
        error += share * _error(own, targets, taps[-1]) / max(len(targets), 1)
    typical = min(
        np.searchsorted(roots, np.median(np.append(gathered.targets, 0))), len(levels) - 1
    )
    least, usual = activities(error, steps[typical], quality.widths[typical])
    staged = np.reshape(taps, (len(shares), phases, -1))
    many = group.coded_samples(wanted) > SIZES[-1].fewest_samples
    networks = nearest_networks(random_layers(graph.inputs, size.hidden, phases if many else 1))
    predictor = Predictor(graph, black, least, usual, staged[0], networks)
    header = Header(tiling, levels, quality.quantiser(black), predictor)
    return Fit(header, staged[1:] if len(staged) > 1 else None)


def with_own_taps(group: PageGroup, wanted: list[int], fit: Fit, quality: Quality) -> Fit:
    """Return `fit`, with taps of their own for the `wanted` pages that clearly gain by them.

    A specimen seldom moves or flashes by as much from each page to the next.
    """
    predictor = fit.header.predictor
    assert predictor is not None
    edges, phases, own_taps = edges_of(predictor.graph), len(predictor.taps), {}
    weights = phases * len(edges)
    sites = min(group.coded_samples(wanted) // len(wanted) // _SAMPLES_A_SITE, 200 * weights)
    if sites < 40 * weights:
        return fit
    roots = root_table(len(quality.levels), predictor.black)
    blur = _blur(group, wanted[0], quality, roots)
    counts, by_value = dict.fromkeys(wanted, sites), roots.take(rank_table(quality.levels))
    for page, gathered in zip(
        wanted, gather_neighbours(group, counts, edges, by_value, blur, 2), strict=True
    ):
        if len(gathered.targets) < 20 * weights:
            continue
        shared = fit.taps[min(stage_of(int(gathered.ages[0])), len(fit.taps) - 1)]
        taps, before, after = [], 1.0, 1.0
        for phase in range(phases):
            rows = gathered.phases % phases == phase
            neighbours, targets = gathered.neighbours[rows], gathered.targets[rows]
            taps.append(_fit_both(neighbours, targets, len(predictor.graph.near)))
            before += _error(neighbours, targets, shared[phase])
            after += _error(neighbours, targets, taps[-1])
        # Taps flatter themselves on their own sites by half this share, and lose as much elsewhere.
        if np.log(before / after) > 1.5 * weights / len(gathered.targets):
            own_taps[page] = np.array(taps)
    return replace(fit, own_taps=own_taps)


def excess_bits(group: PageGroup, wanted: list[int], old: Fit, fresh: Fit) -> float:
    """Return the bits a sample that the filters of `old` would cost more than those of `fresh`.

    Both have the levels and the black of the pages `wanted`.
    """
    predictors = [fit.header.predictor for fit in (old, fresh) if fit.header.predictor]
    edges = [edges_of(predictor.graph) for predictor in predictors]
    levels = fresh.header.levels
    roots = root_table(len(levels), predictors[1].black).take(rank_table(levels))
    counts = dict.fromkeys(wanted, _TEST_SITES // len(wanted))
    gathered = Neighbourhoods.joined(
        gather_neighbours(group, counts, np.vstack(edges), roots, seed=1)
    )
    errors = []
    for fit, own in zip(
        (old, fresh), np.split(gathered.neighbours, [len(edges[0])], 1), strict=True
    ):
        taps = fit.taps[:, :, : own.shape[1]] / (1 << WEIGHT_BITS)
        rows = (
            np.minimum(_STAGE_OF_AGE[gathered.ages], len(taps) - 1),
            gathered.phases % taps.shape[1],
        )
        errors.append(np.abs((own * taps[rows]).sum(axis=1) - gathered.targets).sum())
    floor = len(gathered.targets) * predictors[1].least_activity / 4 + 1
    return float(np.log2((errors[0] + floor) / (errors[1] + floor)))


def rim_bits(group: PageGroup, page: int, fit: Fit, small: Tiling, large: Tiling) -> float:
    """Return about the bits a sample that a page coded alone loses to the rims of smaller tiles."""
    predictor, levels = fit.header.predictor, fit.header.levels
    assert predictor is not None
    graph, roots = predictor.graph, root_table(len(levels), predictor.black)
    (gathered,) = gather_neighbours(
        group, {page: 4000}, edges_of(graph), roots.take(rank_table(levels))
    )
    near, taps = len(graph.near), predictor.taps[0]
    rows = gathered.phases % len(predictor.taps) == 0
    whole = _error(gathered.neighbours[rows], gathered.targets[rows], taps) + 1
    rim = _error(gathered.neighbours[rows, :near], gathered.targets[rows], taps[-near:]) + 1
    reach = np.ptp(np.vstack([graph.neighbours, (0, 0)]), axis=0)
    inside = [np.prod((1 - reach / tiling.tile).clip(0)) for tiling in (small, large)]
    return float((inside[1] - inside[0]) * max(np.log2(rim / whole), _LEAST_RIM_BITS))


def _blur(group: PageGroup, page: int, quality: Quality, roots: np.ndarray) -> np.ndarray | None:
    """Estimate, for each value, the width in roots of the uniform error that coding leaves."""
    if quality.lossless:
        return None
    ranks = rank_table(quality.levels)
    widths = np.sqrt(quality.widths**2 - 1) * np.gradient(roots)
    if not quality.dither:
        # Bins that are centred on the prediction leave errors no larger than the prediction's.
        (gathered,) = gather_neighbours(
            group, {page: 2000}, np.array([(LAST, 0, 0)]), roots.take(ranks)
        )
        changes = np.abs(gathered.targets - gathered.neighbours[:, 0])
        widths = np.minimum(widths, 3 * changes.sum() / max(len(changes), 1))
    return widths.astype(np.float32).take(ranks)


def _fit_both(neighbours: np.ndarray, targets: np.ndarray, near: int) -> np.ndarray:
    """Return integer taps: the whole filter, and then the rim's."""
    whole = rim = fit_taps(neighbours, targets)
    if near < len(whole):
        rim = fit_taps(neighbours[::2, :near], targets[::2])
    return np.concatenate([round_taps(whole), round_taps(rim)])


def _error(neighbours: np.ndarray, targets: np.ndarray, taps: np.ndarray) -> float:
    """Return the summed size of the whole filter's errors."""
    whole = (taps[: neighbours.shape[1]] / (1 << WEIGHT_BITS)).astype(np.float32)
    return float(np.abs(neighbours @ whole - targets).sum())


def _site_counts(
    stages: dict[int, int], sites: int, most: int
) -> tuple[dict[int, int], np.ndarray]:
    """Return the sites to take from each page, and each stage's share of the pages."""
    pages = Counter(stages.values())
    shares = np.array([pages[stage] for stage in range(max(pages) + 1)]) / len(stages)
    each = sites * np.sqrt(shares) / np.sqrt(shares).sum()
    return {page: min(int(each[s] / pages[s]) + 1, most) for page, s in stages.items()}, shares


def _moments(gathered: Neighbourhoods, rows: np.ndarray) -> np.ndarray:
    """Return moments for `choose_edges`. Rows with large rises count for less, lest they rule."""
    rises = gathered.neighbours[rows] - gathered.neighbours[rows, :1]
    rises[:, 0] = gathered.targets[rows] - gathered.neighbours[rows, 0]
    sizes = np.abs(rises).mean(axis=1, keepdims=True)
    rises /= np.sqrt(sizes + sizes.sum() / max(len(sizes), 1) + 1)
    return (rises.T @ rises).astype(np.float64)
