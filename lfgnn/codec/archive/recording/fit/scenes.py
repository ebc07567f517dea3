"""A group's reference structure gives each page its parent, and so splits the group into scenes."""

from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.recording.plan import Fit, Page
from lfgnn.codec.core.levels import find_black, root_shift, to_ranks
from lfgnn.codec.fit.noise import page_distances

_CLEARLY = 1.15
"""The expected page is the parent unless it is this much further off than the closest one."""
_PERIODIC = 1.02
_BREAK, _ODD = 1.5, 2.5
"""A page breaks with its parent if it is so much further from it than from its own child, or so
much further than the parent is from any page."""


@dataclass(frozen=True, eq=False)
class Scene:
    """It holds pages that descend from one. Their roots must agree, so they share a black."""

    pages: list[int]
    quality: Quality
    black: int

    def carry_over(self, fit: Fit) -> Fit | None:
        """Return `fit` on this scene's levels, or None if its roots would change their meaning."""
        levels, predictor = self.quality.levels, fit.header.predictor
        if predictor is None or black_among(levels, fit.header) != self.black:
            return None
        shift = root_shift(len(fit.header.levels), predictor.black)
        if shift != root_shift(len(levels), self.black):
            return None
        predictor = replace(predictor, black=self.black)
        quantiser = self.quality.quantiser(self.black)
        header = replace(fit.header, levels=levels, predictor=predictor, quantiser=quantiser)
        return Fit(header, fit.later_taps)


def choose_black(pages: list[np.ndarray], levels: np.ndarray, earlier: list[Fit]) -> int:
    """Return a rank a little below nearly all the samples: an earlier fit's, if that will do."""
    flat = [page.reshape(-1) for page in pages]
    sites = np.random.default_rng(0).integers(flat[0].size, size=(len(flat), 32768 // len(flat)))
    ranks = to_ranks(levels, np.concatenate(list(map(np.take, flat, sites))))
    black, span = find_black(ranks), np.ptp(np.quantile(ranks, [0.001, 0.999]))
    for fit in earlier:
        if (
            fit.header.predictor
            and -span / 20 - 2 <= black_among(levels, fit.header) - black <= span / 100 + 1
        ):
            return black_among(levels, fit.header)
    return black


def black_among(levels: np.ndarray, header: Header) -> int:
    """Return the rank among `levels` that stands where a header's black does among its own."""
    assert header.predictor is not None
    nearest = max(header.predictor.black, 0)
    value, gap = int(header.levels[nearest]), np.median(np.diff(levels))
    rank = int(np.searchsorted(levels, value)) - max(round((int(levels[0]) - value) / gap), 0)
    return min(max(rank + header.predictor.black - nearest, -65536), len(levels) - 1)


def choose_parents(samples: np.ndarray) -> tuple[list[Page], set[int]]:
    """Return each page with its parent and its age, and which pages are copies of their parents.

    Interleaved channels or depths come out as lines of their own, each with its own means.
    """
    distances, count = page_distances(samples), len(samples)
    period, parents, copies = _period(distances), dict[int, int](), set[int]()
    for page in range(1, count):
        others = [other for other in reversed(range(page)) if other not in copies]
        same = (o for o in others if not distances[page, o])
        twin = next((o for o in same if np.array_equal(samples[page], samples[o])), None)
        if twin is not None:
            parents[page] = twin
            copies.add(page)
            continue
        close = [
            o for o in others if distances[page, o] <= _CLEARLY * distances[page, others].min()
        ]
        parents[page] = page - period if page - period in close else close[0]
    apart, pages = np.where(distances > 0, distances, np.inf), [Page(0)]
    for page, parent in parents.items():
        children = [child for child in parents if parents[child] == page]
        limit = _BREAK * apart[page, children].min(initial=np.inf)
        breaks = distances[page, parent] > min(limit, _ODD * apart[parent].min())
        breaks |= page < period and page not in copies
        pages.append(Page(0, parent, 1 if breaks else pages[parent].age + 1))
    return pages, copies


def _period(distances: np.ndarray) -> int:
    """Return the shortest lag at which pages are about as alike as at any. It must recur twice."""
    lags = [np.median(np.diagonal(distances, lag)) for lag in range(1, len(distances) // 2 + 1)]
    return next((lag for lag, at in enumerate(lags, 1) if at <= _PERIODIC * min(lags)), 1)


def split_scenes(pages: list[Page]) -> list[list[int]]:
    """Return the pages that descend from each page that has no parent."""
    scenes: dict[int, list[int]] = {}
    firsts: list[int] = []
    for number, page in enumerate(pages):
        firsts.append(number if page.parent is None else firsts[page.parent])
        scenes.setdefault(firsts[-1], []).append(number)
    return list(scenes.values())
