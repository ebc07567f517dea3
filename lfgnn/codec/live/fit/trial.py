"""A trial is a small share of a group. The real sweep codes it, and the fit reads its planes."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import read_only
from lfgnn.codec.core.wavefront import LAG
from lfgnn.codec.live.distributions import ESCAPE
from lfgnn.codec.live.header import Header
from lfgnn.codec.live.planes import LANES, SAMPLE, Layout
from lfgnn.codec.live.prediction import CONTEXTS, Rule
from lfgnn.codec.live.quality import Quantiser
from lfgnn.codec.live.rans import TOKEN_BITS
from lfgnn.codec.live.staging import Stage, stage_page
from lfgnn.codec.live.sweep import sweep_page

REACH = (256, 64)
"""The fit's taps must stay within so many lines and lanes."""
_PATCH = (128, 256)
"""This is for one page. With more, it is half as wide, and in a small recording half as high."""
_SHARE, _LEAST, _MOST = 24, 1 << 17, 1 << 20
"""The trial has one sample in `_SHARE`, within these limits."""
_RIM = 6
"""So many columns at each side of a patch have neighbours that belong to another."""
_GOLDEN = np.array([0.8191725134, 0.6710436067, 0.5497004779])
"""Multiples of these, modulo 1, spread evenly through a cube."""


class Sites(NamedTuple):
    """It holds some samples of the trial."""

    at: np.ndarray
    """These are their indices in the plane `SAMPLE`."""
    colour: np.ndarray
    """It is `colours · the line's colour + the lane's`."""


