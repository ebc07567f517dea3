"""Codes some of a mosaic's views, to see what they all would cost, and to take notes."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.engine import BITS_A_SQUARED_STEP
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context import correction
from lfgnn.codec.lifting.views import Base, Offset, Parallax, Views
from lfgnn.optics.geometry.viewmap import EMPTY, gather_view
from lfgnn.support.parallel import thread_map


class Outcome(NamedTuple):
    """Of some pictures."""

    bits: float
    squared: float
    """Their summed squared error, in steps."""
    seen: np.ndarray
    """int16 `[count, inputs]`: a program's inputs, for the values that were noted."""
    notes: np.ndarray
    """`[count, ·]`: what else was noted of them. For a refiner, that is the error in steps."""

    @property
    def cost(self) -> float:
        """The bits, and those that the error is worth."""
        return float(self.bits + BITS_A_SQUARED_STEP * self.squared)

    def times(self, factor: float) -> "Outcome":
        """With the totals of so many times the pictures."""
        return self._replace(bits=factor * self.bits, squared=factor * self.squared)


def _joined(parts: list[Outcome]) -> Outcome:
    bits, squared, seen, notes = zip(*parts, strict=True)
    return Outcome(sum(bits), sum(squared), np.vstack(seen), np.vstack(notes))


def spread_views(views: Views, count: int, first: int = 0) -> list[Offset]:
    """About `count` views. Steps of the golden ratio spread them over a lenslet of any width."""
    offsets = views.lattice.views
    if count >= len(offsets):
        return list(offsets)
    places = (first + np.arange(count)) * 0.618034 % 1 * len(offsets)
    return [offsets[number] for number in np.unique(places.astype(int))]


class Rehearsal(NamedTuple):
    """A mosaic, with its parallax if it has a base layer."""

    views: Views
    samples: np.ndarray
    parallax: Parallax | None = None
    threads: int | None = 1

    def run(
        self, chosen: list[Offset], program: Program | None, notes: int = 0, refine: bool = False
    ) -> Outcome:
        """The whole mosaic with `program`, as its base layer and the `chosen` views foretell it.

        About `notes` values are noted, for a program or else for a refiner.
        """
        corrector = Corrector.of(program, correction.INPUTS)
        base, strips = self._base(corrector, 0 if refine else notes)
        code = partial(self._view, base, corrector, -(-notes // len(chosen)), refine)
        views = _joined(thread_map(code, chosen, self.threads))
        views = views.times(len(self.views.lattice.views) / len(chosen))
        return views if refine else _joined([views, *strips])

    def _base(self, corrector: Corrector, notes: int) -> tuple[Base | None, list[Outcome]]:
        views = self.views
        if not views.strips:
            return None, []
        index, true = views.base_samples(self.samples)
        values = true.copy()

        def code(rows: slice) -> Outcome:
            count = values[:, rows].size
            own = self._noting(corrector, -(-notes * count // self.samples.size), count)
            views.code_strip(channel := Channel(sites=count), index, values, rows, own)
            errors = self._errors(true[:, rows], values[:, rows], index[:, rows] != EMPTY)
            return self._outcome(channel, errors, *own.written())

        strips = thread_map(code, views.strips, self.threads)
        return views.base(index, values), strips

    def _view(
        self, base: Base | None, corrector: Corrector, notes: int, refine: bool, view: Offset
    ) -> Outcome:
        views, channel = self.views, Channel(sites=self.views.lenslets)
        sites = views.sites(view)
        picture = views.picture(view, sites, base, self.parallax)
        true, present = gather_view(self.samples, sites).samples, picture.colours != EMPTY
        count = int(np.count_nonzero(present))
        own = self._noting(corrector, 0 if refine else notes, count)
        canvas = views.coder.code(picture, channel, true, own)
        errors = self._errors(true, canvas.samples, present)
        if not refine:
            return self._outcome(channel, errors, *own.written())
        refiner = Corrector.of(None, refining.INPUTS).noting(notes, refining.NOTED, count)
        refining.refined(canvas, refiner)
        seen, places = refiner.written()
        return self._outcome(channel, errors, seen, errors.take(places))

    def _errors(self, true: np.ndarray, decoded: np.ndarray, present: np.ndarray) -> np.ndarray:
        return (true - decoded.astype(float)) * present * 256 / (self.views.step or 256)

    @staticmethod
    def _noting(corrector: Corrector, notes: int, count: int) -> Corrector:
        return corrector.noting(notes, correction.NOTED, count) if notes else corrector

    @staticmethod
    def _outcome(
        channel: Channel, errors: np.ndarray, seen: np.ndarray, notes: np.ndarray
    ) -> Outcome:
        bits, squared = 8 * len(channel.written()), float(np.square(errors).sum())
        return Outcome(bits, squared, seen.astype(np.int16), notes.copy())
