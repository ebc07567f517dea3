"""The causal graph says which earlier samples a sample reads, and where it is in its lenslet."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from lfgnn.codec.core.wavefront import Offset, is_earlier, lenslet_offsets
from lfgnn.optics.geometry.lattice import ONE, Lattice

PROBES = 16
WAVES = 8
OTHER_INPUTS = PROBES // 2 + WAVES + 4
"""A predictor has this many inputs besides the neighbours."""

_ANCHORS = [(0, -2), (-2, 0)]
_BY_DISTANCE = sorted(itertools.product(range(-16, 17), repeat=2), key=lambda o: math.hypot(*o))


@dataclass(frozen=True, eq=False)
class Graph:
    """It holds the edges into any one sample, as offsets (dy, dx)."""

    near: np.ndarray
    """These `[even count, 2]` lie close by. The first two stand in for those outside the tile."""
    far: np.ndarray
    """These `[even count, 2]` lie around the same ray in earlier lenslets."""
    probes: np.ndarray
    """The prediction errors at these `[PROBES, 2]` tell how busy the picture is here."""
    waves: np.ndarray
    """These encode position, int32 `[WAVES, 3]`: a phase is `(y, x, 1) · row`, in 2⁻³² turns."""
    planes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """It is 0 for each of `edges` that leads into the sample's own tile, as all do by default, and
    p for one into reference plane p. Those are known in full, so such an edge may lead anywhere."""

    def __post_init__(self) -> None:
        if not self.planes.any():
            object.__setattr__(self, "planes", np.zeros(len(self.edges), np.int64))

    @property
    def neighbours(self) -> np.ndarray:
        """Return the near offsets, then the far ones."""
        return np.concatenate([self.near, self.far])

    @property
    def edges(self) -> np.ndarray:
        """Return the neighbours, then the probes."""
        return np.concatenate([self.near, self.far, self.probes])

    @property
    def inputs(self) -> int:
        """Return how many numbers the network is given for a sample."""
        return len(self.near) + len(self.far) + OTHER_INPUTS


def build_graph(lattice: Lattice | None, shape: tuple[int, int], near: int, far: int) -> Graph:
    """Return a sensor's graph. With no lenslets, the far edges go to the next nearest samples."""
    rays = lenslet_offsets(lattice)
    close = _take(near - len(_ANCHORS), [(0, 0)], _ANCHORS)
    distant = _take(far, rays or [(0, 0)], close)
    probes = _take(PROBES - 2 * len(rays), [(0, 0)], [])
    for ray in rays:
        probes = _take(2, [ray], probes)
    edges = (np.array(offsets, np.int64) for offsets in (close, distant[near:], probes))
    return Graph(next(edges), next(edges), next(edges), _waves(lattice, shape))


def _take(count: int, centres: list[Offset], taken: list[Offset]) -> list[Offset]:
    """Return `taken`, and the `count` other earlier offsets that are closest to `centres`."""
    around: Iterator[Offset] = ((y + dy, x + dx) for dy, dx in _BY_DISTANCE for y, x in centres)
    chosen = dict.fromkeys(taken)
    while len(chosen) < len(taken) + count:
        chosen[next(filter(is_earlier, around))] = None
    return list(chosen)


def _waves(lattice: Lattice | None, shape: tuple[int, int]) -> np.ndarray:
    """Return a sine and a cosine along three axes of the lattice, and a slope down each side."""
    turns = np.zeros((WAVES, 3))
    if lattice is not None:
        (a, b, c, d), (tx, ty) = lattice.matrix, lattice.offset
        along = np.array([b, a, tx - ONE // 2]) / (ONE * lattice.width)
        across = np.array([d, c, ty - ONE // 2]) / (ONE * lattice.height)
        slant = 0.5 if lattice.shift else 1.0
        turns[0:6:2] = turns[1:6:2] = along + slant * across, along - slant * across, across
        turns[1:6:2, 2] += 0.25
    turns[6:] = (0.25 / shape[0], 0, -0.125), (0, 0.25 / shape[1], -0.125)
    return np.rint(turns % 1 * ONE).astype(np.int64).astype(np.int32)
