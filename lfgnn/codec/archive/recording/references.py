"""A tile keeps reference planes from its earlier pages, and each page's sweep reads them.

A page leaves four planes of roots to its children:

- `LAST`, the page itself;
- `RECENT`, a mean of the last few pages of its line, which follows flashes and slow motion;
- `MEAN`, the mean of all of them, which learns the fixed pattern and the still specimen;
- `FLICKER`, the mean size of their departures from `RECENT`, which is each pixel's own noise.
"""

import functools

import numpy as np

from lfgnn.codec.archive.predictor.fronts import OWN_PLANES, OWN_ROOTS, Fronts
from lfgnn.codec.archive.predictor.sample_inputs import ABSENT
from lfgnn.codec.archive.predictor.sweep import Sweeper, Tile
from lfgnn.codec.archive.rans import RansBuffer
from lfgnn.codec.archive.recording.plan import FLICKER, LAST, MEAN, RECENT, REFERENCES, Plan
from lfgnn.codec.core.lanes import LANES
from lfgnn.codec.core.network import NO_RECORDER, Recorder
from lfgnn.support.jit import bare_kernel
from lfgnn.support.parallel import thread_count
from lfgnn.support.simd import load, select, store

WEIGHT_BITS = 12
_MOST_BYTES = 256 << 20
RECENT_AGE = 4
"""`RECENT` weighs each new page as a mean of this age would."""


class PreparedPlan:
    """It holds a plan's pages with their sweepers, and where each page's planes are kept.

    Threads may share it.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.sweeper = plan, functools.cache(lambda page: Sweeper(plan.header(page)))
        last_use: dict[int, int] = {}
        for number, page in reversed(list(enumerate(plan.pages))):
            inherits = number in last_use and page.age > 1
            if page.parent is not None and (plan.is_inter(number) or inherits):
                last_use.setdefault(page.parent, number)
        self.slots: dict[int, int] = {}
        """Each page that is needed later has this reference slot, which is a set of planes."""
        for number in sorted(last_use):
            held = {slot for page, slot in self.slots.items() if last_use[page] > number}
            self.slots[number] = min(set(range(len(held) + 1)) - held)
        self.slot_count = max(self.slots.values(), default=-1) + 1
        graphs = [fit.header.predictor.graph for fit in plan.fits if fit.header.predictor]
        self.edges = np.concatenate([np.zeros((1, 2), int), *(graph.edges for graph in graphs)])

    def threads(self, asked: int | None) -> int:
        """Return the threads asked for, or fewer if their tiles' planes would fill the memory."""
        sides = np.add(self.plan.tiling.tile, 2 * np.abs(self.edges).max(axis=0) + LANES)
        each = 4 * int(sides.prod()) * (OWN_PLANES + REFERENCES * self.slot_count)
        return min(thread_count(asked), max(_MOST_BYTES // each, 2))


class ReferencePlanes:
    """It holds the planes of one tile while its pages are coded, in order."""

    def __init__(self, prepared: PreparedPlan, shape: tuple[int, int]) -> None:
        self._prepared, self._pages, self._fronts = prepared, prepared.plan.pages, None
        if prepared.slots:
            self._fronts = Fronts.whole(shape, prepared.edges, REFERENCES * prepared.slot_count)

    def sweep(
        self, page: int, buffer: RansBuffer, tile: Tile, recorder: Recorder = NO_RECORDER
    ) -> np.ndarray:
        """Code the tile of a page on `buffer`, and return its indices."""
        first = self._first_plane(self._pages[page].parent)
        return self._prepared.sweeper(page).run(buffer, tile, self._fronts, first, recorder)

    def keep(self, page: int, ranks: np.ndarray | None) -> None:
        """Remember a finished page. `ranks` may be None if it is just as its sweep left it."""
        if self._fronts is None or page not in self._prepared.slots:
            return
        if ranks is not None:
            self._fronts.put(OWN_ROOTS, ranks, self._prepared.sweeper(page).roots)
        _, parent, age = self._pages[page]
        planes = self._fronts.planes.reshape(len(self._fronts.planes), -1)
        _update_references(planes, self._first_plane(parent), self._first_plane(page), age)

    def _first_plane(self, page: int | None) -> int:
        return OWN_PLANES + REFERENCES * (0 if page is None else self._prepared.slots.get(page, 0))


@bare_kernel
def _update_references(planes: np.ndarray, old: int, new: int, age: int) -> None:
    """Add the page in `OWN_ROOTS` to the planes from `old` on, and write them from `new` on.

    `planes` is `[count, length]`, and its length a multiple of `LANES`. At age 1 the new page
    has all the weight, so what was there before does not matter.
    """
    length, one, half = planes.shape[1], 1 << WEIGHT_BITS, 1 << WEIGHT_BITS - 1
    slow, quick, unsteady = one // age, one // min(age, RECENT_AGE), one // max(age - 1, 1)
    for at in range(0, length, LANES):
        before, after = (old - 1) * length + at, (new - 1) * length + at
        root = load(planes, OWN_ROOTS * length + at, LANES)
        recent = load(planes, before + RECENT * length, LANES)
        mean = load(planes, before + MEAN * length, LANES)
        flicker = load(planes, before + FLICKER * length, LANES)
        flicker += ((abs(root - recent) - flicker) * unsteady + half) >> WEIGHT_BITS
        flicker = select(root == ABSENT, ABSENT, flicker * min(age - 1, 1))
        recent += ((root - recent) * quick + half) >> WEIGHT_BITS
        mean += ((root - mean) * slow + half) >> WEIGHT_BITS
        store(planes, after + LAST * length, root)
        store(planes, after + RECENT * length, recent)
        store(planes, after + MEAN * length, mean)
        store(planes, after + FLICKER * length, flicker)
