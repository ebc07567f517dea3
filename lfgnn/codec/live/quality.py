"""The ranks are chosen for the quality that was asked for."""

import zlib
from typing import NamedTuple

import numpy as np

from lfgnn.codec.engine import Options, Sensor, Tables
from lfgnn.codec.fit.noise import estimate_group_noise
from lfgnn.codec.live.prediction import DITHER_BITS
from lfgnn.codec.live.ranks import Ranking
from lfgnn.codec.live.staging import mark_used

_VALUES = np.arange(1 << 16)
_SUBSAMPLE = 1 << 15
_WORTH_MOVING = 0.002
"""A place moves only to take this share of its limit off its bias."""


class Quantiser(NamedTuple):
    """It holds a ranking, with the encoder's way into it."""

    ranking: Ranking
    places: np.ndarray | None
    """These are as in `Stage`, or None if the ranks are the samples."""
    lossless: bool


def subsample(samples: np.ndarray) -> np.ndarray:
    """Return short runs of samples from all over the group."""
    flat, run = samples.reshape(-1), 16
    if flat.size <= _SUBSAMPLE:
        return flat
    starts = np.arange(_SUBSAMPLE // run) * ((5**0.5 - 1) / 2) % 1 * (flat.size - run)
    return flat[starts.astype(np.int64)[:, None] + np.arange(run)].reshape(-1)


def choose_quantiser(
    samples: np.ndarray, sensor: Sensor, options: Options
) -> tuple[Quantiser, Tables]:
    """Return the quantiser, and the tables that tell a reader about it."""
    used = _sparse_levels(samples)
    if options.noise is not None:
        noise = estimate_group_noise(samples, sensor, options.previous)
        limits = (options.noise * noise.deviation(_VALUES[: int(samples.max()) + 1])).astype(int)
        dithered = dithered_bins(sensor.bits, limits, _seed(samples, options.first_page))
        if limits.any() and (used is None or dithered.ranking.top < len(used)):
            return dithered, noise.to_tables()
        return plain_bins(sensor.bits, used, 1), noise.to_tables()
    step = 2 * options.max_error + 1 if options.max_error else options.step or 1
    return plain_bins(sensor.bits, used, max(step, 1)), {}


def _seed(samples: np.ndarray, first_page: int) -> int:
    """Hash the samples too, so that separate streams, such as Zarr's chunks, share no dither."""
    return (zlib.crc32(subsample(samples).tobytes()) + first_page) % 2**31


def _sparse_levels(samples: np.ndarray) -> np.ndarray | None:
    """Return the values in use, if a subsample has gaps between common ones. Only then read all."""
    counts = np.bincount(subsample(samples))
    seen = np.flatnonzero(counts)
    gaps, repeats = np.diff(seen), counts[seen] - 1
    # Two neighbouring levels that are both common would have shown any level between them.
    witnesses = np.minimum(repeats[:-1], repeats[1:])
    witnesses[witnesses < 3] = 0
    if len(seen) > 2 and witnesses @ np.log2(gaps) <= 0.02 * witnesses.sum():
        return None
    used = np.zeros(1 << 16, np.uint8)
    mark_used(samples.reshape(-1), used)
    levels = np.flatnonzero(used)
    inner = levels[1:-1] < len(counts)
    met, widths = counts[levels[1:-1][inner]], (levels[2:] - levels[:-2])[inner] / 2
    saved = np.maximum(met - 1, 0) @ np.log2(widths)
    return levels if len(levels) < 16 or saved > 0.02 * met.sum() else None


def plain_bins(bits: int, used: np.ndarray | None, step: float) -> Quantiser:
    """Return bins around the multiples of `step`, so that 0 stays 0. Empty bins get no rank."""
    if used is None and step == 1:
        return Quantiser(Ranking(bits), None, True)
    values = _VALUES[: 1 << bits] if used is None else used
    starts = np.diff(np.floor(values / step + 0.5), prepend=-1) > 0
    lowest, highest = values[starts], values[np.append(starts[1:], True)]
    levels = (lowest + highest + (np.arange(len(lowest)) & 1)) >> 1
    levels[0] *= lowest[0] > 0
    places = np.zeros(1 << 16, np.uint32)
    places[values] = np.cumsum(starts) - 1 << DITHER_BITS
    return Quantiser(Ranking(bits, levels.astype(np.uint16)), places, bool(starts.all()))


def dithered_bins(bits: int, limits: np.ndarray, seed: int) -> Quantiser:
    """Make bins in which value v is at most `limits[v]` from the middle. The limits never fall.

    A bin slides over two widths, so the later one heeds the limit where the earlier one starts.
    """
    allowed = (2 * np.minimum(limits, 32767) + 1).tolist()
    widths, start = [allowed[0]], -allowed[0]
    while start < len(allowed):
        widths.append(allowed[max(start, 0)])
        start += widths[-2]
    sizes = np.array([*widths, widths[-1]])
    bins = np.searchsorted(Ranking(bits, None, sizes).edges, _VALUES[: len(allowed)], "right") - 1
    ranking = Ranking(bits, None, sizes[: (bins[-1] >> DITHER_BITS) + 2], seed)
    places = np.zeros(1 << 16, np.uint32)
    places[: len(bins)] = _least_biased(ranking, bins - ((1 << DITHER_BITS) - 1), limits)
    return Quantiser(ranking, places, False)


def _least_biased(ranking: Ranking, places: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Move each value's place to where its mean error is least, as far as its limit allows.

    The dither gives a value at place p each of the 16 bins from p on. Their mean misses the value
    where the bins widen quickly, and where they are clipped at either end of the range.
    """
    assert ranking.values is not None
    windows = np.lib.stride_tricks.sliding_window_view(ranking.values, 1 << DITHER_BITS)
    means, lowest, highest = windows.mean(axis=1), windows.min(axis=1), windows.max(axis=1)
    values, places = _VALUES[: len(places)], places.copy()
    for step in (-1, 1):
        moving = values
        while len(moving):
            new = (places[moving] + step).clip(0, len(means) - 1)
            gain = np.abs(means[places[moving]] - moving) - np.abs(means[new] - moving)
            worst = np.maximum(highest[new] - moving, moving - lowest[new])
            moving = moving[(gain > _WORTH_MOVING * limits[moving]) & (worst <= limits[moving])]
            places[moving] += step
    return places
