"""The planner decides how each page is coded, and fits what no earlier fit still serves.

A scene's first page is an intra page, which is coded as a single frame is. Most inter pages carry
on their parents' running means. Some, such as the depths of a first volume, are predicted from a
parent that is less like them, and restart the means. Each of the three kinds has its own fit.
"""

from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.encoder import finish_header, start_header
from lfgnn.codec.archive.fit.efforts import find_effort
from lfgnn.codec.archive.fit.fitting import fit_predictor
from lfgnn.codec.archive.fit.quality import choose_quality, levels_with_room
from lfgnn.codec.archive.header import Header, Quantiser
from lfgnn.codec.archive.recording.blocks import BLOCK, CODED, sort_blocks
from lfgnn.codec.archive.recording.fit.filters import (
    choose_size,
    excess_bits,
    rim_bits,
    starting_fit,
    with_own_taps,
)
from lfgnn.codec.archive.recording.fit.group import PageGroup
from lfgnn.codec.archive.recording.fit.scenes import (
    Scene,
    choose_black,
    choose_parents,
    split_scenes,
)
from lfgnn.codec.archive.recording.fit.trial import PageTrial
from lfgnn.codec.archive.recording.plan import Fit, Page, Plan, read_plan, write_plan
from lfgnn.codec.core.levels import choose_levels, count_values
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Options, Sensor
from lfgnn.codec.fit.noise import Noise
from lfgnn.codec.stream.packing import packed_size
from lfgnn.support.parallel import thread_map

_FEW = 4
"""Fewer pages than this cannot pay for a fit of their own kind."""
_CANDIDATES = 6
"""So many of the latest fits are tried on a new scene."""
_TOLERANCE = 0.015
"""An old fit may waste this many bits a sample, since a new one takes time."""
_TINY_PAGE = 10_000
"""On fewer samples, a fit's tables cost more than it gains from being the page's own."""
_CLEAR_SAVING = 0.15
"""Beyond this many bits a sample, one page is proof enough that inter prediction pays."""
_OWN_GAIN = 1.5
"""A whole fit gains this many times what its filters gain from being a page's own."""
_TILES = {(512, 512): 8, (256, 512): 4, (256, 256): 4, (128, 256): 4, (128, 128): 1}
"""These are the largest tiles, each with the fewest that a page must have of them."""


