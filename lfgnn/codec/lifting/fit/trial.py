"""A trial encode codes some of a mosaic's views, to estimate the cost and capture examples."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.distribution import SEGMENTS, SEGMENTS_PER_SCALE, SHAPES
from lfgnn.codec.core.program.corrector import CodedValues, Corrector
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.engine import BITS_A_SQUARED_STEP, Tables
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context import correction
from lfgnn.codec.lifting.context.density import DEAD_SCALES, ODD, TAIL_KNOTS
from lfgnn.codec.lifting.layout import SCALES
from lfgnn.codec.lifting.views import Base, Offset, Parallax, Views
from lfgnn.optics.geometry.viewmap import EMPTY, gather_view
from lfgnn.support.parallel import thread_map


class Outcome(NamedTuple):
    """It says what the coding of some pictures came to."""

    bits: float
    squared: float
    """It is their summed squared error, in steps."""
    seen: np.ndarray
    """These int16 `[count, inputs]` are a program's inputs for the values that were captured."""
    captured: np.ndarray
    """These `[count, ·]` are their other columns. For a refiner, that is the error in steps."""

    @property
    def cost(self) -> float:
        """Return the bits, and those that the error is worth."""
        return float(self.bits + BITS_A_SQUARED_STEP * self.squared)

    def times(self, factor: float) -> "Outcome":
        """Scale the totals to so many times the pictures."""
        return self._replace(bits=factor * self.bits, squared=factor * self.squared)


def _joined(parts: list[Outcome]) -> Outcome:
    bits, squared, seen, captured = zip(*parts, strict=True)
    return Outcome(sum(bits), sum(squared), np.vstack(seen), np.vstack(captured))


def spread_views(views: Views, count: int, first: int = 0) -> list[Offset]:
    """Pick about `count` views. Steps of the golden ratio spread them over any lenslet."""
    offsets = views.lattice.views
    if count >= len(offsets):
        return list(offsets)
    places = (first + np.arange(count)) * 0.618034 % 1 * len(offsets)
    return [offsets[number] for number in np.unique(places.astype(int))]


class ViewTrial(NamedTuple):
    """It tries programs on a mosaic, which has a parallax if it has a base layer."""

    views: Views
    samples: np.ndarray
    parallax: Parallax | None = None
    threads: int | None = 1

    def run(
        self, chosen: list[Offset], program: Program | None, captured: int = 0, refine: bool = False
    ) -> Outcome:
        """Estimate the whole mosaic with `program`, from its base layer and the `chosen` views.

        It captures about `captured` values, for a program or else for a refiner.
        """
        corrector = Corrector.of(program, correction.INPUTS)
        base, strips = self._base(corrector, 0 if refine else captured)
        code = partial(self._view, base, corrector, -(-captured // len(chosen)), refine)
        views = _joined(thread_map(code, chosen, self.threads))
        views = views.times(len(self.views.lattice.views) / len(chosen))
        return views if refine else _joined([views, *strips])

    def _base(self, corrector: Corrector, captured: int) -> tuple[Base | None, list[Outcome]]:
        views = self.views
        if not views.strips:
            return None, []
        index, true = views.base_samples(self.samples)
        values = true.copy()

        def code(rows: slice) -> Outcome:
            count = values[:, rows].size
            own = _capturing(corrector, -(-captured * count // self.samples.size), count)
            views.code_strip(channel := Channel(sites=count), index, values, rows, own)
            errors = self._errors(true[:, rows], values[:, rows], index[:, rows] != EMPTY)
            return _outcome(channel, errors, own.captures())

        strips = thread_map(code, views.strips, self.threads)
        return views.base(index, values), strips

    def _view(
        self, base: Base | None, corrector: Corrector, captured: int, refine: bool, view: Offset
    ) -> Outcome:
        views, channel = self.views, Channel(sites=self.views.lenslets)
        sites = views.sites(view)
        picture = views.picture(view, sites, base, self.parallax)
        true, present = gather_view(self.samples, sites).samples, picture.colours != EMPTY
        count = int(np.count_nonzero(present))
        own = _capturing(corrector, 0 if refine else captured, count)
        canvas = views.coder.code(picture, channel, true, own)
        errors = self._errors(true, canvas.samples, present)
        if not refine:
            return _outcome(channel, errors, own.captures())
        refiner = Corrector.of(None, refining.INPUTS).capturing(captured, refining.CAPTURED, count)
        refining.refined(canvas, refiner)
        seen, places = refiner.captures()
        return _outcome(channel, errors, (seen, errors.take(places)))

    def _errors(self, true: np.ndarray, decoded: np.ndarray, present: np.ndarray) -> np.ndarray:
        return (true - decoded.astype(float)) * present * 256 / (self.views.step or 256)


def _capturing(corrector: Corrector, count: int, values: int) -> Corrector:
    return corrector.capturing(count, correction.CAPTURED, values) if count else corrector


def _outcome(channel: Channel, errors: np.ndarray, captures: tuple[np.ndarray, ...]) -> Outcome:
    bits, squared = 8 * len(channel.written()), float(np.square(errors).sum())
    return Outcome(bits, squared, seen=captures[0].astype(np.int16), captured=captures[1].copy())


def coded_values(tables: Tables, seen: np.ndarray, captured: np.ndarray) -> CodedValues:
    """Describe what a corrector captured. The unit is the scale, but at least half a step."""
    miss, unit, log_scale, scale, index, quantiser = captured.astype(np.int64).T
    ends = (miss[:, None] + np.array([-128, 128])) / unit[:, None]
    bins = _bins(tables, scale, index, quantiser) * 256 / unit[:, None]
    log_scales = log_scale / 256 + 3 - np.log2(unit)
    return CodedValues.of(seen, ends, bins * bool(tables["step"]), log_scales, np.zeros(len(seen)))


def _bins(
    tables: Tables, scale: np.ndarray, index: np.ndarray, quantiser: np.ndarray
) -> np.ndarray:
    """Return the ends of each index's bin in steps, as `density.distributions` lays them out."""
    zones = np.pad(tables["dead_zones"], ((0, 1), (0, SCALES - DEAD_SCALES)))
    outwards = zones[quantiser, scale] / 64 * 2 ** (scale / 4 - 4)
    sizes = np.abs(index) + np.arange(2)[:, None]
    edges = np.where(quantiser == ODD, np.maximum(sizes - 1, 0.25), sizes - 0.5) + outwards
    near, far = np.maximum(edges, np.array([[0], [1 / 256]]))
    bins = np.stack([np.where(index == 0, -far, near), far], 1)
    return np.where(index[:, None] < 0, -bins[:, ::-1], bins)


def probabilities_of(tables: Tables) -> np.ndarray:
    """Return the context model's one distribution, laid out as `losses.probabilities` is."""
    z = (np.minimum(np.arange(SEGMENTS + 2), SEGMENTS) - SEGMENTS // 2) / SEGMENTS_PER_SCALE
    beyond = np.exp2(-1 - np.interp(4 * abs(z), np.arange(TAIL_KNOTS), tables["tail"]) / 256)
    return np.tile(np.where(z < 0, beyond, 1 - beyond), (SHAPES, 1)).astype(np.float32)
