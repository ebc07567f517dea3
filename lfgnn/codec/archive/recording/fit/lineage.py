"""Which earlier page each page of a group should hear."""

import numpy as np

from lfgnn.codec.archive.recording.likeness import page_distances
from lfgnn.codec.archive.recording.plan import Page

_CLEARLY = 1.15
"""How much further than the closest page the expected one may be, and still be the parent."""
_PERIODIC = 1.02
_BREAK, _ODD = 1.5, 2.5
"""A page breaks with its parent if it is so much further from it than from its own child, or so
much further than the parent is from any page."""


def trace_lineage(samples: np.ndarray) -> tuple[list[Page], set[int]]:
    """Each page with its parent and its age, and which pages are copies of their parents.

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
    """The shortest lag at which pages are about as alike as at any. It must come round twice."""
    lags = [np.median(np.diagonal(distances, lag)) for lag in range(1, len(distances) // 2 + 1)]
    return next((lag for lag, at in enumerate(lags, 1) if at <= _PERIODIC * min(lags)), 1)


def split_scenes(pages: list[Page]) -> list[list[int]]:
    """The pages that descend from each page that has no parent."""
    scenes: dict[int, list[int]] = {}
    firsts: list[int] = []
    for number, page in enumerate(pages):
        firsts.append(number if page.parent is None else firsts[page.parent])
        scenes.setdefault(firsts[-1], []).append(number)
    return list(scenes.values())
