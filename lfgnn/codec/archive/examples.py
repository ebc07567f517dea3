"""Examples to learn from: what the network really sees while the codec runs over a frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.levels import rank_table
from lfgnn.codec.archive.predictor import PHASES
from lfgnn.codec.archive.sweep import CENTRE, RANK, RECORD_TAIL, SPREAD, Recorder, Sweeper
from lfgnn.codec.archive.tiles import Box, Tiling
from lfgnn.parallel import thread_map

_PATCH = (96, 256)
_NARROWEST_BIN = 0.125
"""A bin much narrower than a cell of the distributions' tables would seldom feel their slope."""
_FAR = 1e4


@dataclass(frozen=True, eq=False)
class Examples:
    """Records as `sweep` writes them, sorted by phase."""

    records: np.ndarray
    bins: np.ndarray
    """float32 `[count, 2]`: where each true rank starts and ends, in spreads from the centre."""
    bounds: np.ndarray
    """Phase p has the examples `bounds[p] : bounds[p + 1]`."""

    @property
    def inputs(self) -> np.ndarray:
        """int16 `[count, inputs]`."""
        return self.records[:, :-RECORD_TAIL].view(np.int16)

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


def draw_examples(
    samples: np.ndarray, header: Header, patches: Sequence[Box], threads: int | None
) -> Examples:
    """Run the codec over each patch and enough of its tile around it, and keep the records."""
    assert header.predictor is not None
    graph, ranks = header.predictor.graph, rank_table(header.levels)
    sweeper = Sweeper(header.predictor, header.quantiser, len(header.levels))
    phases = [divmod(phase, 2) for phase in range(PHASES)]
    counts = np.array([[samples[p.slices][y::2, x::2].size for p in patches] for y, x in phases])
    ends = np.cumsum(counts).reshape(counts.shape)
    records = np.empty((ends[-1, -1], graph.inputs // 2 + RECORD_TAIL), np.int32)

    def run(number: int) -> None:
        patch = patches[number]
        crop = _surround(patch, header.tiling, graph.edges)
        rows = np.full(crop.shape, -1, np.int32)
        core = rows[Box(*np.subtract(patch, crop[:2] * 2)).slices]
        for (y, x), end, count in zip(phases, ends[:, number], counts[:, number], strict=True):
            core[y::2, x::2] = np.arange(end - count, end).reshape(core[y::2, x::2].shape)
        sweeper.encode(ranks.take(samples[crop.slices]), *crop[:2], Recorder(rows, records))

    thread_map(run, range(len(patches)), threads)
    return Examples(records, _bins(records, len(header.levels)), np.append(0, ends[:, -1]))


def _bins(records: np.ndarray, level_count: int) -> np.ndarray:
    tail = np.ascontiguousarray(records[:, -RECORD_TAIL:]).T
    spread, rank = tail[SPREAD].astype(np.float32), tail[RANK]
    middle = (256 * rank - tail[CENTRE]).astype(np.float32) / spread
    half = np.maximum(128 / spread, _NARROWEST_BIN / 2)
    low = np.where(rank > 0, middle - half, -_FAR)
    return np.stack([low, np.where(rank < level_count - 1, middle + half, _FAR)], axis=1)


def _surround(patch: Box, tiling: Tiling, edges: np.ndarray) -> Box:
    """The patch, its neighbours and their neighbours, as far as the tile goes."""
    tile = tiling.box(int(tiling.number(patch.top, patch.left)))
    first = np.maximum(patch[:2] + 2 * np.minimum(edges.min(axis=0), 0), tile[:2])
    last = np.minimum(patch[2:] + 2 * np.maximum(edges.max(axis=0), 0), tile[2:])
    return Box(*first.tolist(), *last.tolist())
