"""Codes a mosaic in rounds, since only coding tells what a sector costs.

The first round has sectors of equal area, and teaches the network. The second has sectors of equal
cost. Any that are still too large are then coded again, a little more coarsely or in halves.
"""

import math
from dataclasses import replace

import numpy as np

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.engine import Coded, Options, Sensor
from lfgnn.codec.sectors.fit.base import base_picture
from lfgnn.codec.sectors.fit.budget import USUAL_SECTORS, Budget, table_bytes
from lfgnn.codec.sectors.fit.partition import halves, partition
from lfgnn.codec.sectors.fit.scales import fit_networks, starting_networks
from lfgnn.codec.sectors.fit.writing import Written, write_base, write_sector
from lfgnn.codec.sectors.header import Header, read_header, write_header
from lfgnn.codec.sectors.sectors import Cells, Sector
from lfgnn.support.parallel import thread_map

_LESSONS = 150_000
_QUICK_EFFORTS = ("live", "fast")
"""These keep the starting network, and so need no second round."""
_HIDDEN = (8,)
_ROOM_FOR_HIDDEN = 1500
"""Where a sector may take fewer bytes, hidden layers cost more of them than they are worth."""
_BASE_STEP = 3
"""The base layer's step, over that at which a first sector's means are coded."""
_COARSEST_BASE = 0.5
"""The most to which that step is raised for room, over the deviation of the base's picture."""
_MARGIN = 0.03
"""The share of a sector's bytes that is kept free for a wrong estimate."""
_MOST_COARSENING = 1.15
_MOST_REPAIRS = 6


