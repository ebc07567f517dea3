"""Codes some of a mosaic's views, to see what they cost and to take notes."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context import correction
from lfgnn.codec.lifting.rangecoder import Channel
from lfgnn.codec.lifting.views import Base, Offset, Parallax, Views
from lfgnn.codec.program.corrector import Corrector
from lfgnn.codec.program.steps import Program
from lfgnn.optics.geometry.viewmap import EMPTY, gather_view
from lfgnn.support.parallel import thread_map

_BITS_A_SQUARED_STEP = 6 / np.log(2)
"""The slope of a uniform quantiser's curve at high rates."""


class Outcome(NamedTuple):
    """Of some views."""

    samples: int
    bits: int
    squared: float
    """Their summed squared error, in steps."""
    seen: np.ndarray
    """int16 `[count, inputs]`: a program's inputs, for the values that were noted."""
    notes: np.ndarray
    """`[count, ·]`: what else was noted of them. For a refiner, that is the error in steps."""

    @property
    def cost(self) -> float:
        """The bits, plus the error's worth."""
        return self.bits + worth(self.squared)


def worth(squared: float) -> float:
    """The bits that would remove so much squared error, in steps."""
    return float(_BITS_A_SQUARED_STEP * squared)


def spread_views(views: Views, count: int, first: int = 0) -> list[Offset]:
    """About `count` views. Steps of the golden ratio spread them over a lenslet of any width."""
    offsets = views.lattice.views
    if count >= len(offsets):
        return list(offsets)
    places = (first + np.arange(count)) * 0.618034 % 1 * len(offsets)
    return [offsets[number] for number in np.unique(places.astype(int))]


class Rehearsal(NamedTuple):
    """A mosaic whose base layer, if it has one, is coded already."""

    views: Views
    samples: np.ndarray
    base: Base | None = None
    parallax: Parallax | None = None
    threads: int | None = 1

    def run(
        self, chosen: list[Offset], program: Program | None, notes: int = 0, refine: bool = False
    ) -> Outcome:
        """Code views with `program`, and note about so many values for it, or for a refiner."""
        corrector = Corrector.of(program, correction.INPUTS)
        each = thread_map(
            lambda view: self._view(view, corrector, notes // len(chosen), refine),
            chosen,
            self.threads,
        )
        samples, bits, squared, seen, noted = zip(*each, strict=True)
        return Outcome(sum(samples), sum(bits), sum(squared), np.vstack(seen), np.vstack(noted))

    def _view(self, view: Offset, corrector: Corrector, notes: int, refine: bool) -> Outcome:
        views, channel = self.views, Channel(sites=self.views.lenslets)
        sites = views.sites(view)
        picture = views.picture(view, sites, self.base, self.parallax)
        true, present = gather_view(self.samples, sites).samples, picture.colours != EMPTY
        count = int(np.count_nonzero(present))
        if notes and not refine:
            corrector = corrector.noting(notes, correction.NOTED, count)
        canvas = views.coder.code(picture, channel, true, corrector)
        errors = (true - canvas.samples.astype(float)) * present * 256 / (views.step or 256)
        seen, noted = corrector.written()
        if notes and refine:
            refiner = Corrector.of(None, refining.INPUTS).noting(notes, refining.NOTED, count)
            refining.refined(canvas, refiner)
            seen, noted = refiner.written()
            noted = errors.take(noted)
        bits = 8 * len(channel.written())
        return Outcome(count, bits, np.square(errors).sum(), seen.astype(np.int16), noted.copy())