class Trial:
    """It holds patches from all over the group, side by side, each through `depth` pages."""

    def __init__(
        self, samples: np.ndarray, quantiser: Quantiser, header: Header, depth: int
    ) -> None:
        pages, self._width = _patches(samples, header.period, depth)
        height, lines = pages.shape[1], pages.shape[2] + pages.shape[2] % header.colours
        self.depth, self._ages = depth, -(-len(samples) // header.period)
        self.layout = Layout.of(height, lines, header.colours, REACH, whole=True)
        self._planes = self.layout.allocate(1)[0]
        stage = Stage.of(height, lines, quantiser.ranking, quantiser.places)
        stage = stage.at((0, 0, height, pages.shape[2]), 0)
        self._pages = np.zeros((depth, 2, *stage.ranks.shape), np.uint16)
        for age, (ranks, dither) in enumerate(self._pages):
            stage_page(stage._replace(ranks=ranks, dither=dither), pages[age], age)
        self._coded = np.empty((2, lines, LANES * self._pages.shape[2]), np.uint16)
        self._random = np.random.default_rng(0)
        self._rules: list[Rule] = []

    def use(self, header: Header) -> None:
        """Sweep with this header from now on."""
        rules, schedule = header.rules(self.layout), replace(header, period=1).schedule(self.depth)
        self._rules = [
            rules[n]._replace(age=age, rate=rate) for _, n, age, rate in schedule.tolist()
        ]

    def sweep(self, age: int) -> None:
        """Code the page of this age. Those before it must have been the last to be coded."""
        sweep_page(self._planes, self.layout, self._rules[age], self._pages[age], self._coded)

    def ages(self, header: Header) -> list[range]:
        """Return the ages that each of the header's filters serves here."""
        starts = [own.age for own in header.filters]
        return [range(*ends) for ends in zip(starts, [*starts[1:], self.depth], strict=True)]

    @cached_property
    def _inside(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lines and lanes of many random samples, away from the joins of the patches."""
        layout = self.layout
        count = min(layout.lines * layout.height, 1 << 15)
        line = self._random.integers(min(4, layout.lines - 1), layout.lines, count, np.int32)
        lane = self._random.integers(min(2, layout.height - 1), layout.height, count, np.int32)
        kept = self._is_inside(line, lane)
        return line[kept], lane[kept]

    def _is_inside(self, line: np.ndarray, lane: np.ndarray) -> np.ndarray:
        return np.asarray((line - LAG * lane + _RIM) % self._width >= 2 * _RIM * (self._width > 32))

    def sites(self, count: int) -> Sites:
        """Return at most `count` samples, and others at each call."""
        layout, first = self.layout, self._random.integers(max(len(self._inside[0]) - count, 1))
        line, lane = (some[first : first + count] for some in self._inside)
        at = np.sort(layout.offset(SAMPLE, layout.margin + line, lane))
        odd = layout.colours - 1
        return Sites(at, 2 * (at // layout.stride - layout.margin & odd) + (at & odd))

    def gather(self, sites: Sites, offsets: np.ndarray) -> np.ndarray:
        """Read the planes at each of `offsets` from each site: int16 `[offsets, sites]`."""
        seen, first = np.empty((len(offsets), len(sites.at)), np.int16), int(sites.at[0])
        at = (sites.at - first).astype(np.intp)
        for row, offset in zip(seen, offsets.tolist(), strict=True):
            self._planes[first + offset :].take(at, out=row, mode="clip")
        return seen

    def plane(self, plane: int) -> np.ndarray:
        """Return a whole plane, `[lines, lanes]`."""
        layout = self.layout
        lines = self._planes[layout.offset(plane, layout.margin, 0) :][
            : layout.lines * layout.stride
        ]
        return lines.reshape(layout.lines, -1)[:, : layout.height]

    def rough_bits(self) -> float:
        """Return what the page that was swept last may cost a sample, up to a constant."""
        line, lane = (some[:4096] for some in self._inside)
        return float(np.log2(self._coded[0, line, lane] + np.float32(0.7)).mean())

    def count_tokens(self, header: Header) -> np.ndarray:
        """Count tokens `[CONTEXTS, ESCAPE]`, with each age weighted as it is in the whole group."""
        numbers = self._coded[1]
        every = self.depth * numbers.size >> 18 | 1
        line = np.arange(0, self.layout.lines, every, dtype=np.int32)[:, None]
        lane = np.arange(self.layout.height, dtype=np.int32)
        kept = (line * numbers.shape[1] + lane)[self._is_inside(line, lane)].astype(np.intp)
        counts, last = np.zeros(CONTEXTS << TOKEN_BITS), header.filters[-1].age
        self.use(header)
        for age in range(self.depth):
            self.sweep(age)
            weight = 1 if age >= last else (self.depth - last) / (self._ages - last)
            counts += weight * np.bincount(numbers.take(kept), minlength=len(counts))
        return counts.reshape(CONTEXTS, -1)[:, :ESCAPE]


def _patches(samples: np.ndarray, period: int, depth: int) -> tuple[np.ndarray, int]:
    """Return the trial's pages, read-only, and the width of each patch in them."""
    pages, height, width = samples.shape
    small = pages >= 8 and samples.size < 1 << 22
    rows, columns = min(height, _PATCH[0] >> small), min(width, _PATCH[1] // (1 + (depth > 1)))
    columns -= columns % 2 if columns > 1 else 0
    wanted = min(max(samples.size // _SHARE, _LEAST >> small), _MOST, samples.size)
    count = int(np.clip(wanted // (depth * rows * columns), 1, 8192 // columns))
    room = np.array([pages - (depth - 1) * period, height - rows + 1, width - columns + 1])
    corners = ((0.5 + np.arange(8 * count + 24)[:, None] * _GOLDEN) % 1 * room).astype(int)
    corners = _by_cost(samples, corners & [-1, -2, -2], (depth, rows, columns), period, count)
    parts = [samples[page::period, y : y + rows, x : x + columns][:depth] for page, y, x in corners]
    return read_only(np.concatenate(parts, axis=2)), columns


def _by_cost(
    samples: np.ndarray, corners: np.ndarray, shape: tuple[int, int, int], period: int, count: int
) -> np.ndarray:
    """Pick `count` patches at `corners`, from calm to rough, each as likely as it is costly."""
    probes = (np.arange(96)[:, None] * _GOLDEN % 1 * shape).astype(int) * [period, 1, 1]
    page, y, x = (corners[:, None] + probes).T
    steps = samples[page, y, x] - samples[page, y, np.maximum(x - 2, 0)].astype(np.float32)
    costs = np.log2(1 + np.abs(steps)).mean(axis=0) + 0.01
    order = np.argsort(costs)
    marks = (np.arange(count) + 0.5) / count * costs.sum()
    return np.asarray(corners[order[np.searchsorted(costs[order].cumsum(), marks)]])
