"""The fit gathers the neighbours of chosen samples from a group, without a sweep."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.recording.blocks import BLOCK
from lfgnn.codec.archive.recording.plan import Page
from lfgnn.codec.archive.recording.references import RECENT_AGE
from lfgnn.codec.fit.least_squares import around


@dataclass(frozen=True, eq=False)
class PageGroup:
    """It holds the pages of a group, and how they descend from each other."""

    samples: np.ndarray
    """Its shape is `[pages, height, width]`."""
    pages: list[Page]
    coded: np.ndarray
    """It holds the blocks that are neither flat nor repeated: bool `[pages, rows, columns]`."""

    def coded_samples(self, wanted: list[int]) -> int:
        """Return about how many samples of these pages a predictor must code."""
        return round(self.coded[wanted].mean() * len(wanted) * self.samples[0].size)

    def dependencies(self, wanted: list[int]) -> list[int]:
        """Return these pages and all that their parents' planes are made of, in order."""
        needed = set(wanted)
        for number in range(max(wanted), 0, -1):
            _, parent, age = self.pages[number]
            if number in needed and parent is not None and (age > 1 or number in wanted):
                needed.add(parent)
        return sorted(needed)

    def places(
        self, wanted: list[int], count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return random places (y, x), each as likely as it is to be coded in these pages."""
        busy = self.coded[wanted].sum(axis=0).ravel() + 1e-9
        blocks = random.choice(len(busy), count, p=busy / busy.sum())
        corners = np.array(np.divmod(blocks, self.coded.shape[2])) * BLOCK
        y, x = corners + random.integers(BLOCK, size=corners.shape)
        return np.minimum(y, self.samples.shape[1] - 1), np.minimum(x, self.samples.shape[2] - 1)


class Neighbourhoods(NamedTuple):
    """It holds the neighbours of some samples, in roots, with a row for each."""

    neighbours: np.ndarray
    """It is float32 `[rows, edges]`."""
    targets: np.ndarray
    phases: np.ndarray
    ages: np.ndarray
    """Each is the age of the sample's parent page, or 1."""

    @classmethod
    def joined(cls, parts: Iterator["Neighbourhoods"]) -> "Neighbourhoods":
        """Return the rows of all `parts`."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def gather_neighbours(
    group: PageGroup,
    counts: Mapping[int, int],
    edges: np.ndarray,
    roots: np.ndarray,
    blur: np.ndarray | None = None,
    seed: int = 0,
) -> Iterator[Neighbourhoods]:
    """Yield each page's `edges` (plane, dy, dx) at up to `counts[page]` coded samples.

    The means are run at the chosen sites alone, which is far quicker than a sweep. `roots` is
    indexed by value. So is `blur`, the width of the uniform error that lossy coding will add.
    """
    random, wanted = np.random.default_rng(seed), sorted(counts)
    offsets, columns = np.unique(np.vstack([edges[:, 1:], (0, 0)]), axis=0, return_inverse=True)
    y, x = group.places(wanted, max(counts.values()), random)
    low, high = -offsets.min(axis=0), group.samples.shape[1:] - offsets.max(axis=0)
    inside = (y >= low[0]) & (x >= low[1]) & (y < high[0]) & (x < high[1])
    y, x, has_references = y[inside], x[inside], edges[:, 0].any()
    order, needs = group.dependencies(wanted) if has_references else wanted, dict(counts)
    for number in reversed(order):
        if (parent := group.pages[number].parent) in order:
            needs[parent] = max(needs.get(parent, 0), needs[number])
    roots, kept = roots.astype(np.float32), dict[int, np.ndarray]()
    for number in order:
        (_, parent, age), need = group.pages[number], needs[number]
        values = around(group.samples[number], y[:need], x[:need], offsets)
        own = roots.take(values)
        targets = own[:, columns[-1]].copy()
        if blur is not None:
            own += (random.random(own.shape, np.float32) - 0.5) * blur.take(values)
        before = kept[parent][:, :need] if parent in kept else np.stack([own] * 3)
        if number in counts:
            count = counts[number]
            rows = np.flatnonzero(group.coded[number, y[:count] // BLOCK, x[:count] // BLOCK])
            planes = np.hstack([own[rows], *before[:, rows]])
            neighbours = planes[:, edges[:, 0] * len(offsets) + columns[:-1]]
            ages = np.full(len(rows), 1 if parent is None else group.pages[parent].age)
            yield Neighbourhoods(neighbours, targets[rows], 2 * (y[rows] % 2) + x[rows] % 2, ages)
        weights = 1 / np.array([1, min(age, RECENT_AGE), age], np.float32)[:, None, None]
        kept[number] = before + (own - before) * weights
        later = {group.pages[page].parent for page in order if page > number}
        kept = {page: planes for page, planes in kept.items() if page in later and has_references}
