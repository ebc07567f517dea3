"""Examples to learn from: what the networks really see while the codec runs over a frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor.recorder import (
    CENTRE,
    HIGH,
    LOW,
    RANK,
    RECORD_TAIL,
    SPREAD,
    Recorder,
)
from lfgnn.codec.archive.predictor.refining import refine
from lfgnn.codec.archive.predictor.sweep import Sweeper
from lfgnn.codec.core.dense_layers import PHASES
from lfgnn.codec.core.levels import rank_table
from lfgnn.codec.core.tiles import Box, Tiling
from lfgnn.support.parallel import thread_map

_PATCH = (96, 256)
_NARROWEST_BIN = 0.125
"""A bin much narrower than a cell of the distributions' tables would seldom feel their slope."""
_FAR = 1e4


@dataclass(frozen=True, eq=False)
class Examples:
    """Records as the kernels write them, sorted by phase, and what a network should say."""

    records: np.ndarray
    targets: np.ndarray
    """float32 `[count, 2]`, or `[count, 4]` for `losses.coarse_cost`."""
    bounds: np.ndarray
    """Phase p has the examples `bounds[p] : bounds[p + 1]`."""

    def of_network(self, network: int, networks: int) -> np.ndarray:
        """The numbers of the examples that one of `networks` networks would be run on."""
        share = PHASES // networks
        return np.arange(self.bounds[network * share], self.bounds[(network + 1) * share])


def choose_patches(
    tiling: Tiling, samples: int, rounds: int, random: np.random.Generator
) -> list[list[Box]]:
    """For each round, boxes of about `samples` samples. None repeats until all have been used."""
    patches = []
    for tile in map(tiling.box, range(len(tiling))):
        parts = Tiling.even(tile.shape, _PATCH)
        corner = np.array([tile.top, tile.left] * 2)
        patches += [Box(*(corner + parts.box(part)).tolist()) for part in range(len(parts))]
    share = samples / (tiling.shape[0] * tiling.shape[1])
    count = min(int(np.ceil(share * len(patches))), len(patches))
    order = np.resize(random.permutation(len(patches)), (rounds, count))
    return [[patches[patch] for patch in row] for row in order]


def predictor_examples(
    samples: np.ndarray,
    header: Header,
    patches: Sequence[Box],
    threads: int | None,
    cells: bool = False,
    share: float = 1.0,
) -> Examples:
    """The targets are the ends of each true rank, or of its cell, in spreads from the centre.

    Of each patch's samples, a random `share` become examples.
    """
    assert header.predictor is not None
    sweeper, count = Sweeper(header), len(header.levels)

    def run(ranks: np.ndarray, crop: Box, recorder: Recorder, rows: np.ndarray) -> np.ndarray:
        sweeper.encode(ranks, crop.top, crop.left, recorder)
        return predictor_targets(recorder.records[rows, -RECORD_TAIL:], count, cells)

    graph = header.predictor.graph
    columns = graph.inputs // 2 + RECORD_TAIL
    return _draw(samples, header, patches, 2 * graph.edges, columns, run, threads, share)


def predictor_targets(tails: np.ndarray, count: int, cells: bool) -> np.ndarray:
    """The targets of the records that end in `tails`, among `count` ranks: `[records, 2]`."""
    tail = tails.T
    low, high = (tail[LOW], tail[HIGH]) if cells else (tail[RANK], tail[RANK] + 1)
    middle = (128 * (low + high - 1) - tail[CENTRE]) / tail[SPREAD]
    half = np.maximum(128 * (high - low) / tail[SPREAD], _NARROWEST_BIN / 2)
    ends = np.where(low > 0, middle - half, -_FAR), np.where(high < count, middle + half, _FAR)
    return np.stack(ends, axis=1)


def refiner_examples(
    samples: np.ndarray,
    header: Header,
    patches: Sequence[Box],
    threads: int | None,
    share: float = 1.0,
) -> Examples:
    """The targets are each sample's error in units, before the header's refiner and after it."""
    assert header.predictor is not None and header.refiner is not None
    sweeper, refiner = Sweeper(header), header.refiner

    def run(ranks: np.ndarray, crop: Box, recorder: Recorder, rows: np.ndarray) -> np.ndarray:
        wanted, true = recorder.rows >= 0, ranks.astype(np.float32)
        marks = sweeper.encode(ranks, crop.top, crop.left).marks
        before = (true - ranks)[wanted]
        refine(refiner, ranks, marks, len(header.levels), recorder)
        return np.stack([before, (true - ranks)[wanted]], axis=1) * (16 / refiner.unit)

    reach = np.concatenate([2 * header.predictor.graph.edges, refiner.around, refiner.later])
    columns = refiner.networks.inputs // 2
    return _draw(samples, header, patches, reach, columns, run, threads, share)


def _draw(
    samples: np.ndarray,
    header: Header,
    patches: Sequence[Box],
    reach: np.ndarray,
    columns: int,
    run: Callable[[np.ndarray, Box, Recorder, np.ndarray], np.ndarray],
    threads: int | None,
    share: float,
) -> Examples:
    """`run` fills the records of one patch, and gives their targets in the order of its rows."""
    phases, ranks = [divmod(phase, 2) for phase in range(PHASES)], rank_table(header.levels)
    counts = np.array([[samples[p.slices][y::2, x::2].size for p in patches] for y, x in phases])
    counts = np.ceil(share * counts).astype(np.int64)
    ends = np.cumsum(counts).reshape(counts.shape)
    records = np.empty((ends[-1, -1], columns), np.int32)
    targets = np.empty((len(records), 2), np.float32)

    def draw(number: int) -> None:
        patch = patches[number]
        crop = surround(patch, header.tiling, reach)
        rows = np.full(crop.shape, -1, np.int32)
        core = rows[Box(*np.subtract(patch, crop[:2] * 2)).slices]
        random = np.random.default_rng(patch)
        for (y, x), end, count in zip(phases, ends[:, number], counts[:, number], strict=True):
            plane = core[y::2, x::2]
            plane.flat[_spread(count, plane.size, random)] = np.arange(end - count, end)
        own = core[core >= 0]
        targets[own] = run(ranks.take(samples[crop.slices]), crop, Recorder(rows, records), own)

    thread_map(draw, range(len(patches)), threads)
    return Examples(records, targets, np.append(0, ends[:, -1]))


def _spread(count: int, size: int, random: np.random.Generator) -> np.ndarray:
    """`count` rising numbers below `size`: a random one from each of so many equal stretches."""
    ends = np.arange(count + 1) * size // max(count, 1)
    return ends[:-1] + (random.random(count) * np.diff(ends)).astype(np.int64)


def surround(patch: Box, tiling: Tiling, reach: np.ndarray) -> Box:
    """The patch and the offsets `reach` from it, as far as its tile goes, starting at phase 0."""
    tile = tiling.box(int(tiling.number(patch.top, patch.left)))
    first = np.maximum(patch[:2] + np.minimum(reach.min(axis=0), 0), tile[:2]) & ~1
    last = np.minimum(patch[2:] + np.maximum(reach.max(axis=0), 0), tile[2:])
    return Box(*first.tolist(), *last.tolist())
