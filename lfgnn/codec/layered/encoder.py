"""Codes a mosaic in rounds. The first teaches the network, and each shows what its sectors cost."""

import itertools
import math
import zlib
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from lfgnn.codec.archive.predictor.sample_levels import find_levels
from lfgnn.codec.engine import Coded, Options, Sensor, Tables
from lfgnn.codec.layered.chunks import Base
from lfgnn.codec.layered.fit.base import base_picture
from lfgnn.codec.layered.fit.budget import USUAL_SECTORS, Budget
from lfgnn.codec.layered.fit.partition import partition
from lfgnn.codec.layered.fit.scales import fit_networks, starting_networks
from lfgnn.codec.layered.header import Header, read_header, write_header
from lfgnn.codec.layered.sectors import Cells, Sector
from lfgnn.codec.layered.writer import Written, write_base, write_sector
from lfgnn.errors import StreamError
from lfgnn.support.parallel import thread_map

_LESSONS = 150_000
_HIDDEN = {"default": (8,), "max": (16, 8)}
_ROOM_FOR_HIDDEN = 1500
"""Where a sector may take fewer bytes, hidden layers cost more of them than they are worth."""
_BASE_STEP = 3
"""The base layer's step, over that at which a first sector's means are coded."""
_MOST_ROUNDS = 5
_MARGIN = 0.025
"""The share of a sector's bytes that is kept free for a wrong estimate, in each round."""
_MOST_COARSENING = 1.2
_NEARLY_LOSSLESS, _AS_GOOD_AS_LOSSLESS = 1.5, 0.5
"""Steps, in gaps between levels, below which lossless coding may be smaller, and surely is."""


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Code one mosaic, or pass it on to the lifting engine if that suits it better."""
    if options.model or not suits(sensor):
        from lfgnn.codec.lifting import encoder as lifting

        return replace(lifting.encode_group(samples, sensor, options), engine="lifting")
    # The matrices are small: BLAS's own threads would only get in the way of ours.
    with threadpool_limits(1, "blas"):
        return _smallest(np.ascontiguousarray(samples, np.uint16), sensor, options)


def suits(sensor: Sensor) -> bool:
    """Whether this engine should code the sensor's frames.

    It takes neighbouring samples to be alike, which those behind a Bayer filter are not.
    """
    try:
        cells = Cells.of(sensor)
    except StreamError:
        return False
    return sensor.bayer == "none" and cells.is_roomy


def _smallest(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Lossless where that is asked for, or is smaller than the step that is."""
    levels, trials = find_levels(samples), []
    gaps = (options.step or 0) / (np.median(np.diff(levels)) if len(levels) > 1 else np.inf)
    if gaps < _NEARLY_LOSSLESS:
        trials.append(_Encoder(samples, sensor, replace(options, step=None), levels).encode())
    if gaps > _AS_GOOD_AS_LOSSLESS:
        trials.append(_Encoder(samples, sensor, options, None).encode())
    return min(trials, key=lambda coded: _bytes(coded.tables) + sum(map(len, coded.chunks)))


def _bytes(tables: Tables) -> int:
    """About what a stream's header spends on `tables`, but for the sectors' places."""
    return 40 + sum(
        len(zlib.compress(table.tobytes())) for name, table in tables.items() if name != "sectors"
    )


