"""An inter page, which is predicted from its parent, gets the best of many candidate edges."""

import itertools

import numpy as np

from lfgnn.codec.archive.predictor.causal_graph import PROBES, Graph, build_graph
from lfgnn.codec.archive.recording.plan import AGE_WAVE, FLICKER, LAST, MEAN, RECENT
from lfgnn.codec.core.wavefront import LAG, lenslet_offsets
from lfgnn.codec.engine import Sensor
from lfgnn.codec.fit.least_squares import around, inner_sites

_NEAR = 4
"""An edge that is any longer counts as far."""
_LONGEST_SHIFT = 8
_ANCHORS = [(MEAN, 0, 0), (LAST, 0, 0)]
"""Every graph starts with these. The first stands in for neighbours outside the tile."""


def candidate_edges(sensor: Sensor, tile: tuple[int, int], shift: tuple[int, int]) -> np.ndarray:
    """List edges `[count, 3]`, as plane, dy, dx. The scene has moved by `shift` since the parent.

    A change in brightness shows in a neighbour less its own mean, so each neighbour in the page
    has a twin in `MEAN`. A specimen that drifts behind the lenslets shows in the same ray of the
    lenslets around, on all sides.
    """
    rays = [ray for ray in lenslet_offsets(sensor.lattice) if 4 * np.abs(ray).max() < min(tile)]
    all_rays = rays + [(-dy, -dx) for dy, dx in rays]
    close = [(dy, dx) for dy, dx in _square(3) if dx + LAG * dy < 0 and dy * dy + dx * dx <= 10]
    own = close + _around(rays, [*_square(1)[1::2], (0, 0)])
    others = _square(1) + _around(all_rays, [(0, -1), (0, 0), (0, 1)])
    moved = [*_around([shift], _square(1)), (0, -2), (0, 2), (-2, 0), (2, 0)]
    planes = {
        0: [(dy, dx) for dy, dx in own if dx + LAG * dy < 0],
        LAST: others + moved + close[-6:],
        RECENT: others + close[-6:],
        MEAN: others + own,
    }
    edges = [(plane, *offset) for plane, offsets in planes.items() for offset in offsets]
    return np.array(list(dict.fromkeys(_ANCHORS + edges)))


def find_shift(page: np.ndarray, parent: np.ndarray) -> tuple[int, int]:
    """Return the offset in `parent` at which the samples of `page` are matched best."""
    offsets = np.array(sorted(_square(_LONGEST_SHIFT), key=lambda offset: np.abs(offset).sum()))
    y, x = inner_sites(page.shape, offsets, 1000, np.random.default_rng(0))
    errors = np.abs(around(parent, y, x, offsets).astype(np.int32) - page[y, x, None])
    dy, dx = offsets[errors.sum(axis=0).argmin()].tolist()
    return dy, dx


def choose_edges(
    edges: np.ndarray, moments: np.ndarray, shares: np.ndarray, count: int, tile: tuple[int, int]
) -> tuple[list[int], list[int]]:
    """Return which of `edges` to keep, about `count` in all: the near ones, and the far ones.

    `moments [cases, edges, edges]` are those of the neighbours less the first anchor, with the
    target in that anchor's place. The cases occur in these `shares`.

    A sample that lacks one far neighbour reads none, so far edges to one more side of a tile must
    pay for the rim that they make there.
    """
    ridge = 1e-5 * np.trace(moments, axis1=1, axis2=2) / len(edges) + 1e-6
    moments = moments + ridge[:, None, None] * np.eye(len(edges))
    reach = np.hstack([edges[:, 1:], -edges[:, 1:]]).clip(0)
    is_far = reach.max(axis=1) > _NEAR

    def bits(chosen: list[int]) -> float:
        return -shares @ np.log2(np.linalg.inv(moments[:, chosen][:, :, chosen])[:, 0, 0]) / 2

    def best_of(allowed: list[int]) -> tuple[float, list[int], list[int], list[int]]:
        ranking = [allowed[n] for n in _ranking(moments[:, allowed][:, :, allowed], shares)]
        far = _even([edge for edge in ranking[:count] if is_far[edge]])
        near = _even([edge for edge in ranking if not is_far[edge]][: count - len(far)])
        rims = reach[far].max(axis=0, initial=0).reshape(2, 2).sum(axis=0)
        inside = np.prod(1 - rims / tile)
        return (
            inside * bits(near + far) + (1 - inside) * bits(near),
            near,
            far,
            ranking[: 2 * count],
        )

    best = best_of(list(range(len(edges))))
    for side in range(reach.shape[1]):
        if reach[best[2], side].max(initial=0) > _NEAR:
            best = min(best, best_of([edge for edge in best[3] if reach[edge, side] <= _NEAR]))
    return best[1], best[2]


def _ranking(moments: np.ndarray, shares: np.ndarray) -> list[int]:
    """Return the edges from the most telling to the least, after the anchors.

    They are dropped one by one, each time the one whose loss adds the fewest bits. Adding them
    one by one instead would miss those that tell something only in pairs.
    """
    precision = np.linalg.inv(moments)
    left, dropped = list(range(len(_ANCHORS), moments.shape[1])), []
    while left:
        explained = precision[:, 0, left] ** 2 / (precision[:, :1, 0] * precision[:, left, left])
        edge = left.pop(int(np.argmin(shares @ -np.log1p(-explained.clip(0, 1 - 1e-9)))))
        column = precision[:, edge].copy()
        precision -= column[:, :, None] * (column / column[:, edge, None])[:, None]
        dropped.append(edge)
    return [*range(len(_ANCHORS)), *reversed(dropped)]


def graph_of(sensor: Sensor, near: np.ndarray, far: np.ndarray) -> Graph:
    """Return the graph with these neighbours, as plane, dy, dx. Two probes read `FLICKER`."""
    waves = build_graph(sensor.lattice, sensor.shape, 2, 2).waves
    waves[AGE_WAVE] = 0
    probes = build_graph(None, sensor.shape, 2, 2).probes
    probes[-2:] = 0
    planes = np.concatenate([near[:, 0], far[:, 0], [0] * (PROBES - 2), [FLICKER] * 2])
    return Graph(near[:, 1:], far[:, 1:], probes, waves, planes)


def edges_of(graph: Graph) -> np.ndarray:
    """Return a graph's neighbours, as plane, dy, dx."""
    return np.column_stack([graph.planes[: len(graph.neighbours)], graph.neighbours])


def _even(edges: list[int]) -> list[int]:
    return edges[: len(edges) // 2 * 2]


def _square(reach: int) -> list[tuple[int, int]]:
    return list(itertools.product(range(-reach, reach + 1), range(-reach, reach + 1)))


def _around(centres: list[tuple[int, int]], steps: list[tuple[int, int]]) -> list[tuple[int, int]]:
    return [(y + dy, x + dx) for y, x in centres for dy, dx in steps]
