"""What the pages of one scene share, and how an earlier fit is carried over to them."""

from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.header import Header, Predictor
from lfgnn.codec.archive.recording.plan import Fit
from lfgnn.codec.core.levels import find_black, root_shift, to_ranks


@dataclass(frozen=True, eq=False)
class Scene:
    """Pages that descend from one. Their roots must mean the same, so they share a black."""

    pages: list[int]
    quality: Quality
    black: int

    def carry_over(self, fit: Fit) -> Fit | None:
        """`fit` on this scene's levels, or None if its roots would then mean something else."""
        levels, predictor = self.quality.levels, fit.header.predictor
        if predictor is None or black_among(levels, fit.header) != self.black:
            return None
        shifts = root_shift(len(levels), self.black), _shift(fit.header, predictor)
        if shifts[0] != shifts[1]:
            return None
        predictor, quantiser = (
            replace(predictor, black=self.black),
            self.quality.quantiser(self.black),
        )
        header = replace(fit.header, levels=levels, predictor=predictor, quantiser=quantiser)
        return Fit(header, fit.later_taps)


def choose_black(pages: list[np.ndarray], levels: np.ndarray, earlier: list[Fit]) -> int:
    """A rank a little below nearly all the samples. That of an earlier fit, if it will do."""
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
    """The rank among `levels` that stands where a header's black does among its own."""
    assert header.predictor is not None
    nearest = max(header.predictor.black, 0)
    value, gap = int(header.levels[nearest]), np.median(np.diff(levels))
    rank = int(np.searchsorted(levels, value)) - max(round((int(levels[0]) - value) / gap), 0)
    return min(max(rank + header.predictor.black - nearest, -65536), len(levels) - 1)


def _shift(header: Header, predictor: Predictor) -> int:
    return root_shift(len(header.levels), predictor.black)