class _Encoder:
    """One mosaic at one quality. `levels` is None unless it is lossless."""

    def __init__(
        self, samples: np.ndarray, sensor: Sensor, options: Options, levels: np.ndarray | None
    ) -> None:
        self._samples, self._options, cells = samples, options, Cells.of(sensor)
        some = samples[:: max(len(samples) // 64, 1) | 1].astype(np.int32)
        values = int(np.quantile(some, 0.002, method="lower")), samples.min(), samples.max()
        self._costs = np.ones(cells.sites)
        sectors = partition(cells, self._costs, self._costs.size / USUAL_SECTORS)
        self._header = Header(cells, sectors, starting_networks(), *map(int, values), levels)
        self._learns = options.effort in _HIDDEN
        if options.fitted and "range" in options.fitted:
            fitted = read_header(sensor, options.fitted)
            if fitted.ranks == self._header.ranks:
                self._header = replace(self._header, networks=fitted.networks)
                self._header, self._learns = replace(self._header, sectors=fitted.sectors), False
        self._picture = base_picture(samples, cells, self._header.black)
        roughness = np.abs(np.diff(some, 2)).mean() / 2 if some.shape[1] > 2 else 0
        finest = max(options.step or 1, roughness if options.step is None else 0)
        self._base_step = _BASE_STEP * finest / math.sqrt(self._costs.size / USUAL_SECTORS)
        self._out = np.zeros(samples.shape, np.uint16)
        self._written: dict[Sector, Written] = {}
        self._ticks = itertools.count(1)

    def encode(self) -> Coded:
        """The coded mosaic."""
        self._write_base()
        self._write_sectors(self._learns)
        if self._shrink_base() | self._learns:
            if self._learns:
                self._learn()
                self._write_base()
            self._cut(1)
            self._written = {}
            self._write_sectors()
        for round_ in range(2, _MOST_ROUNDS + 1):
            if self._keeps_budget() or self._budget().for_new_sector is None or self._coarsen():
                break
            self._cut(round_)
            self._write_sectors()
        if self._options.progress:
            self._options.progress(1, 1)
        chunks = [self._written[sector].chunk for sector in self._header.sectors]
        return Coded(write_header(self._header), [self._base_chunk, *chunks], self._out)

    def _sizes(self) -> list[int]:
        return [len(self._written[sector].chunk) for sector in self._header.sectors]

    def _budget(self) -> Budget:
        header = self._options.overhead + _bytes(write_header(self._header))
        lenslets, base = math.prod(self._header.cells.count), len(self._base_chunk)
        return Budget(self._samples.size, lenslets, header, base, self._sizes())

    def _keeps_budget(self) -> bool:
        return max(self._sizes()) <= self._budget().for_sector

    def _write_base(self) -> None:
        self._base: Base
        self._base_chunk, self._base = write_base(self._header, self._picture, self._base_step)

    def _write_sectors(self, learning: bool = False) -> None:
        """Write those that are not written yet."""
        sectors, spacing = self._header.sectors, max(self._samples.size // _LESSONS, 1)
        self._written = {s: self._written[s] for s in sectors if s in self._written}
        step, due = self._options.step or 1, [s for s in sectors if s not in self._written]
        self._write(dict.fromkeys(due, step), spacing if learning else 0)

    def _write(self, steps: dict[Sector, float], spacing: int = 0) -> None:
        def write(sector: Sector) -> Written:
            state = self._base, self._samples, steps[sector], self._out
            return write_sector(self._header, sector, *state, spacing)

        def advance(*_: int) -> None:
            if self._options.progress:
                done = next(self._ticks)
                self._options.progress(done, max(2 * len(self._header.sectors), done + 1))

        written = thread_map(write, list(steps), self._options.threads, advance)
        self._written |= dict(zip(steps, written, strict=True))

    def _shrink_base(self) -> bool:
        """Coarsen the base layer until it leaves the sectors their room. Did it change?"""
        most, step = self._budget().for_base, self._base_step
        limit = (self._header.highest - self._header.lowest) / 16
        while len(self._base_chunk) > most and self._base_step < limit:
            self._base_step *= 1.5
            self._write_base()
        return self._base_step != step

    def _learn(self) -> None:
        lessons = [lesson for written in self._written.values() for lesson in written.lessons]
        roomy = self._budget().for_sector > _ROOM_FOR_HIDDEN
        hidden = _HIDDEN[self._options.effort] if roomy else ()
        if sum(len(ends) for _, ends in lessons):
            networks = fit_networks(starting_networks(hidden), lessons, self._samples.size)
            self._header = replace(self._header, networks=networks)

    def _cut(self, round_: int) -> None:
        """Choose new sectors, from what the present ones took."""
        sizes, cells = self._sizes(), self._header.cells
        for (top, left, height, width, _, _), size in zip(self._header.sectors, sizes, strict=True):
            own = self._costs[top : top + height, left : left + width]
            own *= max(size, 1) / own.sum()
        budget = self._budget()
        most = (budget.for_new_sector or budget.for_any_sector) * (1 - _MARGIN * round_)
        self._header = replace(self._header, sectors=partition(cells, self._costs, most))

    def _coarsen(self) -> bool:
        """Give a little coarser step to the sectors that are a little too large. Is none left?"""
        if self._options.step is None:
            return False
        steps = dict.fromkeys(self._header.sectors, self._options.step)
        site = self._samples.size / self._costs.size
        for _ in range(3):
            most, over = self._budget().for_sector, {}
            for sector, size in zip(self._header.sectors, self._sizes(), strict=True):
                if size > most:
                    # Doubling the step saves a bit for each sample, or at low rates 60 %.
                    saving = min(site * sector.height * sector.width / 8, 0.9 * size)
                    over[sector] = steps[sector] * 2 ** ((size - 0.99 * most) / saving)
            if not over or max(over.values()) > _MOST_COARSENING * self._options.step:
                return not over
            steps |= over
            self._write(over)
        return self._keeps_budget()
