"""A mosaic is coded in rounds, since only coding tells what a sector costs.

The first round has sectors of equal area, and teaches the network. The second has sectors of equal
cost. Any that are still too large are then coded again, a little more coarsely or in halves.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.engine import Coded, Options, Sensor
from lfgnn.codec.sectors.fit.base import base_picture
from lfgnn.codec.sectors.fit.partition import USUAL_SECTORS, Budget, halves, partition, table_bytes
from lfgnn.codec.sectors.fit.scales import fit_networks, starting_networks
from lfgnn.codec.sectors.fit.writing import Written, write_base, write_sector
from lfgnn.codec.sectors.header import Header, read_header, write_header
from lfgnn.codec.sectors.sectors import Footprints, Sector
from lfgnn.support.parallel import thread_map

_EXAMPLES = 150_000
_QUICK_EFFORTS = ("live", "fast")
"""These keep the starting network, and so need no second round."""
_HIDDEN = (8,)
_ROOM_FOR_HIDDEN = 1500
"""Where a sector may take fewer bytes, hidden layers cost more of them than they are worth."""
_BASE_STEP = 3
"""It is the base layer's step, over that at which a first sector's means are coded."""
_COARSEST_BASE = 0.5
"""That step is raised for room to at most this, over the deviation of the base's picture."""
_MARGIN = 0.03
"""This share of a sector's bytes is kept free for a wrong estimate."""
_MOST_COARSENING = 1.15
_MOST_REPAIRS = 6


class SectorEncoder:
    """It codes one mosaic at one quality. `levels` is None unless that is lossless."""

    def __init__(
        self, samples: np.ndarray, sensor: Sensor, options: Options, levels: np.ndarray | None
    ) -> None:
        self._samples, self._options, footprints = samples, options, Footprints.of(sensor)
        some = samples[:: max(len(samples) // 64, 1) | 1].astype(np.int32)
        black = int(np.quantile(some, 0.002, method="lower"))
        area = math.prod(footprints.sites) / USUAL_SECTORS
        header = Header(
            footprints,
            (),
            starting_networks(levels is not None),
            black,
            int(samples.min()),
            int(samples.max()),
            levels,
        )
        fitted = (
            options.fitted and "range" in options.fitted and read_header(sensor, options.fitted)
        )
        if fitted and fitted.ranks == header.ranks:
            self._header = replace(header, networks=fitted.networks, sectors=fitted.sectors)
            self._learns = False
        else:
            self._header = replace(
                header, sectors=partition(footprints, np.ones(footprints.sites), area)
            )
            self._learns = options.effort not in _QUICK_EFFORTS
        self._picture = base_picture(samples, footprints, header.black)
        self._base_step = _BASE_STEP * (options.step or _roughness(some)) / math.sqrt(area)
        self._base_written, self._base = write_base(self._header, self._picture, self._base_step)
        self._out = np.zeros(samples.shape, np.uint16)
        self._written: dict[Sector, Written] = {}
        self._done = 0

    def encode(self, program: Program | None = None) -> Coded:
        """Return the coded mosaic. A `program` corrects the network that is fitted without it."""
        self._write_all(max(self._samples.size // _EXAMPLES, 1) if self._learns else 0)
        step = self._base_step
        self._shrink_base()
        if self._learns:
            self._learn()
        self._header = replace(self._header, program=program)
        crowded = 2 * len(self._too_large(self._budget())) > len(self._written)
        if self._learns or self._header.program or self._base_step != step or crowded:
            self._cut_anew()
            self._write_all()
        for _ in range(_MOST_REPAIRS):
            if not self._repair():
                break
        if self._options.progress:
            self._options.progress(self._done, self._done)
        sectors = tuple(sorted(self._written))
        chunks = [self._base_written.chunk, *(self._written[sector].chunk for sector in sectors)]
        return Coded(write_header(replace(self._header, sectors=sectors)), chunks, self._out)

    def observe(self, corrector: Corrector) -> tuple[int, np.ndarray]:
        """After `encode`, return the bytes of all chunks with `corrector`, and their samples."""
        size, out = len(self._base_written.chunk), np.zeros_like(self._out)
        for sector, written in self._written.items():
            size += len(
                self._write_sector(sector, step=written.step, out=out, corrector=corrector).chunk
            )
        return size, out

    def _budget(self) -> Budget:
        header = self._options.overhead + table_bytes(write_header(self._header))
        lenslets, base = math.prod(self._header.footprints.count), len(self._base_written.chunk)
        sizes = [len(written.chunk) for written in self._written.values()]
        return Budget(self._samples.size, lenslets, header, base, sizes)

    def _too_large(self, budget: Budget) -> list[Sector]:
        """Return the sectors that break the budget, unless the stream is too small for it."""
        most = budget.for_sector if budget.for_new_sector else math.inf
        return [sector for sector, written in self._written.items() if len(written.chunk) > most]

    def _write_sector(self, sector: Sector, **settings: Any) -> Written:
        return write_sector(self._header, sector, self._base, self._samples, **settings)

    def _write_base(self) -> None:
        self._base_written, self._base = write_base(self._header, self._picture, self._base_step)

    def _write_all(self, spacing: int = 0) -> None:
        self._written = {}
        self._write(dict.fromkeys(self._header.sectors, self._options.step or 1.0), spacing)

    def _write(self, steps: dict[Sector, float], spacing: int = 0) -> None:
        def write(sector: Sector) -> Written:
            return self._write_sector(sector, step=steps[sector], out=self._out, spacing=spacing)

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
        planes = [plane for written in chunks for plane in written.examples]
        roomy = self._budget().for_sector > _ROOM_FOR_HIDDEN
        start = starting_networks(self._header.ranks > 0, _HIDDEN if roomy else ())
        if any(len(plane.targets) for plane in planes):
            networks = fit_networks(start, planes, self._samples.size)
            self._header = replace(self._header, networks=networks)
            self._write_base()

    def _cut_anew(self) -> None:
        """Choose sectors of equal cost, from what the present ones took."""
        budget, footprints = self._budget(), self._header.footprints
        costs = np.empty(footprints.sites)
        for (top, left, height, width, _, _), written in self._written.items():
            costs[top : top + height, left : left + width] = len(written.chunk) / (height * width)
        most = (budget.for_new_sector or budget.for_any_sector) * (1 - _MARGIN)
        self._header = replace(self._header, sectors=partition(footprints, costs, most))

    def _repair(self) -> bool:
        """Code the sectors that are too large again, and say whether there were any."""
        budget = self._budget()
        most, usual, steps = budget.for_sector, self._options.step, {}
        for sector in self._too_large(budget):
            size, step = len(self._written[sector].chunk), self._written[sector].step
            # Doubling the step saves a bit for each sample, and at low rates most of the bytes.
            samples = self._samples.size * sector.height * sector.width
            saving = min(samples / math.prod(self._header.footprints.sites) / 8, 0.9 * size)
            step *= 2 ** min((size - 0.99 * most) / saving, 1)
            if usual and step <= _MOST_COARSENING * usual:
                steps[sector] = step
            elif sector.height * sector.width > 1:
                del self._written[sector]
                steps |= dict.fromkeys(halves(self._header.footprints, sector), usual or 1.0)
        self._write(steps)
        return bool(steps)


def _roughness(rows: np.ndarray) -> float:
    """Return about the deviation of the noise in these rows, and at least 1."""
    return max(float(np.abs(np.diff(rows, 2)).sum()) / (2 * rows.size), 1)
