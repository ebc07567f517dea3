"""The encoder fits filters, scales and distributions to a small trial, and codes every tile."""

from dataclasses import replace

import numpy as np

from lfgnn.codec.core.lanes import read_only
from lfgnn.codec.engine import Coded, Options, Sensor, Tables
from lfgnn.codec.live.chunks import TileWriter
from lfgnn.codec.live.distributions import fit_roots, mean_bits
from lfgnn.codec.live.fit.filters import fit_filters
from lfgnn.codec.live.fit.least_squares import solve_positive
from lfgnn.codec.live.fit.survey import PLAIN_MIX, plain_header
from lfgnn.codec.live.fit.trial import REACH, Trial
from lfgnn.codec.live.header import Filter, Header, read_header, write_header
from lfgnn.codec.live.planes import BASE, CENTRE, ERROR, RESIDUAL, SPREAD
from lfgnn.codec.live.quality import Quantiser, choose_quantiser
from lfgnn.support.parallel import thread_map

_FEWEST_FITTED = 1 << 11
"""A group is worth a fit from this many samples on."""
_DEPTHS = {1 << 23: 10, 1 << 22: 7, 0: 4}
"""It says how many pages the trial goes through, by the least size of the group."""
_STEADY_AGE = 3
"""From this age on the running mean is good enough to want a filter of its own."""
_DRIFT = 0.02
"""The last fit still serves if the trial's cost differs from its own by at most this share."""


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Code `samples [pages, height, width]`, as the engines' contract says."""
    samples = np.ascontiguousarray(samples)
    given = read_only(samples)
    quantiser, noise_tables = choose_quantiser(given, sensor, options)
    header = fit_header(given, sensor, quantiser, options.previous)
    out = None if quantiser.lossless else np.empty(samples.shape, np.uint16)
    writer, tiles = TileWriter(header, given, quantiser.places, out), range(len(header.tiling))
    chunks = thread_map(writer.encode, tiles, options.threads, options.progress)
    decoded = samples.astype(np.uint16, copy=False) if out is None else out
    return Coded(write_header(header) | noise_tables, chunks, decoded)


def fit_header(
    samples: np.ndarray, sensor: Sensor, quantiser: Quantiser, previous: Tables | None = None
) -> Header:
    """Fit a header to `samples [pages, height, width]`, which follow a group with `previous`."""
    header, brightest = plain_header(samples, sensor, quantiser)
    if samples[0].size < 64 or samples.size < _FEWEST_FITTED or not header.ranking.top:
        return header
    deepest = next(pages for size, pages in _DEPTHS.items() if samples.size >= size)
    depth = min(-(-len(samples) // header.period), deepest)
    trial = Trial(samples, quantiser, header, depth)
    if kept := _carried_over(header, sensor, previous, depth):
        checked = _finished(trial, kept, samples)
        if abs(checked.cost - kept.cost) <= _DRIFT * kept.cost + 2:
            return replace(checked, cost=kept.cost)
    filters = header.filters[:depth]
    if depth > _STEADY_AGE + 1:
        filters += (filters[-1]._replace(age=_STEADY_AGE),)
    sites = int(np.clip(samples.size >> 10, 2500 if depth == 1 else 1500, 8000)) * header.colours
    header = replace(header, filters=filters)
    # In a small recording, the search for far taps would take longer than all the coding.
    far = len(samples) < 8 or samples.size >= 1 << 22
    header = fit_filters(trial, header, sites, brightest << header.ranking.fine, far)
    header, bits = _fit_scales(trial, header, sites * 3 // 2)
    if depth > 1 and bits[0] < np.mean(bits[1:]) + 0.2:
        # Earlier pages seem to tell little, and a first page's filter is better at doing without.
        alone, own_bits = _fit_scales(
            trial, replace(header, filters=header.filters[:1]), sites * 3 // 2
        )
        header = replace(alone, period=1) if np.mean(own_bits[1:]) < np.mean(bits[1:]) else header
    return _finished(trial, header, samples)


def _carried_over(
    plain: Header, sensor: Sensor, previous: Tables | None, depth: int
) -> Header | None:
    """Return `plain` with the last group's fit, if that was a like group of this engine's."""
    if not previous or "scheme" not in previous:
        return None
    old = read_header(sensor, previous)
    alike = (
        (old.colours, old.period, old.ranking.fine)
        == (plain.colours, plain.period, plain.ranking.fine)
        and min(depth - 1, 1) <= old.filters[-1].age < depth
        and all(np.less_equal(old.reach, REACH))
    )
    return (
        replace(old, tiling=plain.tiling, run=plain.run, ranking=plain.ranking) if alike else None
    )


def _finished(trial: Trial, header: Header, samples: np.ndarray) -> Header:
    """Return `header` with the distributions of its trial, and as many states as are cheap."""
    counts = trial.count_tokens(header)
    roots = fit_roots(counts, max(samples.size / counts.sum(), 1))
    bits, (height, width) = mean_bits(counts, roots), header.tiling.box(0).shape
    run_bits = bits * height * width * min(header.run, len(samples))
    states = max(n for n in (32, 64, 128) if n == 32 or (n <= height and 24 * n < run_bits / 600))
    return replace(header, roots=roots, states=states, cost=round(256 * bits))


def _fit_scales(trial: Trial, header: Header, count: int) -> tuple[Header, list[float]]:
    """Return `header` with each filter's mix fitted, and the rough bits of each age."""
    by, filters, bits = header.colours, [], []
    places = [(ERROR, -by, 0), (ERROR, -2 * by, -by), (SPREAD, -1, 0), (SPREAD, -2, -1)]
    places += [(CENTRE, 0, 0), (BASE, 0, 0), (RESIDUAL, 0, 0)]
    offsets = trial.layout.offset(*np.array(places).T)
    trial.use(header)
    for old, ages in zip(header.filters, trial.ages(header), strict=True):
        parts = []
        for age in ages:
            trial.sweep(age)
            bits.append(trial.rough_bits())
            parts.append(trial.gather(trial.sites(count // len(ages)), offsets))
        filters.append(_fit_mix(old, header, np.hstack(parts).astype(np.uint16)))
    return replace(header, filters=tuple(filters)), bits


def _fit_mix(old: Filter, header: Header, seen: np.ndarray) -> Filter:
    """Return the mix under which the residuals are likeliest, if their sizes are exponential.

    The columns are the terms of `prediction._scale`.
    """
    unit, most = 2 << header.error_shift, 32767 >> header.error_shift
    sums, (centre, base, residual) = seen[0:4:2] + seen[1:4:2], seen[4:]
    change = np.minimum(np.abs(((centre << header.ranking.fine) - base).view(np.int16)), most)
    level, knees = np.maximum(centre - float(header.knees[0]), 0), header.knees[1:, None]
    terms = [np.full(len(centre), 65536.0), *sums, change * float(unit)]
    columns = np.vstack([*terms, np.minimum(level, knees) * (65535 // knees)])
    target, mix = np.minimum(residual, most) * float(unit), PLAIN_MIX
    for _ in range(2):
        site_weights = 1 / (mix @ columns + unit / 2)
        mix = solve_positive(
            columns * site_weights, np.minimum(target * site_weights, 6), PLAIN_MIX
        )
    return old._replace(mix=np.rint(mix * 65536).clip(0, 65535).astype(np.int64))
