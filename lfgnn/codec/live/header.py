"""The header holds what all the tiles of a group share, and is stored in the stream's tables.

The kernels check no bounds, so nothing leaves `read_header` that they could not run.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.levels import level_gaps, read_levels
from lfgnn.codec.core.table_checks import checked, require
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Sensor, Tables
from lfgnn.codec.live.distributions import ESCAPE
from lfgnn.codec.live.planes import (
    DEVIATION,
    FAR_LANES,
    FAR_LINES,
    NEAR_LANES,
    NEAR_LINES,
    SAMPLE,
    Layout,
)
from lfgnn.codec.live.prediction import CONTEXTS, KNEES, TERMS, WEIGHT_BITS, Rule
from lfgnn.codec.live.ranks import Ranking

LARGEST_TILE = (512, 4096)
LONGEST_PERIOD = 32
MOST_REMEMBERED = 1 << 23
"""This limits `period · tile height · tile width`, and the same with `run` for `period`."""
MOST_FILTERS, _MOST_TAPS = 3, 32


class Filter(NamedTuple):
    """It predicts the pages from `age` on, up to the next filter's."""

    age: int
    taps: np.ndarray
    """Each row is the plane, line and lane of a tap's first neighbour, from the sample's."""
    first_stage: int
    weights: np.ndarray
    """These are `[colours, taps, colours, 2]`, by the line's colour and then the lane's."""
    biases: np.ndarray
    """Its shape is `[colours, 2 stages, colours]`."""
    mix: np.ndarray
    """Its shape is `[TERMS]`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    """It holds all that a decoder needs besides the chunks."""

    tiling: Tiling
    ranking: Ranking
    colours: int
    period: int
    """Page n follows page `n − period`, so its age is `n // period`; or 0, with only one filter."""
    run: int
    """This many pages share one start of the coder's states."""
    states: int
    slowest_rate: int
    error_shift: int
    usual_error: int
    knees: np.ndarray
    """These are the black level, and the `KNEES` knees above it."""
    filters: tuple[Filter, ...]
    roots: np.ndarray
    """These `[CONTEXTS, ESCAPE]` are for `distributions.frequencies`."""
    cost: int = 0
    """It is what the filters' trial took when they were fitted, in 256ths of a bit a sample. Only
    the encoder of the next group looks at it."""

    @property
    def reach(self) -> tuple[int, int]:
        """Return over how many lines and lanes the taps read."""
        _, lines, lanes = np.abs(np.concatenate([f.taps for f in self.filters])).max(axis=0)
        return int(lines), int(lanes) + 1

    def layout(self, shape: tuple[int, int]) -> Layout:
        """Return the planes of a tile of this shape."""
        return Layout.of(shape[0], shape[1] + shape[1] % self.colours, self.colours, self.reach)

    def rules(self, layout: Layout) -> list[Rule]:
        """Return each filter's rule. Its age and rate are to be set from the `schedule`."""
        return [self._rule(layout, own) for own in self.filters]

    def schedule(self, pages: int) -> np.ndarray:
        """Return each page's place in the period, and its filter, age and rate."""
        rows, remembers = [], len(self.filters) > 1
        for page in range(pages):
            age, slot = divmod(page, self.period) if remembers else (0, 0)
            followed = remembers and page + self.period < pages
            rate = min(age.bit_length(), self.slowest_rate) if age or followed else -1
            rows.append((slot, sum(own.age <= age for own in self.filters) - 1, age, rate))
        return np.array(rows, np.int64)

    def _rule(self, layout: Layout, own: Filter) -> Rule:
        weights = np.empty((2, len(own.taps), 2, 2), np.int16)
        biases = np.empty((2, 2, 2), np.int32)
        weights[:], biases[:] = own.weights, own.biases
        biases[:, 0] += 1 << (WEIGHT_BITS + 15)
        return Rule(
            offsets=layout.offset(*own.taps.T),
            weights=weights,
            first_stage=own.first_stage,
            biases=biases,
            mix=tuple(own.mix.tolist()),
            knees=(*self.knees.tolist(), *(65535 // self.knees[1:]).tolist()),
            top=self.ranking.top,
            fine=self.ranking.fine,
            dithered=self.ranking.dithered,
            error_shift=self.error_shift,
            usual_error=self.usual_error << self.error_shift,
            age=own.age,
            rate=0,
        )


def write_header(header: Header) -> Tables:
    """Return the tables of `header`. They are few, since each one's name costs bytes too."""
    filters, ranking = header.filters, header.ranking
    scheme = [*header.tiling.tile, header.colours, header.period, header.run, header.states]
    scheme += [header.slowest_rate, header.error_shift, header.usual_error]
    scheme += [*header.knees, header.cost]
    taps = [
        np.hstack([f.taps, f.weights.transpose(1, 0, 2, 3).reshape(len(f.taps), -1)])
        for f in filters
    ]
    tables: Tables = {
        "scheme": np.array(scheme, np.uint16),
        "filters": np.array(
            [(f.age, len(f.taps), f.first_stage, *f.mix, *f.biases.flat) for f in filters], np.int32
        ),
        "taps": np.concatenate(taps).T.astype(np.int16),
    }
    if header.roots.any():
        tables["roots"] = np.diff(header.roots.astype(np.int8), prepend=np.int8(0))
    if ranking.levels is not None:
        tables["levels"] = level_gaps(ranking.levels)
    if ranking.widths is not None:
        tables["cells"] = np.append(ranking.seed, ranking.widths).astype(np.int32)
    return tables


def read_header(sensor: Sensor, tables: Tables) -> Header:
    """Return the header in `tables`, or a StreamError."""
    scheme = checked(tables, "scheme", (11 + KNEES,), 0, 65535)
    height, width, colours, period, run, states = scheme[:6].tolist()
    slowest_rate, error_shift, usual = scheme[6:9].tolist()
    require(0 < height <= LARGEST_TILE[0] and 0 < width <= LARGEST_TILE[1], "scheme")
    require(colours in (1, 2) and 0 < period <= LONGEST_PERIOD and run > 0, "scheme")
    require(max(period, run) * height * width <= MOST_REMEMBERED, "scheme")
    require(slowest_rate <= 7 and 0 < error_shift <= 7 and usual <= 32767 >> error_shift, "scheme")
    require(states in (32, 64, 128, 256) and scheme[10:-1].min() > 0, "scheme")
    roots = np.zeros((CONTEXTS, ESCAPE), np.int64)
    if "roots" in tables:
        roots = checked(tables, "roots", roots.shape, -127, 127).cumsum(axis=1)
        require(0 <= roots.min() <= roots.max() <= 127, "roots")
    return Header(
        tiling=Tiling(sensor.shape, (height, width)),
        ranking=_read_ranking(tables, sensor.bits),
        colours=colours,
        period=period,
        run=run,
        states=states,
        slowest_rate=slowest_rate,
        error_shift=error_shift,
        usual_error=usual,
        knees=scheme[9:-1],
        filters=_read_filters(tables, colours),
        roots=roots,
        cost=int(scheme[-1]),
    )


def _read_ranking(tables: Tables, bits: int) -> Ranking:
    if "cells" in tables:
        bins = checked(tables, "cells", (None,), 0, (1 << 31) - 1)
        require(3 <= len(bins) <= 65538 and "levels" not in tables, "cells")
        require(0 < bins[1:].min() <= bins[1:].max() <= 65535, "cells")
        return Ranking(bits, None, bins[1:], int(bins[0]))
    return Ranking(bits, read_levels(tables, bits) if "levels" in tables else None)


def _read_filters(tables: Tables, colours: int) -> tuple[Filter, ...]:
    each = 2 * colours**2
    rows = checked(tables, "filters", (None, 3 + TERMS + each), -(1 << 31), (1 << 31) - 1)
    ages, counts, firsts = rows[:, :3].T
    mixes = rows[:, 3 : 3 + TERMS]
    require(0 < len(rows) <= MOST_FILTERS and ages[0] == 0 and all(np.diff(ages) > 0), "filters")
    require(
        all((counts > 0) & (counts <= _MOST_TAPS) & (firsts >= 0) & (firsts <= counts)), "filters"
    )
    require(0 <= mixes.min() <= mixes.max() <= 65535, "filters")
    taps = checked(tables, "taps", (3 + each, int(counts.sum())), -32767, 32767).T
    plane, line, lane = taps[:, :3].T
    far = plane == DEVIATION
    lines, lanes = np.where(far, FAR_LINES, NEAR_LINES), np.where(far, FAR_LANES, NEAR_LANES)
    require(all((plane >= SAMPLE) & (plane <= DEVIATION)), "taps")
    require(all((abs(line) <= lines) & (lane >= -lanes) & (lane < lanes)), "taps")
    # A first page finds nothing in the planes but its own earlier lines.
    require(all(((far | (plane == SAMPLE)) & (line < 0))[: counts[0]]), "taps")
    return tuple(
        Filter(
            int(row[0]),
            own[:, :3],
            int(row[2]),
            own[:, 3:].reshape(-1, colours, colours, 2).transpose(1, 0, 2, 3),
            row[3 + TERMS :].reshape(colours, 2, colours),
            row[3 : 3 + TERMS],
        )
        for row, own in zip(rows, np.split(taps, np.cumsum(counts)[:-1]), strict=True)
    )
