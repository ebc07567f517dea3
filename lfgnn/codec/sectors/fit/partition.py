"""A footprint is cut into as few sectors as keep each one within a number of bytes."""

import itertools
import math

import numpy as np

from lfgnn.codec.sectors.sectors import LONGEST_SIDE, Footprints, Sector

_LONGEST_BLOCK = 24
_SHORTEST_CUT_BLOCK = 4
_FEWEST_BLOCKS = 256
"""A plane's blocks pay for its parameters, so with few lenslets each gets several."""
_MOST_EDGES = 64
"""Where a footprint is larger, sectors start and end on a coarser grid."""


_Bands = tuple[float, list[tuple[int, ...]]]
"""It holds the length of some bands' edges, and their rectangles."""


def sector_at(footprints: Footprints, top: int, left: int, height: int, width: int) -> Sector:
    """Return this rectangle of the footprint, cut into blocks of a useful size."""
    a, b, c, d = (abs(entry) / 2**32 for entry in footprints.lattice.inverse)
    longest = min(_LONGEST_BLOCK, max((LONGEST_SIDE - 2) // math.ceil(max(a + b, c + d)), 1))
    wanted = math.sqrt(_FEWEST_BLOCKS / math.prod(footprints.count))
    cuts = (
        max(-(-side // longest), min(round(wanted), side // _SHORTEST_CUT_BLOCK))
        for side in (height, width)
    )
    return Sector(top, left, height, width, *cuts)


def halves(footprints: Footprints, sector: Sector) -> tuple[Sector, Sector]:
    """Return `sector`, cut across its longer side."""
    top, left, height, width, _, _ = sector
    down, right = (height // 2, 0) if height >= width else (0, width // 2)
    first = sector_at(footprints, top, left, down or height, right or width)
    return first, sector_at(footprints, top + down, left + right, height - down, width - right)


def partition(footprints: Footprints, costs: np.ndarray, most: float) -> tuple[Sector, ...]:
    """Cut bands of sectors whose sums of `costs [height, width]` stay within `most`, if they can.

    Prediction is lost along every edge of a sector, so the bands are those with the least edge.
    """
    downs, rights = (
        np.unique(np.linspace(0, side, _MOST_EDGES + 1).round().astype(int)) for side in costs.shape
    )
    sums = np.pad(costs.cumsum(0).cumsum(1), (1, 0))[downs][:, rights]
    best: list[_Bands] = [(0, [])]
    for stop in range(1, len(downs)):
        options: list[_Bands] = []
        for start in range(stop - 1, -1, -1):
            running = sums[stop] - sums[start]
            if options and np.diff(running).max() > most:
                break
            ends, height = rights[_pieces(running, most)].tolist(), downs[stop] - downs[start]
            band = [(downs[start], a, height, b - a) for a, b in itertools.pairwise(ends)]
            edge = best[start][0] + costs.shape[1] + height * len(band)
            options.append((edge, best[start][1] + band))
        best.append(min(options, key=lambda option: option[0]))
    return tuple(sector_at(footprints, *map(int, rectangle)) for rectangle in best[-1][1])


def _pieces(running: np.ndarray, most: float) -> list[int]:
    """Return where to cut a band with these running costs: into the fewest pieces, and evenly."""
    ends = _greedy(running, most)
    low, high = running[-1] / (len(ends) - 1), most
    for _ in range(4):
        trial = _greedy(running, (low + high) / 2)
        if len(trial) <= len(ends):
            ends, high = trial, (low + high) / 2
        else:
            low = (low + high) / 2
    return ends


def _greedy(running: np.ndarray, most: float) -> list[int]:
    ends, furthest = [0], (running.searchsorted(running + most, "right") - 1).tolist()
    while ends[-1] < len(running) - 1:
        ends.append(max(furthest[ends[-1]], ends[-1] + 1))
    return ends
