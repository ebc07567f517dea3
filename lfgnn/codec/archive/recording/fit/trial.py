"""A trial encode runs over crops of a group, to capture examples and to count bits."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.archive.fit.examples import capture, predictor_targets, recorder_for, surround
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor.sweep import (
    HIGH,
    LOW,
    MEAN,
    NONE_KNOWN,
    RECORD_TAIL,
    SCALE,
    SHAPE,
    Tile,
    most_vectors,
)
from lfgnn.codec.archive.rans import RansBuffer
from lfgnn.codec.archive.recording.blocks import BLOCK, spread
from lfgnn.codec.archive.recording.fit.group import PageGroup
from lfgnn.codec.archive.recording.plan import Fit, Plan
from lfgnn.codec.archive.recording.references import PreparedPlan, ReferencePlanes
from lfgnn.codec.core.distribution import SEGMENTS, SEGMENTS_PER_SCALE, cumulative_table
from lfgnn.codec.core.levels import to_ranks
from lfgnn.codec.core.network import NO_RECORDER, Recorder
from lfgnn.codec.core.tiles import Box
from lfgnn.codec.fit.learner import Examples

_PATCH = (64, 128)
_CROPS, _LOSSY_CROPS = 24, 12
"""Behind lossy bins a crop takes a sweep of every page, and otherwise only of those recorded."""
_SWEPT = 2
"""This many samples are swept for each one recorded, so that examples come from more pages."""
_TRIAL = 40_000


@dataclass(eq=False)
class PageTrial:
    """It tries headers on the pages `wanted` of `plan`, which all use one fit."""

    group: PageGroup
    plan: Plan
    wanted: list[int]
    threads: int | None
    draws: int = 0

    def examples(
        self, header: Header, patches: list[Box], share: float, bins: bool = False
    ) -> Examples:
        """Serve as a `fitting.Draw`: give about the examples asked for, from crops of its own."""
        self.draws += 1
        count = share * sum(math.prod(patch.shape) for patch in patches)
        fit = replace(self.plan.fits[self.plan.pages[self.wanted[0]].fit], header=header)
        return self._capture(fit, count, self.draws, bins)

    def bits(self, fit: Fit) -> float:
        """Return what a coded sample costs under `fit`. Every fit is tried on the same samples."""
        tail = self._capture(fit, _TRIAL, 0).records[:, -RECORD_TAIL:].T
        scales, table = 2 ** ((tail[SCALE] + 0.5) / 16), cumulative_table()
        ends = (
            256 * tail[[LOW, HIGH]] - 128 - tail[MEAN]
        ) / scales * SEGMENTS_PER_SCALE + SEGMENTS // 2
        ends[0, tail[LOW] == 0], ends[1, tail[HIGH] == len(fit.header.levels)] = 0, SEGMENTS
        places = ends.clip(0, SEGMENTS) + tail[SHAPE] * table.shape[1]
        low, high = np.interp(places, np.arange(table.size), table.ravel() / table.max())
        return float(-np.log2(high - low + 1e-7).mean())

    def _capture(self, fit: Fit, count: float, seed: int, bins: bool = False) -> Examples:
        """Return about `count` examples of the wanted pages under `fit`."""
        assert fit.header.predictor is not None
        fits = list(self.plan.fits)
        fits[self.plan.pages[self.wanted[0]].fit] = fit
        prepared, random = PreparedPlan(replace(self.plan, fits=fits)), np.random.default_rng(seed)
        lossy, graph = fit.header.quantiser.lossy, fit.header.predictor.graph

        def run(place: tuple[Box, list[int]], rows: np.ndarray, records: np.ndarray) -> np.ndarray:
            patch, pages = place
            self._walk(prepared, patch, dict(zip(pages, rows, strict=True)), records, lossy)
            tails = records[rows[rows >= 0], -RECORD_TAIL:]
            return predictor_targets(tails, len(fit.header.levels), bins)

        selections = self._select(count, _LOSSY_CROPS if lossy else _CROPS, random)
        return capture(selections, graph.inputs // 2 + RECORD_TAIL, run, self.threads)

    def _select(
        self, count: float, crops: int, random: np.random.Generator
    ) -> list[tuple[tuple[Box, list[int]], np.ndarray]]:
        """Return patches, each with some pages, and the samples to record: `[pages, ·, ·]`."""
        tiling, area = self.plan.tiling, math.prod(_PATCH)
        crops = max(min(crops, round(count / 4000)), math.ceil(count / area / len(self.wanted)))
        places = zip(*self.group.places(self.wanted, 4 * crops + 4, random), strict=True)
        patches = dict.fromkeys(_patch_at(tiling.box(int(tiling.number(*p))), *p) for p in places)
        crops, selections = min(crops, len(patches)), []
        for patch in list(patches)[:crops]:
            rows = slice(patch.top // BLOCK, -(-patch.bottom // BLOCK))
            columns = slice(patch.left // BLOCK, -(-patch.right // BLOCK))
            pages = random.permutation(self.wanted)
            blocks = self.group.coded[:, rows, columns][pages]
            totals = np.cumsum(blocks.sum(axis=(1, 2))) * BLOCK**2
            enough = int(np.searchsorted(totals, _SWEPT * count / crops)) + 1
            chosen = np.stack([spread(own, patch.shape) for own in blocks[:enough]])
            chosen &= random.random(chosen.shape, np.float32) * chosen.sum() < count / crops
            chosen[0, 0, 0] = True
            selections.append(((patch, pages[:enough].tolist()), chosen))
        return selections

    def _walk(
        self,
        prepared: PreparedPlan,
        patch: Box,
        rows: dict[int, np.ndarray],
        records: np.ndarray,
        lossy: bool,
    ) -> None:
        """Take a patch through the pages, and fill the records `rows` of some of those."""
        crop = surround(patch, self.plan.tiling, np.vstack([prepared.edges, [(-6, -6), (0, 6)]]))
        references, buffer = (
            ReferencePlanes(prepared, crop.shape),
            RansBuffer.blank(most_vectors(crop.shape)),
        )
        wanted = list(rows)
        for page in self.group.dependencies(wanted) if prepared.slots else wanted:
            levels = prepared.plan.fits[prepared.plan.pages[page].fit].header.levels
            ranks, recorder = to_ranks(levels, self.group.samples[page][crop.slices]), NO_RECORDER
            if page in rows:
                recorder = recorder_for(crop, patch, rows[page], records)
            if swept := page in rows or lossy:
                buffer.used[0] = 0
                tile = Tile(ranks, crop.top, crop.left, self._known(page, crop, recorder))
                references.sweep(page, buffer, tile, recorder)
            references.keep(page, None if swept else ranks)

    def _known(self, page: int, crop: Box, recorder: Recorder) -> np.ndarray:
        """Return `Tile.known`. No sample that is to be recorded counts as known."""
        rows, columns = (np.arange(side.start, side.stop) // BLOCK for side in crop.slices)
        coded = self.group.coded[page, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        if coded.all():
            return NONE_KNOWN
        known = ~coded.take(rows - rows[0], axis=0).take(columns - columns[0], axis=1)
        return (known & (recorder.rows < 0) if len(recorder.rows) else known).view(np.uint8)


def _patch_at(tile: Box, y: int, x: int) -> Box:
    top, left = int(y - (y - tile.top) % _PATCH[0]), int(x - (x - tile.left) % _PATCH[1])
    return Box(top, left, min(top + _PATCH[0], tile.bottom), min(left + _PATCH[1], tile.right))