class Rounds:
    """One mosaic at one quality. `levels` is None unless it is lossless."""

    def __init__(
        self, samples: np.ndarray, sensor: Sensor, options: Options, levels: np.ndarray | None
    ) -> None:
        self._samples, self._options, cells = samples, options, Cells.of(sensor)
        some = samples[:: max(len(samples) // 64, 1) | 1].astype(np.int32)
        black = int(np.quantile(some, 0.002, method="lower"))
        values = black, int(samples.min()), int(samples.max())
        area = math.prod(cells.sites) / USUAL_SECTORS
        header = Header(cells, (), starting_networks(levels is not None), *values, levels)
        fitted = (
            options.fitted and "range" in options.fitted and read_header(sensor, options.fitted)
        )
        if fitted and fitted.ranks == header.ranks:
            self._header = replace(header, networks=fitted.networks, sectors=fitted.sectors)
            self._learns = False
        else:
            self._header = replace(header, sectors=partition(cells, np.ones(cells.sites), area))
            self._learns = options.effort not in _QUICK_EFFORTS
        self._picture = base_picture(samples, cells, header.black)
        self._base_step = _BASE_STEP * (options.step or _roughness(some)) / math.sqrt(area)
        self._base_written, self._base = write_base(self._header, self._picture, self._base_step)
        self._out = np.zeros(samples.shape, np.uint16)
        self._written: dict[Sector, Written] = {}
        self._done = 0

    def encode(self, program: Program | None = None) -> Coded:
        """The coded mosaic. A `program` corrects the network that is fitted without it."""
        self._write_all(max(self._samples.size // _LESSONS, 1) if self._learns else 0)
        step = self._base_step
        self._shrink_base()
        if self._learns:
            self._learn()
        self._header = replace(self._header, program=program)
        crowded = 2 * len(self._too_large()) > len(self._written)
        if self._learns or self._header.program or self._base_step != step or crowded:
            self._cut_anew()
            self._write_all()
        for _ in range(_MOST_REPAIRS):
            self._repair()
        if self._options.progress:
            self._options.progress(self._done, self._done)
        sectors = tuple(sorted(self._written))
        chunks = [self._base_written.chunk, *(self._written[sector].chunk for sector in sectors)]
        return Coded(write_header(replace(self._header, sectors=sectors)), chunks, self._out)

    def observe(self, corrector: Corrector) -> tuple[int, np.ndarray]:
        """After `encode`: the bytes of all chunks with `corrector`, and the samples they give."""
        size, out = len(self._base_written.chunk), np.zeros_like(self._out)
        for sector, written in self._written.items():
            state = self._base, self._samples, written.step, out
            size += len(write_sector(self._header, sector, *state, corrector=corrector).chunk)
        return size, out

    def _budget(self) -> Budget:
        header = self._options.overhead + table_bytes(write_header(self._header))
        lenslets, base = math.prod(self._header.cells.count), len(self._base_written.chunk)
        sizes = [len(written.chunk) for written in self._written.values()]
        return Budget(self._samples.size, lenslets, header, base, sizes)

    def _too_large(self) -> list[Sector]:
        """The sectors that break the budget, unless the stream is too small to keep it anyway."""
        budget = self._budget()
        most = budget.for_sector if budget.for_new_sector else math.inf
        return [sector for sector, written in self._written.items() if len(written.chunk) > most]

    def _write_base(self) -> None:
        self._base_written, self._base = write_base(self._header, self._picture, self._base_step)

    def _write_all(self, spacing: int = 0) -> None:
        self._written = {}
        self._write(dict.fromkeys(self._header.sectors, self._options.step or 1.0), spacing)

    def _write(self, steps: dict[Sector, float], spacing: int = 0) -> None:
        def write(sector: Sector) -> Written:
            state = self._base, self._samples, steps[sector], self._out
            return write_sector(self._header, sector, *state, spacing)

        def advance(*_: int) -> None:
            self._done += 1
            if self._options.progress:
                rounds = 1 + self._learns
                self._options.progress(self._done, max(rounds * USUAL_SECTORS, self._done + 1))

        written = thread_map(write, list(steps), self._options.threads, advance)
        self._written |= dict(zip(steps, written, strict=True))

    def _shrink_base(self) -> None:
        """Coarsen the base layer until it leaves the sectors room, or would show too little."""
        most, limit = self._budget().for_base, _COARSEST_BASE * self._picture.std()
        while len(self._base_written.chunk) > most and self._base_step < limit:
            self._base_step = min(1.5 * self._base_step, limit)
            self._write_base()

    def _learn(self) -> None:
        chunks = self._base_written, *self._written.values()
        lessons = [lesson for written in chunks for lesson in written.lessons]
        roomy = self._budget().for_sector > _ROOM_FOR_HIDDEN
        start = starting_networks(self._header.ranks > 0, _HIDDEN if roomy else ())
        if sum(len(ends) for _, ends in lessons):
            networks = fit_networks(start, lessons, self._samples.size)
            self._header = replace(self._header, networks=networks)
            self._write_base()

    def _cut_anew(self) -> None:
        """Choose sectors of equal cost, from what the present ones took."""
        budget, cells = self._budget(), self._header.cells
        costs = np.empty(cells.sites)
        for (top, left, height, width, _, _), written in self._written.items():
            costs[top : top + height, left : left + width] = len(written.chunk) / (height * width)
        most = (budget.for_new_sector or budget.for_any_sector) * (1 - _MARGIN)
        self._header = replace(self._header, sectors=partition(cells, costs, most))

    def _repair(self) -> None:
        """Code the sectors that are too large again."""
        most, usual, steps = self._budget().for_sector, self._options.step, {}
        for sector in self._too_large():
            size, step = len(self._written[sector].chunk), self._written[sector].step
            # Doubling the step saves a bit for each sample, and at low rates most of the bytes.
            samples = self._samples.size * sector.height * sector.width
            saving = min(samples / math.prod(self._header.cells.sites) / 8, 0.9 * size)
            step *= 2 ** min((size - 0.99 * most) / saving, 1)
            if usual and step <= _MOST_COARSENING * usual:
                steps[sector] = step
            elif sector.height * sector.width > 1:
                del self._written[sector]
                steps |= dict.fromkeys(halves(self._header.cells, sector), usual or 1.0)
        self._write(steps)


def _roughness(rows: np.ndarray) -> float:
    """About the deviation of the noise in these rows, and at least 1."""
    return max(float(np.abs(np.diff(rows, 2)).sum()) / (2 * rows.size), 1)
