"""The encoder's estimate of how views differ from the base layer. Only its result is normative."""

import numpy as np
from scipy import ndimage

from lfgnn.codec.lifting.layout import LEVEL_BITS
from lfgnn.codec.lifting.views import Base, Offset, Parallax, Views
from lfgnn.optics.geometry.viewmap import EMPTY, Sites, gather_view
from lfgnn.support.parallel import thread_map

_CANDIDATES = sorted(
    {sign * size for size in (0, 3, 6, 9, 12, 16, 20, 25, 30, 36, 44, 54, 66) for sign in (1, -1)},
    key=abs,
)
_PROBES = 8
_COARSENESS = 1
_LARGE = 1 << 25
"""Samples from which on a view is to read under 5 % of the stream, the map included."""


def view_gain(views: Views, samples: np.ndarray, view: Offset, base_mean: float) -> int:
    """Return the ratio of a view's mean light to the base layer's, in Q7."""
    picked = gather_view(samples, views.sites(view))
    present = picked.colours != EMPTY
    mean = picked.samples.sum() / max(present.sum(), 1)
    black = views.coder.black
    return int(np.clip(round(128 * (mean - black) / max(base_mean - black, 1e-3)), 0, 255))


def estimate_parallax(
    views: Views, samples: np.ndarray, base: Base, threads: int | None
) -> Parallax:
    """Each square of lenslets takes the disparity that best explains a ring of views."""
    lattice = views.lattice
    base_mean = base.values.sum() / max((base.index != EMPTY).sum(), 1)
    gains = thread_map(
        lambda view: view_gain(views, samples, view, base_mean), lattice.views, threads
    )
    matcher = _Matcher(views, samples, base, dict(zip(lattice.views, gains, strict=True)))
    shape = (-(-lattice.rows >> _COARSENESS), -(-lattice.columns >> _COARSENESS))
    best = matcher.best([np.full(shape, value, np.int8) for value in _CANDIDATES], threads)
    for change in (2, 1):
        best = ndimage.median_filter(best, 3)
        best = matcher.best([best, best - change, best + change], threads)
    # A smooth map is much cheaper to store.
    best = ndimage.median_filter(best, 5 if samples.size >= _LARGE else 3)
    return Parallax(best, _COARSENESS, matcher.gains)


class _Matcher:
    def __init__(
        self, views: Views, samples: np.ndarray, base: Base, gains: dict[Offset, int]
    ) -> None:
        self.views, self.base, self.gains = views, base, gains
        self.probes: list[tuple[Offset, Sites, np.ndarray, np.ndarray, np.ndarray]] = []
        for number in range(_PROBES):
            angle, radius = 2 * np.pi * (number + 0.5) / _PROBES, 0.2 + 0.12 * (number % 2)
            down = round(radius * views.lattice.height * np.sin(angle))
            right = round(radius * views.lattice.width * np.cos(angle))
            view = views.lattice.nearest_view(down, right)
            sites = views.sites(view)
            scale = np.float32(2 ** (LEVEL_BITS - views.coder.depth))
            levels = gather_view(samples, sites).samples * scale
            present = (sites.colours != EMPTY).astype(np.float32)
            coverage = ndimage.uniform_filter(present, 7) + 1e-3
            self.probes.append((view, sites, levels, present, coverage))

    def best(self, maps: list[np.ndarray], threads: int | None) -> np.ndarray:
        """Return the cheapest of `maps` at each place. Earlier ones win unless clearly beaten."""
        costs = np.stack(thread_map(self._cost, maps, threads))
        costs *= 1 + 0.03 * np.sqrt(np.arange(len(maps)) / len(maps))[:, None, None]
        return np.take_along_axis(np.stack(maps), costs.argmin(0)[None], 0)[0]

    def _cost(self, disparity: np.ndarray) -> np.ndarray:
        """Return the size of the error, less its local mean, so that shading does not count."""
        parallax, cost = Parallax(disparity, _COARSENESS, self.gains), np.float32(0)
        for view, sites, levels, present, coverage in self.probes:
            guide = self.views.guides(view, sites, self.base, parallax)[..., 0]
            error = (levels - guide - (1 << LEVEL_BITS - 1)) * present
            mean = ndimage.uniform_filter(error, 7) / coverage
            cost = cost + abs(error - mean * present)
        span = 1 << _COARSENESS
        return ndimage.gaussian_filter(cost, 1.5)[::span, ::span]