class Planner:
    """It plans one group."""

    def __init__(
        self, samples: np.ndarray, sensor: Sensor, options: Options, noise: Noise | None
    ) -> None:
        self._samples, self._sensor, self._options, self._noise = samples, sensor, options, noise
        self._effort, self._fits = find_effort(options.effort), list[Fit]()
        self._pages, self._copies = choose_parents(samples)
        restarting = self._kinds(list(range(len(samples))))[0]
        self._cut(restarting if len(restarting) < _FEW else [])
        self._earlier: list[Fit] = []
        if options.previous is not None and "pages" in options.previous:
            before = replace(sensor, pages=options.previous["pages"].shape[1])
            self._earlier = read_plan(before, options.previous).fits[::-1]

        def coded(number: int) -> np.ndarray:
            parent = self._pages[number].parent
            return (
                sort_blocks(samples[number], None if parent is None else samples[parent]) == CODED
            )

        blocks = np.stack(thread_map(coded, range(len(samples)), options.threads))
        self._group = PageGroup(samples, self._pages, blocks)
        self._counts = thread_map(count_values, list(samples), options.threads)
        self._tiling = _small_tiles(sensor.shape, len(restarting))
        self._large_tiling = _in_blocks(Tiling.even(sensor.shape))

    def plan(self) -> Plan:
        """Return the plan, with all its fits."""
        done: set[int] = set()
        while waiting := [pages for pages in split_scenes(self._pages) if pages[0] not in done]:
            if self._plan_scene(waiting[0]):
                done.update(waiting[0])
        used = sorted({page.fit for page in self._pages})
        pages = [page._replace(fit=used.index(page.fit)) for page in self._pages]
        fits, tiling = [self._fits[number] for number in used], self._tiling
        if not any(fit.is_inter for fit in fits) and len(pages) < max(2 * len(fits), _FEW):
            tiling = self._large_tiling
        return Plan(tiling, fits, pages)

    def _plan_scene(self, pages: list[int]) -> bool:
        """Give each of a scene's pages its fit, or cut the scene up and say False."""
        levels = choose_levels(np.sum([self._counts[page] for page in pages], axis=0))
        if len(levels) == 1:
            self._cut(pages)
            self._assign(pages, Fit(Header(self._tiling, levels, Quantiser.lossless())))
            return True
        levels = levels_with_room(levels, self._sensor.bits, self._options, self._noise)
        quality = choose_quality(self._samples, levels, self._options, self._noise)
        black = choose_black([self._samples[page] for page in pages], levels, self._latest())
        scene = Scene(pages, quality, black)
        first = self._first_fit(scene)
        self._assign(pages, first)
        for kind in self._kinds(pages):
            if kind and self._group.coded_samples(kind) and not self._plan_kind(scene, kind, first):
                self._cut(kind)
                return False
        return True

    def _first_fit(self, scene: Scene) -> Fit:
        page, count = scene.pages[0], len(scene.pages)
        fresh, fit = self._alone(scene, page), None
        # Few inter pages cannot make up for a fit that serves their first page less than its own.
        if count >= _FEW or self._group.coded_samples([page]) < _TINY_PAGE:
            fit = self._still_serving(scene, [page], fresh, _TOLERANCE * (count - 1))
        if fit is None:
            fit = Fit(
                finish_header(self._samples[page], fresh.header, scene.quality, self._options)
            )
            self._earlier.insert(0, fit)
        return fit

    def _plan_kind(self, scene: Scene, pages: list[int], first: Fit) -> bool:
        """Predict these pages from their parents if that pays. Say False if they need new fits."""
        count, threads = self._group.coded_samples(pages), self._options.threads
        size = choose_size(self._options.effort, count)
        fit = starting_fit(
            self._group, pages, self._sensor, self._tiling, scene.quality, scene.black, size
        )
        # Where little is coded, a new fit takes much of the time and saves few bytes.
        tolerance = _TOLERANCE * (len(pages) * self._samples[0].size / count) ** 0.5
        if old := self._still_serving(scene, pages, fit, tolerance):
            self._assign(pages, with_own_taps(self._group, pages, old, scene.quality))
            return True
        fit = with_own_taps(self._group, pages, fit, scene.quality)
        self._assign(pages, fit)
        trial = PageTrial(self._group, self._plan_of(scene), pages, threads)
        header = fit_predictor(
            fit.header, trial.examples, count, self._effort, threads, resume=True
        )
        fit = replace(fit, header=header)
        tables = _table_bits(fit) / count
        best = fit if trial.bits(fit) + tables < trial.bits(first) else first
        self._assign(pages, best)
        savings = []
        for page in dict.fromkeys([pages[len(pages) // 2], pages[0], pages[-1]]):
            savings.append(self._saving(scene, page, first, best) - tables * best.is_inter)
            if np.mean(savings) > _CLEAR_SAVING:
                break
        if sum(savings) >= 0 and best.is_inter:
            self._earlier.insert(0, best)
        return sum(savings) >= 0

    def _saving(self, scene: Scene, page: int, first: Fit, best: Fit) -> float:
        """Return the bits a sample that `best` saves on a page, against coding it alone."""
        own, count = self._alone(scene, page), max(self._group.coded_samples([page]), 1)
        if excess_bits(self._group, [page], first, own) < _TOLERANCE:
            own = first
        else:
            own = Fit(finish_header(self._samples[page], own.header, scene.quality, self._options))
        trial = PageTrial(self._group, self._plan_of(scene), [page], self._options.threads)
        # Small tiles cost the intra pages too.
        inter = sum(map(len, self._kinds(list(range(len(self._pages))))))
        rims = rim_bits(self._group, page, own, self._tiling, self._large_tiling)
        rims *= _OWN_GAIN * len(self._pages) / inter * best.is_inter
        return trial.bits(own) + _table_bits(own) / count - rims - trial.bits(best)

    def _alone(self, scene: Scene, page: int) -> Fit:
        """Return the start of a fit to one page alone."""
        samples = self._samples[page]
        return Fit(start_header(samples, self._sensor, scene.quality, self._options, scene.black))

    def _still_serving(
        self, scene: Scene, pages: list[int], fresh: Fit, tolerance: float
    ) -> Fit | None:
        """Return an earlier fit whose filters do as well as the `fresh` ones, on like errors."""
        for fit in filter(None, map(scene.carry_over, self._latest())):
            old, new = fit.header.predictor, fresh.header.predictor
            assert old is not None and new is not None
            alike = fit.is_inter == fresh.is_inter and len(old.networks.hidden) >= len(
                new.networks.hidden
            )
            if alike and abs(np.log2(old.usual_activity / new.usual_activity)) < 0.5:
                # A fit of this group is stored already, and costs no bits a second time.
                stored = any(
                    own.header.predictor and own.header.predictor.networks is old.networks
                    for own in self._fits
                )
                count = max(self._group.coded_samples(pages), 1)
                saved = _table_bits(fit) / count if stored else 0
                excess = excess_bits(self._group, pages, fit, fresh)
                if _OWN_GAIN * excess <= saved + tolerance:
                    return fit
        return None

    def _latest(self) -> list[Fit]:
        return self._earlier[:_CANDIDATES]

    def _kinds(self, pages: list[int]) -> tuple[list[int], list[int]]:
        """Split the inter pages among `pages` into those that restart the means and the others."""
        inter = [p for p in pages if self._pages[p].parent is not None and p not in self._copies]
        restarting = [page for page in inter if self._pages[page].age == 1]
        return restarting, [page for page in inter if self._pages[page].age > 1]

    def _cut(self, pages: list[int]) -> None:
        """Make each of `pages` the first of a scene."""
        for page in pages:
            self._pages[page] = Page(0)

    def _assign(self, pages: list[int], fit: Fit) -> None:
        if fit not in self._fits:
            self._fits.append(fit)
        for page in pages:
            self._pages[page] = self._pages[page]._replace(fit=self._fits.index(fit))

    def _plan_of(self, scene: Scene) -> Plan:
        """Return the plan so far, in which no page outside `scene` has a parent."""
        idle = Page(self._pages[scene.pages[0]].fit)
        pages = [page if n in scene.pages else idle for n, page in enumerate(self._pages)]
        return Plan(self._tiling, list(self._fits), pages)


def _table_bits(fit: Fit) -> int:
    return 8 * packed_size(write_plan(Plan(fit.header.tiling, [fit], [Page(0)])))


def _small_tiles(shape: tuple[int, int], lines: int) -> Tiling:
    """Return tiles that keep many cores busy and whose planes fit in memory for so many `lines`."""
    for largest, fewest in list(_TILES.items())[lines > 2 * _FEW :]:
        tiling = _in_blocks(Tiling.even(shape, largest))
        if len(tiling) >= fewest:
            break
    return tiling


def _in_blocks(tiling: Tiling) -> Tiling:
    height, width = (-(-side // BLOCK) * BLOCK for side in tiling.tile)
    return Tiling(tiling.shape, (height, width))
