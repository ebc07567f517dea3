"""The network's inputs for `LANES` samples of one front.

A linear filter over the neighbours' roots gives a first guess, the base. The mean size of that
filter's errors at the probes is the activity. The network sees each neighbour as
`(root − base) / activity`, so one set of weights suits any exposure, noise and bit depth.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.archive.header import Predictor
from lfgnn.codec.archive.predictor.causal_graph import LAG, PROBES, WAVES
from lfgnn.codec.archive.predictor.dense_layers import PHASES, UNIT, WEIGHT_BITS
from lfgnn.codec.archive.predictor.sample_levels import ROOT_BITS, root_shift, root_table
from lfgnn.codec.archive.predictor.sample_network import LANES, store_pair
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, gather, load, reinterpret, select, splat, store

ABSENT = -1
"""The root of a sample outside the tile."""
LARGEST_ROOT = (1 << ROOT_BITS) - 1
RECIPROCAL_BITS = 21
LANE_NUMBERS = np.arange(LANES, dtype=np.int32)
_ACTIVITIES = np.array([(16 + c % 16) << c // 16 >> 4 for c in range(16 * (ROOT_BITS + 2))])
_RECIPROCALS = ((1 << RECIPROCAL_BITS) // _ACTIVITIES).astype(np.int32)


class Features(NamedTuple):
    """The kernel's view of all that comes before a predictor's layers."""

    edges: np.ndarray
    near: int
    neighbours: int
    taps: np.ndarray
    waves: np.ndarray
    roots: np.ndarray
    black: int
    shift: int
    least_activity: int
    usual_activity: int


def pack_features(predictor: Predictor, level_count: int) -> Features:
    """The kernel's view of the graph and the filters."""
    graph, black = predictor.graph, predictor.black
    return Features(
        np.ascontiguousarray(graph.edges, np.int64),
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


@inner
def _octaves(number: Any) -> Any:
    """`256·e + (number·256 >> e) − 256`, with e the highest set bit of a number below 2²⁴.

    Such a number is exact as a float, whose bits are the quickest way to e.
    """
    return (reinterpret(convert(number, np.float32), np.int32) >> 15) - (127 << 8)


@inner
def log2(number: Any) -> Any:
    """About `256·log₂(number)`, for `1 ≤ number < 2²⁴`."""
    straight = _octaves(number)
    fraction = straight & 255
    return straight + (fraction * (256 - fraction) * 88 >> 16)


@inner
def _filter(features: Any, phase: int, roots: Any, places: Any, lane: int, heard: Any) -> Any:
    """The base, and whether all far neighbours exist. Leaves the neighbours' roots in `heard`."""
    left, above = load(roots, places[0] + lane, LANES), load(roots, places[1] + lane, LANES)
    stand_in = select(left >= 0, left, select(above >= 0, above, LARGEST_ROOT >> 1))
    whole = rim = signs = splat(np.int32(0), LANES)
    for edge in range(features.near):
        root = load(roots, places[edge] + lane, LANES)
        root = select(root < 0, stand_in, root)
        store(heard, edge * LANES, root)
        whole += root * features.taps[phase, edge]
        rim += root * features.taps[phase, np.uint64(features.neighbours + edge)]
    for edge in range(features.near, features.neighbours):
        root = load(roots, places[np.uint64(edge)] + lane, LANES)
        store(heard, edge * LANES, root)
        whole += root * features.taps[phase, np.uint64(edge)]
        signs |= root
    inside = signs >= 0
    return min(max(select(inside, whole, rim) >> WEIGHT_BITS, 0), LARGEST_ROOT), inside


@inner
def _error_pair(errors: Any, places: Any, edge: int, lane: int) -> Any:
    return load(errors, places[edge] + lane, LANES) + load(errors, places[edge + 1] + lane, LANES)


@inner
def _activity(features: Any, errors: Any, places: Any, lane: int) -> Any:
    """The activity, cut to five significant bits, and its reciprocal."""
    total = splat(np.int32(0), LANES)
    for pair in range(PROBES // 2):
        total += _error_pair(errors, places, features.neighbours + 2 * pair, lane)
    size = _octaves((total >> 4) + features.least_activity) >> 4
    return ((size & 15) + 16) << (size >> 4) >> 4, gather(_RECIPROCALS, size)


@inner
def _store_neighbours(
    heard: Any, start: int, stop: int, base: Any, limit: Any, reciprocal: Any, values: Any
) -> None:
    lowest = 0 - limit
    for pair in range(start // 2, stop // 2):
        low = min(max(load(heard, 2 * pair * LANES, LANES) - base, lowest), limit)
        high = min(max(load(heard, (2 * pair + 1) * LANES, LANES) - base, lowest), limit)
        store_pair(values, pair, low * reciprocal >> 16, high * reciprocal >> 16)


@inner
def _wave(waves: Any, wave: int, y: int, x: int) -> Any:
    """A parabola's likeness of a sine, at (y, x) and at the front's next samples of that phase."""
    first = waves[wave, 0] * y + waves[wave, 1] * x + waves[wave, 2]
    stride = 2 * (waves[wave, 0] - LAG * waves[wave, 1])
    phase = (load(LANE_NUMBERS, 0, LANES) * stride + first) >> 16
    return phase * (32768 - abs(phase)) >> 20


@inner
def _in_ranks(features: Any, base: Any, activity: Any) -> Any:
    """The base and the activity in 256ths of a rank: the centre and the spread."""
    root, size = convert(base, np.int64), convert(activity, np.int64)
    centre = (root * root >> (features.shift - 8)) + (features.black << 8)
    spread = min(max((root + root + size) * size >> (features.shift - 8), 16), (1 << 24) - 1)
    return convert(centre, np.int32), convert(spread, np.int32)


@inner
def store_inputs(features: Any, history: Any, lane: int, y: int, x: int, values: Any) -> Any:
    """Fill the start of `values`, and give the base, the centre and the spread.

    (y, x) is the first sample's place on the sensor, and `lane` its place in the front.
    """
    roots, errors, places, heard = history.roots, history.errors, history.places, history.heard
    near, neighbours = features.near, features.neighbours
    base, inside = _filter(features, 2 * (y & 1) + (x & 1), roots, places, lane, heard)
    activity, reciprocal = _activity(features, errors, places, lane)
    limit = activity * 1023
    _store_neighbours(heard, 0, near, base, limit, reciprocal, values)
    _store_neighbours(heard, near, neighbours, base, limit, select(inside, reciprocal, 0), values)
    at = neighbours // 2
    for pair in range(PROBES // 4):
        low = _error_pair(errors, places, neighbours + 4 * pair, lane) * reciprocal
        high = _error_pair(errors, places, neighbours + 4 * pair + 2, lane) * reciprocal
        store_pair(values, at + pair, (low >> 14) - UNIT, (high >> 14) - UNIT)
    at += PROBES // 4
    for pair in range(WAVES // 2):
        low, high = _wave(features.waves, 2 * pair, y, x), _wave(features.waves, 2 * pair + 1, y, x)
        store_pair(values, at + pair, low, high)
    at += WAVES // 2
    busy = log2(activity) - log2(splat(np.int32(features.usual_activity), LANES))
    store_pair(values, at, busy, log2(base + 1024) - (ROOT_BITS - 1) * UNIT)
    one = splat(np.int32(UNIT), LANES)
    store_pair(values, at + 1, select(inside, 0, one), one)
    centre, spread = _in_ranks(features, base, activity)
    return base, centre, spread
