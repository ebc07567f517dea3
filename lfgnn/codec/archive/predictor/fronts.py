"""A tile's planes are sheared, so that the samples of a front lie side by side in memory.

Sample (y, x) of a plane is at `[(x + LAG·y) mod depth, y mod 2, margin + y // 2]`. So an edge of
`LANES` samples is one load, whichever plane it leads to. Every place that holds no sample is
`ABSENT`.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.predictor.causal_graph import Graph
from lfgnn.codec.archive.predictor.sample_inputs import ABSENT
from lfgnn.codec.core.lanes import LANES
from lfgnn.codec.core.wavefront import LAG
from lfgnn.support.jit import bare_kernel, inlined
from lfgnn.support.simd import prefetch

OWN_ROOTS, OWN_ERRORS, OWN_PLANES = range(3)
"""A sweep writes these planes. Reference planes follow them."""
_CACHED_FRONTS, _FRONTS_AHEAD = 16, 3


class Fronts(NamedTuple):
    """It holds the planes of one tile."""

    planes: np.ndarray
    """It is int32 `[count, depth, 2, length]`."""
    margin: int
    stale: int
    """So many lanes before a front must be cleared, where the planes keep only the latest."""

    @classmethod
    def latest(cls, height: int, graph: Graph) -> "Fronts":
        """Return the tile's own planes, with only the fronts that the edges of `graph` reach."""
        down, across = np.abs(graph.edges).max(axis=0).tolist()
        stale = across // (2 * LAG) + 2
        depth = 1 - int((graph.edges @ [LAG, 1]).min())
        return cls._blank(OWN_PLANES, depth, height, max(down // 2 + 1, stale), stale)

    @classmethod
    def whole(cls, shape: tuple[int, int], edges: np.ndarray, references: int) -> "Fronts":
        """Return whole planes, for graphs that reach no further than the offsets `edges`."""
        down, across = np.abs(edges).max(axis=0).tolist()
        return cls._blank(OWN_PLANES + references, shape[1] + across, shape[0], down // 2 + 1, 0)

    @classmethod
    def _blank(cls, count: int, depth: int, height: int, margin: int, stale: int) -> "Fronts":
        # A front's last vector may reach past the tile's last row.
        length = -(-((height + 1) // 2 + 2 * margin + LANES) // 8) * 8
        return cls(np.full((count, depth, 2, length), ABSENT, np.int32), margin, stale)

    def put(self, plane: int, ranks: np.ndarray, roots: np.ndarray) -> None:
        """Fill a whole plane with the `roots` of a tile's `ranks`."""
        _shear(ranks, roots, self.planes[plane], self.margin)


class Routes(NamedTuple):
    """It says where a graph's edges lead in some `Fronts`. All are int32, with an entry an edge."""

    delays: np.ndarray
    """It holds the neighbour's time less the sample's, modulo the depth."""
    offsets: np.ndarray
    """A sample in row 0 or 1 has its neighbour at this flat index, were that at time 0."""
    places: np.ndarray
    """These are the same at the time and in the row that `aim` was last given."""
    leading: np.ndarray
    """This lists only the edges that are the first to reach what is not in the cache."""


def find_routes(fronts: Fronts, graph: Graph, first_reference: int) -> Routes:
    """Return the routes of `graph`, whose plane 1 is plane `first_reference` of `fronts`."""
    _, depth, _, length = fronts.planes.shape
    own = np.where(np.arange(len(graph.planes)) < len(graph.neighbours), OWN_ROOTS, OWN_ERRORS)
    planes = np.where(graph.planes > 0, first_reference + graph.planes - 1, own)
    if planes.max() >= len(fronts.planes):
        raise ValueError("the graph reads reference planes that were not given")
    rows = graph.edges[:, 0] + np.arange(2)[:, None]
    offsets = (planes * depth * 2 + (rows & 1)) * length + fronts.margin + (rows >> 1)
    times = graph.edges @ [LAG, 1]
    order = np.argsort(keys := planes * (1 << 16) + times)
    leading = order[(np.diff(keys[order], append=1 << 30) > _CACHED_FRONTS) & (not fronts.stale)]
    return Routes(*(p.astype(np.int32) for p in (times % depth, offsets, times, leading)))


@inlined
def aim(fronts: Fronts, routes: Routes, slot: int, odd: int) -> None:
    """Point the routes at the neighbours of a front's even or odd rows, at time `slot`."""
    _, depth, _, length = fronts.planes.shape
    offsets = routes.offsets[odd]
    for edge in range(len(offsets)):
        time = np.int32(routes.delays[edge] + slot)
        time = np.int32(time - depth) if time >= np.int32(depth) else time
        routes.places[edge] = offsets[edge] + time * np.int32(2 * length)


@inlined
def fetch_ahead(fronts: Fronts, routes: Routes, lane: int) -> None:
    """Ask the cache for what this lane will read a few fronts from now."""
    ahead = lane + _FRONTS_AHEAD * 2 * fronts.planes.shape[3]
    for edge in routes.leading:
        prefetch(fronts.planes, routes.places[np.uint64(edge)] + ahead)


@inlined
def own_place(fronts: Fronts, plane: int, slot: int, y: int) -> int:
    """Return the flat index of the sample in row `y` at time `slot`."""
    _, depth, _, length = fronts.planes.shape
    return ((plane * depth + slot) * 2 + (y & 1)) * length + fronts.margin + (y >> 1)


@bare_kernel
def _shear(ranks: np.ndarray, roots: np.ndarray, plane: np.ndarray, margin: int) -> None:
    for y in range(len(ranks)):
        slot, lane = LAG * y % len(plane), np.uint64(margin + (y >> 1))
        for x in range(ranks.shape[1]):
            plane[np.uint64(slot), y & 1, lane] = roots[ranks[y, x]]
            slot = slot + 1 if slot + 1 < len(plane) else 0
