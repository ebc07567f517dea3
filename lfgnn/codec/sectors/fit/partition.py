"""A footprint is cut into as few sectors as let one view read a small share of the stream."""

import itertools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.engine import Tables
from lfgnn.codec.sectors.sectors import LONGEST_SIDE, Footprints, Sector
from lfgnn.codec.stream import parity

SHARE, SHARE_OF_LARGE = 0.1, 0.05
"""One view reads at most this share of the stream, with the header and the base layer."""
LARGE = 1 << 25
"""A frame is large from this many samples on."""
USUAL_SECTORS = 14
_BYTES_FOR_NAMES = 60
_BYTES_A_SECTOR = 9
"""The stream's header takes this for a sector's size, checksum and shape."""
_BITS_A_LENSLET = 1.7
"""One more sector adds about this to the stream."""
_UNEVENNESS = 1.12
"""It is the largest sector over the mean one."""
_MOST_SECTORS, _MOST_GROWTH = 80, 1.35
_SMALLEST_CHUNK = 400
_BASE_SHARE = 0.15
"""The base layer may take this share of what the header leaves for one view."""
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


def table_bytes(tables: Tables) -> int:
    """Return a generous estimate of the header's `tables`, without what they say of each sector.

    A view's share is a promise, so this errs high where `packing.packed_size` aims at the middle.
    """
    shared = (table for name, table in tables.items() if name != "sectors")
    return _BYTES_FOR_NAMES + sum(len(zlib.compress(table.tobytes())) for table in shared)


@dataclass(frozen=True)
class Budget:
    """It holds what one view may read of a stream, as it stands. All sizes are in bytes."""

    samples: int
    lenslets: int
    header: int
    """This leaves out what it says of each sector."""
    base: int
    sectors: Sequence[int]

    @property
    def share(self) -> float:
        """One view may read this share of the stream."""
        return SHARE_OF_LARGE if self.samples >= LARGE else SHARE

    @property
    def for_base(self) -> float:
        """Return the most that the base layer should take."""
        total = sum(self.sectors)
        return _BASE_SHARE * max(self.share * total - self.header, self.share * total / 2)

    @property
    def for_sector(self) -> float:
        """Return the most that one of these sectors may take."""
        return self._room(len(self.sectors), sum(self.sectors))

    @property
    def for_new_sector(self) -> float | None:
        """Return the most of these sectors' bytes that one sector of a new cut may cover.

        None if the stream is so small beside its header that it would grow by over a third.
        """
        total, count = sum(self.sectors), len(self.sectors)
        extra = min(self.lenslets * _BITS_A_LENSLET / 8, total / (3 * count))
        fewest = round(1 / self.share)
        least = total + extra * (fewest - count)
        for more in range(_MOST_SECTORS - fewest):
            grown = least + extra * more
            room = self._room(fewest + more, grown)
            if grown <= _MOST_GROWTH * least and _UNEVENNESS * grown <= room * (fewest + more):
                return room * total / grown
        return None

    @property
    def for_any_sector(self) -> float:
        """Return the same for a stream that cannot keep to the share."""
        return max(_UNEVENNESS * sum(self.sectors) / USUAL_SECTORS, _SMALLEST_CHUNK)

    def _room(self, count: int, total: float) -> float:
        shared = self.header + self.base + _BYTES_A_SECTOR * count
        if shared + total >= parity.LARGE_STREAM:  # Its header has a parity of the base layer.
            shared += min(self.base, parity.stripe_for(parity.SECTOR))
        return self.share * (shared + total) - shared
