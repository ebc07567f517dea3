"""These kernels make the network's inputs for `LANES` samples of one front.

A linear filter over the neighbours' roots gives a first guess, the base. The mean size of that
filter's errors at the probes is the activity. The network sees each neighbour as
`(root − base) / activity`, so one set of weights suits any exposure, noise and bit depth.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.header import Predictor
from lfgnn.codec.archive.predictor.causal_graph import PROBES, WAVES
from lfgnn.codec.core.dense_layers import PHASES, UNIT, VALUE_BITS, WEIGHT_BITS
from lfgnn.codec.core.distribution import LARGEST_SCALE, SHAPES, SMALLEST_SCALE
from lfgnn.codec.core.lanes import LANES, Lanes, Mask, widen
from lfgnn.codec.core.levels import ROOT_BITS, root_shift, root_table
from lfgnn.codec.core.logarithms import linear_log2, log2
from lfgnn.codec.core.network import store_pair
from lfgnn.codec.core.wavefront import LAG
from lfgnn.support.jit import inlined
from lfgnn.support.simd import convert, load, mask_bits, ramp, select, splat, store

ABSENT = -1
"""It is the root of a sample outside the tile."""
LARGEST_ROOT = (1 << ROOT_BITS) - 1
RECIPROCAL_BITS = 21
_PROBE_PAIRS, _WAVE_PAIRS = PROBES // 4, WAVES // 2
"""These count pairs of inputs. Two probes make one input."""


class Features(NamedTuple):
    """It holds the kernel's view of all that comes before a predictor's layers."""

    near: int
    neighbours: int
    """These count the near edges, and the near and far ones together."""
    taps: np.ndarray
    """It is int32 `[PHASES, neighbours + near]`."""
    waves: np.ndarray
    """It is int64 `[WAVES, 3]`."""
    roots: np.ndarray
    """It holds the root of each rank: int32."""
    black: int
    shift: int
    least_activity: int
    usual_activity: int


def pack_features(predictor: Predictor, level_count: int) -> Features:
    """Return the kernel's view of the graph and the filters."""
    graph, black = predictor.graph, predictor.black
    return Features(
        len(graph.near),
        len(graph.neighbours),
        np.tile(predictor.taps, (PHASES // len(predictor.taps), 1)).astype(np.int32, order="C"),
        graph.waves.astype(np.int64, order="C"),
        root_table(level_count, black),
        black,
        root_shift(level_count, black),
        predictor.least_activity,
        predictor.usual_activity,
    )


@inlined
def _filter(
    features: Features,
    phase: int,
    planes: np.ndarray,
    places: np.ndarray,
    lane: int,
    gathered: np.ndarray,
) -> tuple[Lanes, Mask]:
    """Return the base, and whether all far neighbours exist. Leave their roots in `gathered`."""
    first, second = load(planes, places[0] + lane, LANES), load(planes, places[1] + lane, LANES)
    stand_in = select(first >= 0, first, select(second >= 0, second, LARGEST_ROOT >> 1))
    taps, near, neighbours = features.taps[phase], features.near, features.neighbours
    whole = rim = signs = splat(np.int32(0), LANES)
    for edge in range(near):
        root = load(planes, places[edge] + lane, LANES)
        root = select(root < 0, stand_in, root)
        store(gathered, edge * LANES, root)
        whole += root * taps[edge]
    for edge in range(near, neighbours):
        root = load(planes, places[np.uint64(edge)] + lane, LANES)
        store(gathered, edge * LANES, root)
        whole += root * taps[np.uint64(edge)]
        signs |= root
    inside = signs >= 0
    for edge in range(near if mask_bits(signs < 0) else 0):
        rim += load(gathered, edge * LANES, LANES) * taps[np.uint64(neighbours + edge)]
    return min(max(select(inside, whole, rim) >> WEIGHT_BITS, 0), LARGEST_ROOT), inside


@inlined
def _error_pair(planes: np.ndarray, probes: np.ndarray, pair: int, lane: int) -> Lanes:
    first, second = probes[2 * pair] + lane, probes[2 * pair + 1] + lane
    return load(planes, first, LANES) + load(planes, second, LANES)


@inlined
def _activity(
    features: Features, planes: np.ndarray, probes: np.ndarray, lane: int
) -> tuple[Lanes, Lanes]:
    """Return the activity, cut to five significant bits, and its reciprocal."""
    total = splat(np.int32(0), LANES)
    for pair in range(PROBES // 2):
        total += _error_pair(planes, probes, pair, lane)
    # A lane with no sample may have read `ABSENT` in a reference plane.
    size = linear_log2((max(total, 0) >> 4) + features.least_activity) >> 4
    activity = ((size & 15) + 16) << (size >> 4) >> 4
    # A correctly rounded quotient of 2²¹ has the true one's whole part.
    return activity, convert((1 << RECIPROCAL_BITS) / convert(activity, np.float32), np.int32)


@inlined
def _store_neighbours(
    gathered: np.ndarray,
    start: int,
    stop: int,
    base: Lanes,
    limit: Lanes,
    reciprocal: Lanes,
    values: np.ndarray,
) -> None:
    lowest = 0 - limit
    for pair in range(start // 2, stop // 2):
        low = min(max(load(gathered, 2 * pair * LANES, LANES) - base, lowest), limit)
        high = min(max(load(gathered, (2 * pair + 1) * LANES, LANES) - base, lowest), limit)
        store_pair(values, pair, low * reciprocal >> 16, high * reciprocal >> 16)


@inlined
def _wave(waves: np.ndarray, wave: int, y: int, x: int) -> Lanes:
    """Return a parabolic sine at (y, x), and at the front's next samples of that phase."""
    first = waves[wave, 0] * y + waves[wave, 1] * x + waves[wave, 2]
    stride = 2 * (waves[wave, 0] - LAG * waves[wave, 1])
    phase = (ramp(LANES) * stride + first) >> 16
    return phase * (32768 - abs(phase)) >> 20


@inlined
def _in_ranks(features: Features, base: Lanes, activity: Lanes) -> tuple[Lanes, Lanes]:
    """Return the base and the activity in 256ths of a rank: the centre and the spread."""
    centre = convert(widen(base) * widen(base) >> (features.shift - 8), np.int32)
    spread = widen(base + base + activity) * widen(activity) >> (features.shift - 8)
    return centre + (features.black << 8), min(max(convert(spread, np.int32), 16), (1 << 24) - 1)


@inlined
def store_inputs(
    features: Features,
    planes: np.ndarray,
    places: np.ndarray,
    lane: int,
    y: int,
    x: int,
    gathered: np.ndarray,
    values: np.ndarray,
) -> tuple[Lanes, Lanes, Lanes]:
    """Fill the start of `values`, and return the base, the centre and the spread.

    (y, x) is the first sample's place on the sensor. Its edges lead to the flat indices
    `places + lane` of `planes`. `gathered` is work space for the neighbours' roots.
    """
    near, neighbours = features.near, features.neighbours
    probes = places[neighbours:]
    base, inside = _filter(features, 2 * (y & 1) + (x & 1), planes, places, lane, gathered)
    activity, reciprocal = _activity(features, planes, probes, lane)
    limit = activity * 1023
    _store_neighbours(gathered, 0, near, base, limit, reciprocal, values)
    _store_neighbours(
        gathered, near, neighbours, base, limit, select(inside, reciprocal, 0), values
    )
    first_probe = neighbours // 2
    for pair in range(_PROBE_PAIRS):
        low = _error_pair(planes, probes, 2 * pair, lane) * reciprocal
        high = _error_pair(planes, probes, 2 * pair + 1, lane) * reciprocal
        store_pair(values, first_probe + pair, (low >> 14) - UNIT, (high >> 14) - UNIT)
    first_wave = first_probe + _PROBE_PAIRS
    for pair in range(_WAVE_PAIRS):
        low, high = _wave(features.waves, 2 * pair, y, x), _wave(features.waves, 2 * pair + 1, y, x)
        store_pair(values, first_wave + pair, low, high)
    busy = log2(activity) - log2(splat(np.int32(features.usual_activity), LANES))
    bright = log2(base + 1024) - (ROOT_BITS - 1) * UNIT
    store_pair(values, first_wave + _WAVE_PAIRS, busy, bright)
    one = splat(np.int32(UNIT), LANES)
    store_pair(values, first_wave + _WAVE_PAIRS + 1, select(inside, 0, one), one)
    centre, spread = _in_ranks(features, base, activity)
    return base, centre, spread


@inlined
def distribution(
    outputs: tuple[Lanes, ...], centre: Lanes, spread: Lanes, count: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Turn the network's outputs into a mean in 256ths of a rank, a scale class and a shape."""
    shift, scale_offset, shape = outputs
    change = convert(shift, np.int64) * convert(spread, np.int64) >> VALUE_BITS
    return (
        convert(min(max(change + convert(centre, np.int64), -count << 8), count << 9), np.int32),
        min(max((log2(spread) + scale_offset) >> 4, SMALLEST_SCALE), LARGEST_SCALE),
        min(max((shape >> 6) + SHAPES // 2, 0), SHAPES - 1),
    )
