"""The fit's examples are what the networks really see while the codec runs over a frame."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor.refining import refine
from lfgnn.codec.archive.predictor.sweep import (
    CENTRE,
    HIGH,
    LOW,
    RANK,
    RECORD_TAIL,
    SPREAD,
    Sweeper,
)
from lfgnn.codec.core.levels import to_ranks
from lfgnn.codec.core.network import Recorder
from lfgnn.codec.core.tiles import Box, Tiling
from lfgnn.codec.fit.learner import Examples
from lfgnn.codec.fit.losses import bin_ends
from lfgnn.support.parallel import thread_map

_PATCH = (96, 256)
_THINNING = 2
"""This many samples are swept for each example, so that examples come from more of the frame."""
_FAR = 1e4
Place = TypeVar("Place")


def choose_places(
    tiling: Tiling, examples: float, rounds: int, random: np.random.Generator
) -> Iterator[tuple[list[Box], float]]:
    """Yield each round's patches, and the share of their samples that makes about `examples`."""
    if 2 * _THINNING * examples < math.prod(tiling.shape):
        each = _random_patches(tiling, int(_THINNING * examples) + 1, rounds, random)
    else:
        # Each patch is swept with a margin, so it costs no more to sweep everything.
        each = [_halves(tiling)] * rounds
    for patches in each:
        yield patches, min(examples / sum(math.prod(patch.shape) for patch in patches), 1)


def _halves(tiling: Tiling) -> list[Box]:
    """Return the left and the right half of each tile, for two threads."""
    halves = []
    for tile in map(tiling.box, range(len(tiling))):
        middle = tile.left + tile.shape[1] // 4 * 2
        halves += [tile._replace(right=middle), tile._replace(left=middle)]
    return [half for half in halves if min(half.shape)]


def _random_patches(
    tiling: Tiling, samples: int, rounds: int, random: np.random.Generator
) -> list[list[Box]]:
    """Return boxes of about `samples` samples for each round. None repeats until all are used."""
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
    bins: bool = False,
    share: float = 1.0,
) -> Examples:
    """Capture examples whose targets are the ends of each rank or bin, in spreads from the centre.

    Of each patch's samples, a random `share` become examples.
    """
    assert header.predictor is not None
    sweeper, graph = Sweeper(header), header.predictor.graph

    def run(patch: Box, rows: np.ndarray, records: np.ndarray) -> np.ndarray:
        crop = surround(patch, header.tiling, 2 * graph.edges)
        recorder = recorder_for(crop, patch, rows, records)
        sweeper.encode(to_ranks(header.levels, samples[crop.slices]), crop.top, crop.left, recorder)
        return predictor_targets(records[rows[rows >= 0], -RECORD_TAIL:], len(header.levels), bins)

    chosen = [(patch, _choose_samples(patch, share)) for patch in patches]
    return capture(chosen, graph.inputs // 2 + RECORD_TAIL, run, threads)


def predictor_targets(tails: np.ndarray, count: int, bins: bool) -> np.ndarray:
    """Return the targets of records that end in `tails`, among `count` ranks: `[records, 2]`."""
    tail = tails.T
    low, high = (tail[LOW], tail[HIGH]) if bins else (tail[RANK], tail[RANK] + 1)
    middle = (128 * (low + high - 1) - tail[CENTRE]) / tail[SPREAD]
    ends = bin_ends(middle, 256 * (high - low) / tail[SPREAD])
    ends[low == 0, 0], ends[high == count, 1] = -_FAR, _FAR  # The end ranks take the tails.
    return ends


def refiner_examples(
    samples: np.ndarray,
    header: Header,
    patches: Sequence[Box],
    threads: int | None,
    share: float = 1.0,
) -> Examples:
    """Capture examples whose targets are the errors in units, before and after refining."""
    assert header.predictor is not None and header.refiner is not None
    sweeper, refiner = Sweeper(header), header.refiner
    reach = np.concatenate([2 * header.predictor.graph.edges, refiner.around, refiner.later])

    def run(patch: Box, rows: np.ndarray, records: np.ndarray) -> np.ndarray:
        crop = surround(patch, header.tiling, reach)
        recorder = recorder_for(crop, patch, rows, records)
        ranks = to_ranks(header.levels, samples[crop.slices])
        wanted, true = recorder.rows >= 0, ranks.astype(np.float32)
        indices = sweeper.encode(ranks, crop.top, crop.left).indices
        before = (true - ranks)[wanted]
        refine(refiner, ranks, indices, len(header.levels), recorder)
        return np.stack([before, (true - ranks)[wanted]], axis=1) * (16 / refiner.unit)

    chosen = [(patch, _choose_samples(patch, share)) for patch in patches]
    return capture(chosen, refiner.networks.inputs // 2, run, threads)


def capture(
    chosen: Sequence[tuple[Place, np.ndarray]],
    columns: int,
    run: Callable[[Place, np.ndarray, np.ndarray], np.ndarray],
    threads: int | None,
) -> Examples:
    """Make an example of each sample in some masks `[..., height, width]` that start at phase 0.

    `run` is given a mask's place, the number of each sample's record or −1, and the records. It
    fills those, and returns their targets in the order of the mask.
    """
    counts = np.array([list(map(np.count_nonzero, _phases(mask))) for _, mask in chosen]).T
    ends = np.cumsum(counts).reshape(counts.shape)
    records = np.empty((ends[-1, -1], columns), np.int32)
    targets = np.empty((len(records), 2), np.float32)

    def capture_one(number: int) -> None:
        place, mask = chosen[number]
        rows = np.full(mask.shape, -1, np.int32)
        for phase, (own, wanted) in enumerate(zip(_phases(rows), _phases(mask), strict=True)):
            own[wanted] = np.arange(
                ends[phase, number] - counts[phase, number], ends[phase, number]
            )
        targets[rows[mask]] = run(place, rows, records)

    thread_map(capture_one, range(len(chosen)), threads)
    return Examples(records, targets, np.append(0, ends[:, -1]))


def _phases(planes: np.ndarray) -> list[np.ndarray]:
    return [planes[..., y::2, x::2] for y, x in np.ndindex(2, 2)]


def _choose_samples(patch: Box, share: float) -> np.ndarray:
    """Mask a `share` of each phase's samples: a random one from each of so many equal stretches."""
    mask, random = np.zeros(patch.shape, bool), np.random.default_rng(patch)
    for plane in _phases(mask):
        count = math.ceil(share * plane.size)
        ends = np.arange(count + 1) * plane.size // max(count, 1)
        plane.flat[ends[:-1] + (random.random(count) * np.diff(ends)).astype(np.int64)] = True
    return mask


def surround(patch: Box, tiling: Tiling, reach: np.ndarray) -> Box:
    """Widen a patch by the offsets `reach`, as far as its tile goes, to start at phase 0."""
    tile = tiling.box(int(tiling.number(patch.top, patch.left)))
    first = np.maximum(patch[:2] + np.minimum(reach.min(axis=0), 0), tile[:2]) & ~1
    last = np.minimum(patch[2:] + np.maximum(reach.max(axis=0), 0), tile[2:])
    return Box(*first.tolist(), *last.tolist())


def recorder_for(crop: Box, patch: Box, rows: np.ndarray, records: np.ndarray) -> Recorder:
    """Return the recorder for a crop, in which only the samples of `patch` have `rows`."""
    recorder = Recorder(np.full(crop.shape, -1, np.int32), records)
    recorder.rows[Box(*np.subtract(patch, crop[:2] * 2)).slices] = rows
    return recorder
