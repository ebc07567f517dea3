"""Runs the codec over crops of a group, to learn from what its networks see and to count bits."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.archive.entropy.rans import Tape
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor.recorder import (
    HIGH,
    LOW,
    MEAN,
    NO_RECORDER,
    RECORD_TAIL,
    SCALE,
    SHAPE,
    Recorder,
)
from lfgnn.codec.archive.predictor.sweep import NONE_KNOWN, Tile, most_vectors
from lfgnn.codec.archive.recording.blocks import BLOCK, spread
from lfgnn.codec.archive.recording.fit.footage import Footage
from lfgnn.codec.archive.recording.memory import Lines, Memory
from lfgnn.codec.archive.recording.plan import Fit, Plan
from lfgnn.codec.core.dense_layers import PHASES
from lfgnn.codec.core.distribution import CELLS, CELLS_A_SCALE, cumulative_table
from lfgnn.codec.core.levels import to_ranks
from lfgnn.codec.core.tiles import Box
from lfgnn.codec.fit.examples import Examples, predictor_targets, surround
from lfgnn.support.parallel import thread_map

_PATCH = (64, 128)
_CROPS, _LOSSY_CROPS = 24, 12
"""Behind lossy cells a crop takes a sweep of every page, and otherwise only of those recorded."""
_SWEPT = 2
"""The samples swept for each one recorded, so that examples come from more pages."""
_TRIAL = 40_000


@dataclass(eq=False)
class Rehearsal:
    """The pages `wanted` of `plan`, which all use one fit, with any header tried in that."""

    footage: Footage
    plan: Plan
    wanted: list[int]
    threads: int | None
    draws: int = 0

    def examples(
        self,
        _samples: np.ndarray,
        header: Header,
        patches: list[Box],
        _threads: int | None,
        /,
        *,
        cells: bool,
        share: float,
    ) -> Examples:
        """A `fitting.Draw`. It gives about as many examples as asked, from crops of its own."""
        self.draws += 1
        count = share * sum(math.prod(patch.shape) for patch in patches)
        fit = replace(self.plan.fits[self.plan.pages[self.wanted[0]].fit], header=header)
        records, bounds = self._records(fit, count, self.draws)
        targets = predictor_targets(records[:, -RECORD_TAIL:], len(header.levels), cells)
        return Examples(records, targets.astype(np.float32), bounds)

    def bits(self, fit: Fit) -> float:
        """What a coded sample costs under `fit`. Every fit is tried on the same samples."""
        tail = self._records(fit, _TRIAL, 0)[0][:, -RECORD_TAIL:].T
        scales, table = 2 ** ((tail[SCALE] + 0.5) / 16), cumulative_table()
        ends = (256 * tail[[LOW, HIGH]] - 128 - tail[MEAN]) / scales * CELLS_A_SCALE + CELLS // 2
        ends[0, tail[LOW] == 0], ends[1, tail[HIGH] == len(fit.header.levels)] = 0, CELLS
        places = ends.clip(0, CELLS) + tail[SHAPE] * table.shape[1]
        low, high = np.interp(places, np.arange(table.size), table.ravel() / table.max())
        return float(-np.log2(high - low + 1e-7).mean())

    def _records(self, fit: Fit, count: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """About `count` records, sorted by phase, and where each phase starts."""
        assert fit.header.predictor is not None
        fits = list(self.plan.fits)
        fits[self.plan.pages[self.wanted[0]].fit] = fit
        lines, random = Lines(replace(self.plan, fits=fits)), np.random.default_rng(seed)
        lossy, graph = fit.header.quantiser.lossy, fit.header.predictor.graph
        visits = self._visits(count, _LOSSY_CROPS if lossy else _CROPS, random)
        ends = np.cumsum([[part.sum() for part in _phases(chosen)] for _, _, chosen in visits], 0)
        bounds = np.append(0, np.cumsum(ends[-1]))
        records = np.empty((bounds[-1], graph.inputs // 2 + RECORD_TAIL), np.int32)

        def rehearse(number: int) -> None:
            patch, pages, chosen = visits[number]
            rows = np.full(chosen.shape, -1, np.int32)
            for own, part, end in zip(
                _phases(rows), _phases(chosen), bounds[:PHASES] + ends[number], strict=True
            ):
                own[part] = np.arange(end - part.sum(), end)
            self._walk(lines, patch, dict(zip(pages, rows, strict=True)), records, lossy)

        thread_map(rehearse, range(len(visits)), self.threads)
        return records, bounds

    def _visits(
        self, count: float, crops: int, random: np.random.Generator
    ) -> list[tuple[Box, list[int], np.ndarray]]:
        """Patches, each with some pages, and which of their samples to record: `[pages, ·, ·]`."""
        tiling, area = self.plan.tiling, math.prod(_PATCH)
        crops = max(min(crops, round(count / 4000)), math.ceil(count / area / len(self.wanted)))
        places = zip(*self.footage.places(self.wanted, 4 * crops + 4, random), strict=True)
        patches = dict.fromkeys(_patch_at(tiling.box(int(tiling.number(*p))), *p) for p in places)
        crops, visits = min(crops, len(patches)), []
        for patch in list(patches)[:crops]:
            rows = slice(patch.top // BLOCK, -(-patch.bottom // BLOCK))
            columns = slice(patch.left // BLOCK, -(-patch.right // BLOCK))
            pages = random.permutation(self.wanted)
            blocks = self.footage.coded[:, rows, columns][pages]
            totals = np.cumsum(blocks.sum(axis=(1, 2))) * BLOCK**2
            enough = int(np.searchsorted(totals, _SWEPT * count / crops)) + 1
            chosen = np.stack([spread(own, patch.shape) for own in blocks[:enough]])
            chosen &= random.random(chosen.shape, np.float32) * chosen.sum() < count / crops
            chosen[0, 0, 0] = True
            visits.append((patch, pages[:enough].tolist(), chosen))
        return visits

    def _walk(
        self,
        lines: Lines,
        patch: Box,
        rows: dict[int, np.ndarray],
        records: np.ndarray,
        lossy: bool,
    ) -> None:
        """Take a patch through the pages, and fill the records `rows` of some of those."""
        crop = surround(patch, self.plan.tiling, np.vstack([lines.edges, [(-6, -6), (0, 6)]]))
        memory, tape = Memory(lines, crop.shape), Tape.blank(most_vectors(crop.shape))
        wanted = list(rows)
        for page in self.footage.ancestry(wanted) if lines.shelves else wanted:
            levels = lines.plan.fits[lines.plan.pages[page].fit].header.levels
            ranks, recorder = to_ranks(levels, self.footage.samples[page][crop.slices]), NO_RECORDER
            if page in rows:
                recorder = Recorder(np.full(crop.shape, -1, np.int32), records)
                recorder.rows[Box(*np.subtract(patch, crop[:2] * 2)).slices] = rows[page]
            if swept := page in rows or lossy:
                tape.used[0] = 0
                tile = Tile(ranks, crop.top, crop.left, self._known(page, crop, recorder))
                memory.sweep(page, tape, tile, recorder)
            memory.keep(page, None if swept else ranks)

    def _known(self, page: int, crop: Box, recorder: Recorder) -> np.ndarray:
        """See `Tile.known`. No sample that is to be recorded counts as known."""
        rows, columns = (np.arange(side.start, side.stop) // BLOCK for side in crop.slices)
        coded = self.footage.coded[page, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        if coded.all():
            return NONE_KNOWN
        known = ~coded.take(rows - rows[0], axis=0).take(columns - columns[0], axis=1)
        return (known & (recorder.rows < 0) if len(recorder.rows) else known).view(np.uint8)


def _patch_at(tile: Box, y: int, x: int) -> Box:
    top, left = int(y - (y - tile.top) % _PATCH[0]), int(x - (x - tile.left) % _PATCH[1])
    return Box(top, left, min(top + _PATCH[0], tile.bottom), min(left + _PATCH[1], tile.right))


def _phases(pages: np.ndarray) -> list[np.ndarray]:
    return [pages[:, y::2, x::2] for y, x in np.ndindex(2, 2)]
