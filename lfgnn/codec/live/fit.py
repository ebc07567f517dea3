"""Settles a group's header: its tiles and period, then its filters, scales and distributions."""

from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.tiles import Tiling
from lfgnn.codec.engine import Sensor
from lfgnn.codec.live.distributions import ESCAPE, fit_roots
from lfgnn.codec.live.fit_filters import fit_filters, plain_filter
from lfgnn.codec.live.header import LONGEST_PERIOD, MOST_REMEMBERED, Filter, Header
from lfgnn.codec.live.lanes import LANES
from lfgnn.codec.live.least_squares import solve_positive
from lfgnn.codec.live.planes import BASE, CENTRE, ERROR, RESIDUAL, SPREAD
from lfgnn.codec.live.prediction import CONTEXTS, DITHER_BITS
from lfgnn.codec.live.quality import Quantiser, glance
from lfgnn.codec.live.rans import TOKEN_BITS
from lfgnn.codec.live.trial import Trial

TILE = (256, 1024)
STATES = 128
AGES = (0, 1, 3)
SLOWEST_RATE = 3
_RUN_SAMPLES = 1 << 20
_FEWEST_FITTED = 1 << 11
_PLAIN_MIX = np.array([0, 0.25, 0.75, 0, 0, 0])


def fit_header(samples: np.ndarray, sensor: Sensor, quantiser: Quantiser) -> Header:
    """The header for `samples [pages, height, width]`."""
    header, brightest = _plain_header(samples, sensor, quantiser)
    if samples[0].size < 64 or samples.size < _FEWEST_FITTED or not header.ranking.top:
        return header
    trial = Trial(samples, quantiser, header.colours, header.period)
    header = replace(header, filters=tuple(f for f in header.filters if f.age < trial.depth))
    sites = int(np.clip(samples.size >> 9, 3000, 8000)) * header.colours
    header = fit_filters(trial, header, sites, brightest << header.ranking.fine)
    header = _fit_scales(trial, header, sites)
    return replace(header, roots=_fit_roots(trial, header, samples))


