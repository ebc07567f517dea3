"""A plan holds what all the tiles of a group share: its fits, and which one each page uses."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.header import Header, read_header, write_header
from lfgnn.codec.core.table_checks import checked, require
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Sensor, Tables

LAST, RECENT, MEAN, FLICKER = range(1, 5)
"""A page leaves these reference planes to its children: see `references`."""
REFERENCES = 4
MOST_PAGES = 64
LONGEST_INTER_SIDE = 512
STAGES = 7
AGE_WAVE = 7
"""The phase of this wave tells the network how many pages the means hold."""
_PAGE_SEED = 0x3C6EF35F


class Page(NamedTuple):
    """It says how one page is coded."""

    fit: int
    parent: int | None = None
    """The page may be predicted from this earlier one, or repeat it."""
    age: int = 1
    """Its means hold this many pages. At 1 they start afresh; else they go on from the parent's."""


@dataclass(frozen=True, eq=False)
class Fit:
    """It is a header that serves some pages."""

    header: Header
    later_taps: np.ndarray | None = None
    """These `[stages − 1, ·, ·]` stand in for the predictor's taps as the means grow older."""
    own_taps: dict[int, np.ndarray] = field(default_factory=dict)
    """These stand in for them on some pages, by the page's number."""

    @property
    def is_inter(self) -> bool:
        """Say whether its pages are predicted from their parents."""
        return bool(self.header.predictor and self.header.predictor.graph.planes.any())

    @property
    def taps(self) -> np.ndarray:
        """Return the taps of every stage."""
        assert self.header.predictor is not None
        first = self.header.predictor.taps[None]
        return first if self.later_taps is None else np.concatenate([first, self.later_taps])


def stage_of(age: int) -> int:
    """Return which taps suit means of this age. The older they are, the more they are trusted."""
    return (age - 1).bit_length()


@dataclass(frozen=True, eq=False)
class Plan:
    """It holds all that a decoder needs besides the chunks."""

    tiling: Tiling
    fits: list[Fit]
    pages: list[Page]

    def is_inter(self, number: int) -> bool:
        """Say whether this page is predicted from its parent."""
        return self.fits[self.pages[number].fit].is_inter

    def header(self, number: int) -> Header:
        """Return a page's header: its fit's, with its stage's taps and a dither of its own."""
        page = self.pages[number]
        fit = self.fits[page.fit]
        header = fit.header
        if seed := header.quantiser.dither:
            seed = (seed - 1 + number * _PAGE_SEED) % ((1 << 31) - 1) + 1
            header = replace(header, quantiser=header.quantiser._replace(dither=seed))
        if fit.is_inter:
            assert header.predictor is not None and page.parent is not None
            age, taps, graph = self.pages[page.parent].age, fit.taps, header.predictor.graph
            waves = graph.waves.copy()
            waves[AGE_WAVE] = 0, 0, (1 << 30) // age
            taps = fit.own_taps.get(number, taps[min(stage_of(age), len(taps) - 1)])
            graph = replace(graph, waves=waves)
            header = replace(header, predictor=replace(header.predictor, graph=graph, taps=taps))
        return header


def write_plan(plan: Plan) -> Tables:
    """Return the tables of `plan`. Those of fit n have names that start with `n/`."""
    rows = [
        (fit, 0 if parent is None else number - parent, age)
        for number, (fit, parent, age) in enumerate(plan.pages)
    ]
    tables: Tables = {"tile": np.array(plan.tiling.tile, np.uint16)}
    tables["pages"] = np.array(rows, np.uint8).T
    for number, fit in enumerate(plan.fits):
        own = write_header(fit.header)
        del own["tile"]
        if fit.later_taps is not None:
            own["later_taps"] = fit.later_taps.astype(np.int16)
        if fit.own_taps:
            own["own_pages"] = np.array(list(fit.own_taps), np.uint8)
            own["own_taps"] = np.array(list(fit.own_taps.values()), np.int16)
        tables |= {f"{number}/{name}": table for name, table in own.items()}
    return tables


def read_plan(sensor: Sensor, tables: Tables) -> Plan:
    """Return the plan in `tables`, or a StreamError. The kernels can run any plan that it gives."""
    require(sensor.pages <= MOST_PAGES, "pages")
    rows = checked(tables, "pages", (3, sensor.pages), 0, MOST_PAGES).T.tolist()
    pages = [Page(fit, n - back if back else None, age) for n, (fit, back, age) in enumerate(rows)]
    fits = [_read_fit(sensor, tables, n) for n in range(max(page.fit for page in pages) + 1)]
    plan = Plan(fits[0].header.tiling, fits, pages)
    for page in pages:
        fit = fits[page.fit]
        if page.parent is None:
            require(page.age == 1 and not fit.is_inter, "pages")
            continue
        require(page.parent >= 0 and page.age in (1, pages[page.parent].age + 1), "pages")
        own, parents = fit.header, fits[pages[page.parent].fit].header
        require(own.predictor and parents.predictor, "pages")
        require(np.array_equal(own.levels, parents.levels), "pages")
        require(not fit.is_inter or max(plan.tiling.tile) <= LONGEST_INTER_SIDE, "tile")
    return plan


def _read_fit(sensor: Sensor, tables: Tables, number: int) -> Fit:
    prefix = f"{number}/"
    own = {name.removeprefix(prefix): t for name, t in tables.items() if name.startswith(prefix)}
    require("tile" in tables, "tile")
    header = read_header(sensor, own | {"tile": tables["tile"]}, REFERENCES)
    if header.predictor is None:
        return Fit(header)
    shape, later, own_taps = header.predictor.taps.shape, None, {}
    if "later_taps" in own:
        later = checked(own, "later_taps", (None, *shape), -32767, 32767)
        require(len(later) < STAGES, "later_taps")
    if "own_pages" in own or "own_taps" in own:
        pages = checked(own, "own_pages", (None,), 0, sensor.pages - 1)
        require(np.all(np.diff(pages) > 0), "own_pages")
        taps = checked(own, "own_taps", (len(pages), *shape), -32767, 32767)
        own_taps = dict(zip(pages.tolist(), taps, strict=True))
    return Fit(header, later, own_taps)