def _plain_header(samples: np.ndarray, sensor: Sensor, quantiser: Quantiser) -> tuple[Header, int]:
    """A header from a glance at the samples, and the highest rank that the glance met."""
    ranks, colours = glance(samples).astype(np.int64), 1 if sensor.bayer == "none" else 2
    if quantiser.places is not None:
        ranks = quantiser.places[ranks].astype(np.int64) >> DITHER_BITS
    steps = np.sort(np.abs(ranks[colours:] - ranks[:-colours]))[:] if len(ranks) > 2 else ranks
    usual, large = 2 * int(steps[len(steps) // 2]), 2 * int(steps[len(steps) * 7 // 8])
    ranks = np.sort(ranks)
    black, middle, bright, brightest = ranks[(len(ranks) - 1) * np.array([1, 50, 97, 100]) // 100]
    shift = int(np.clip(15 - max(4 * large, int(brightest - black) >> 3).bit_length(), 1, 7))
    knees = np.maximum([(middle + bright - 2 * black) // 4, 2 * (brightest - black)], 2)
    tiling = _tiling(sensor.shape)
    area = tiling.tile[0] * tiling.tile[1]
    mix = np.rint(_PLAIN_MIX * 65535).astype(np.int64)
    header = Header(
        tiling=tiling,
        ranking=quantiser.ranking,
        colours=colours,
        period=_find_period(samples, min(LONGEST_PERIOD, MOST_REMEMBERED // area)),
        run=min(max(_RUN_SAMPLES // (max(tiling.tile[0], LANES) * tiling.tile[1]), 1), 64),
        states=STATES,
        slowest_rate=SLOWEST_RATE,
        error_shift=shift,
        usual_error=min(usual, 32767 >> shift),
        knees=np.append(black, knees.clip(max=65535)),
        filters=tuple(
            plain_filter(age, colours, mix) for age in AGES[: 1 + 2 * (len(samples) > 1)]
        ),
        roots=np.zeros((CONTEXTS, ESCAPE), np.uint8),
    )
    return header, int(brightest)


def _tiling(shape: tuple[int, int]) -> Tiling:
    """Tiles of about one size, whose rows fill whole vectors."""
    height, width = Tiling.even(shape, TILE).tile
    return Tiling(shape, (-(-height // LANES) * LANES, width))


def _find_period(samples: np.ndarray, longest: int) -> int:
    """How many pages back the most similar one lies, as when channels or depths take turns."""
    flat, best = samples.reshape(len(samples), -1), 1
    if len(flat) < 3:
        return best
    some = flat[:, (np.arange(512) * 0.6180339887 % 1 * flat.shape[1]).astype(int)].astype(np.int32)
    periods = range(1, min(longest, (len(flat) + 1) // 2) + 1)
    bits = [np.log2(np.abs(some[p:] - some[:-p]).mean() + 0.1) for p in periods]
    for period in periods:
        # A longer period has more first pages, and younger means.
        if bits[period - 1] + (period - best) / len(flat) < bits[best - 1] - 0.1:
            best = period
    return best


def _ages(header: Header, depth: int) -> list[range]:
    """The ages, below `depth`, that each filter serves."""
    starts = [own.age for own in header.filters]
    return [range(*ends) for ends in zip(starts, [*starts[1:], depth], strict=True)]


def _fit_scales(trial: Trial, header: Header, count: int) -> Header:
    layout, filters = trial.layout, []
    by = header.colours
    places = [(ERROR, -by, 0), (ERROR, -2 * by, -by), (SPREAD, -1, 0), (SPREAD, -2, -1)]
    places += [(CENTRE, 0, 0), (BASE, 0, 0), (RESIDUAL, 0, 0)]
    offsets = layout.offset(*np.array(places).T)
    for old, ages in zip(header.filters, _ages(header, trial.depth), strict=True):
        parts = []
        for age in ages:
            trial.sweep(header, age)
            parts.append(trial.look(trial.sites(2 * count // len(ages)), offsets))
        filters.append(_fit_mix(old, header, np.hstack(parts).astype(np.uint16)))
    return replace(header, filters=tuple(filters))


def _fit_mix(old: Filter, header: Header, seen: np.ndarray) -> Filter:
    """The mix under which the residuals are likeliest, if their sizes are exponential."""
    unit, most = 2 << header.error_shift, 32767 >> header.error_shift
    sums, (centre, base, residual) = seen[0:4:2] + seen[1:4:2], seen[4:]
    change = np.minimum(np.abs(((centre << header.ranking.fine) - base).view(np.int16)), most)
    level, knees = np.maximum(centre - float(header.knees[0]), 0), header.knees[1:, None]
    constant = np.full(len(centre), 65536.0)
    terms = [constant, *sums, change * float(unit)]
    columns = np.vstack([*terms, np.minimum(level, knees) * (65535 // knees)])
    target, mix = np.minimum(residual, most) * float(unit), _PLAIN_MIX
    for _ in range(3):
        trust = 1 / (mix @ columns + unit / 2)
        mix = solve_positive(columns * trust, np.minimum(target * trust, 6), _PLAIN_MIX)
    return old._replace(mix=np.rint(mix * 65536).clip(0, 65535).astype(np.int64))


def _fit_roots(trial: Trial, header: Header, samples: np.ndarray) -> np.ndarray:
    """Count each context's tokens, with each age weighted as it is in the whole group."""
    layout, depth = trial.layout, -(-len(samples) // header.period)
    every = max(trial.depth * trial.residuals.size >> 18, 1) | 1
    line = np.arange(0, layout.lines, every)[:, None]
    lane = np.arange(layout.height)
    kept = (line * trial.residuals.shape[1] + lane)[trial.inside(line, lane)]
    counts, last = np.zeros(CONTEXTS << TOKEN_BITS), header.filters[-1].age
    for age in range(trial.depth):
        trial.sweep(header, age)
        weight = 1 if age >= last else (trial.depth - last) / (depth - last)
        counts += weight * np.bincount(trial.numbers.take(kept), minlength=len(counts))
    return fit_roots(counts.reshape(CONTEXTS, -1)[:, :ESCAPE], max(samples.size / counts.sum(), 1))
