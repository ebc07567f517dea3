"""Each filter's taps are chosen, and their weights fitted, from sweeps of the trial."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from lfgnn.codec.core.wavefront import LAG
from lfgnn.codec.live.fit import least_squares
from lfgnn.codec.live.fit.trial import REACH, Trial
from lfgnn.codec.live.header import Filter, Header
from lfgnn.codec.live.planes import (
    DEVIATION,
    FRACTION,
    MEAN,
    NEAR_LANES,
    NEAR_LINES,
    SAMPLE,
    SPREAD,
)
from lfgnn.codec.live.prediction import WEIGHT_BITS

_ONE = 1 << WEIGHT_BITS
_NEAR_TAPS, _FAR_TAPS, _LATER_TAPS = 7, 5, 9
_LEAST_GAIN = 0.004
"""A tap must save this many bits a sample, to be worth its time."""
_LAGS = 16
Tap = tuple[int, int, int]
"""It is a plane, line and lane. As a tap it also reads the next lane."""


def plain_filter(age: int, colours: int, mix: np.ndarray) -> Filter:
    """Return the mean of the neighbours to the left and above on a first page, and later `MEAN`."""
    if age:
        taps, pairs = [(MEAN, 0, 0)], [(_ONE, 0)]
    else:
        taps = [(SAMPLE, -colours, -1), (SAMPLE, -LAG * colours, -colours)]
        pairs = [(0, _ONE // 2), (_ONE // 2, 0)]
    weights = np.tile(np.array(pairs)[:, None], (colours, 1, colours, 1))
    biases = np.tile([[_ONE // 2], [0]], (colours, 1, colours))
    return Filter(age, np.array(taps), len(taps), weights, biases, mix)


def fit_filters(trial: Trial, header: Header, sites: int, brightest: int, far: bool) -> Header:
    """Return `header` with its plain filters fitted, each on about so many `sites`.

    A first page's first stage reads the near samples, and its second, with `far`, the far
    deviations. A later page's first stage stays the running mean, and its second reads any plane.
    """
    colours, (first, *later) = header.colours, header.filters

    def regress(offered: list[Tap], target: int, ages: range, count: int) -> _Regression:
        return _regression(trial, offered, target, ages, count, header.error_shift, brightest)

    trial.use(header)
    regression = regress(_near(SAMPLE, 4 * colours + 4.5, past=True), SAMPLE, range(1), sites)
    first = regression.weigh(first, regression.choose([(SAMPLE, -colours, -1)], _NEAR_TAPS))
    trial.use(replace(header, filters=(first, *later)))
    trial.sweep(0)
    lags = (
        _correlated_lags(trial.plane(DEVIATION), trial.plane(SPREAD), header.error_shift)
        if far
        else []
    )
    if lags:
        regression = regress(
            _holding([(DEVIATION, *lag) for lag in lags]), DEVIATION, range(1), sites
        )
        first = regression.weigh(first, regression.choose([], _FAR_TAPS))
    if later:
        reach = 2.5 if colours == 1 else 4.5
        near = [tap for plane in (SAMPLE, MEAN, DEVIATION) for tap in _near(plane, reach, False)]
        both = [(DEVIATION, s * line, s * lane) for line, lane in lags[:4] for s in (1, -1)]
        offered, ages = sorted({(FRACTION, 0, 0), *near, *_holding(both)}), trial.ages(header)[1:]
        regressions = [regress(offered, DEVIATION, some, sites) for some in ages]
        taps = regressions[-1].choose([], _LATER_TAPS)
        later = [
            regression.weigh(old, taps) for regression, old in zip(regressions, later, strict=True)
        ]
    return replace(header, filters=(first, *later))


def _near(plane: int, squared_reach: float, past: bool) -> list[Tap]:
    """Return the taps that hold a sample within reach; with `past`, only those in earlier lines."""
    lines = range(-NEAR_LINES, 0 if past else NEAR_LINES + 1)
    return [
        (plane, line, lane)
        for line, lane in product(lines, range(-NEAR_LANES, NEAR_LANES))
        if min(y**2 + (line - LAG * y) ** 2 for y in (lane, lane + 1)) <= squared_reach
    ]


def _holding(places: list[Tap]) -> list[Tap]:
    """Return both taps that hold each of `places`."""
    return sorted({(plane, line, lane - k) for plane, line, lane in places for k in (0, 1)})


def _correlated_lags(
    deviations: np.ndarray, spread: np.ndarray, shift: int
) -> list[tuple[int, int]]:
    """Return the (line, lane) lags at which deviations are most like a sample's own, best first.

    Behind a lenslet array these are the same ray in the lenslets around, so no grid is needed.
    """
    length = 1 << min(len(deviations), 512).bit_length() - 1
    lines, lanes = min(REACH[0], length // 2), min(REACH[1], deviations.shape[1] // 2) - 2
    if lines < 1 or lanes < 1:
        return []
    some = slice((len(deviations) - length) * 2 // 3, None)  # The patches go from calm to rough.
    evened = deviations[some][:length] / ((spread[some][:length] >> shift) + np.float32(1))
    evened = evened.clip(-1, 1)
    spectrum = np.fft.rfft2(evened - evened.mean())
    correlation = np.fft.irfft2(spectrum * spectrum.conj(), evened.shape)
    strength = np.abs(
        np.hstack([correlation[-lines:, -lanes:], correlation[-lines:, :lanes]])
    ).ravel()
    best = np.flatnonzero(strength > correlation[0, 0] * (0.02 + 4 / np.sqrt(evened.size)))
    line, lane = np.divmod(best[np.argsort(-strength[best])[:_LAGS]], 2 * lanes)
    return list(zip((line - lines).tolist(), (lane - lanes).tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _Regression:
    """It holds what some taps read at some sites, and the value that they are to predict."""

    offered: list[Tap]
    places: dict[Tap, int]
    """It holds the row of each place that the taps read."""
    rows: np.ndarray
    """It is int16 `[places + 1, sites]`. The last is the target."""
    levels: np.ndarray
    """It says which rows hold samples, and not differences."""
    site_weights: np.ndarray
    colour: np.ndarray
    colours: int
    brightest: int

    def choose(self, given: list[Tap], most: int) -> list[Tap]:
        """Return the `given` taps, and the best of those offered."""
        taps, chance = given + self.offered, 2.5 * self.colours**2 / len(self.site_weights)
        sums, _ = self._moments(np.arange(len(self.places)), np.float32)
        chosen = least_squares.choose_pairs(
            sums, self._rows_of(taps), len(given), most, _LEAST_GAIN + chance
        )
        return [taps[number] for number in chosen]

    def weigh(self, old: Filter, taps: list[Tap]) -> Filter:
        """Fit `taps` as the first stage of `old` if the target is the sample, else the second."""
        if not taps:
            return old
        colours, stage = self.colours, int(not self.levels[-1])
        rows, holders = np.unique(self._rows_of(taps), return_index=True)
        sums, centres = self._moments(rows, np.float64)
        exact = (_ONE * least_squares.solve(sums)).clip(-16000, 16000)
        # Rounding the running sum keeps the gain for flat areas exact.
        rounded = np.diff(np.rint(exact.cumsum(axis=1)), axis=1, prepend=0)
        means = np.delete(sums[:, -2], -2, axis=1) + centres
        bias = _ONE * (means[:, -1] + (stage == 0) / 2) - (rounded * means[:, :-1]).sum(axis=1)
        biases, weights = old.biases.copy(), np.zeros((colours**2, 2 * len(taps)), np.int64)
        biases[:, stage] = np.rint(bias.clip(-(2**30), 2**30)).reshape(colours, colours)
        weights[:, holders] = rounded
        fitted, keep = weights.reshape(colours, colours, -1, 2), stage * old.first_stage
        return old._replace(
            taps=np.array([*old.taps[:keep], *taps]),
            first_stage=keep or len(taps),
            weights=np.concatenate([old.weights[:, :keep], fitted.transpose(0, 2, 1, 3)], axis=1),
            biases=biases,
        )

    def _rows_of(self, taps: list[Tap]) -> np.ndarray:
        return np.array(
            [[self.places[p, line, lane + k] for k in (0, 1)] for p, line, lane in taps]
        )

    def _moments(self, some: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of `some` rows and the target, and the centres of those moments.

        They count a few flat and very bright sites too. Those keep a filter that was fitted on dark
        noise from failing where the trial has not been.
        """
        some = np.append(some, -1)
        levels, weights = self.levels[some], self.site_weights**2
        centre = round(self.rows[self.levels.argmax()] @ weights / weights.sum())
        rows: np.ndarray = np.empty((len(some) + 1, len(weights)), dtype)
        rows[:-1] = self.rows[some]
        rows[:-1] -= (centre * levels).astype(dtype)[:, None]
        rows[-1], rows[-2] = rows[-2], 1
        rows *= self.site_weights
        bright = np.insert(levels, -1, False) * (self.brightest - (1 << 15) - centre)
        sums = least_squares.moments(rows, self.colour, self.colours**2)
        return sums + 1e-4 * np.outer(bright, bright), centre * levels


def _regression(
    trial: Trial, taps: list[Tap], target: int, ages: range, count: int, shift: int, brightest: int
) -> _Regression:
    """Sweep `ages`, and gather what `taps` read at `count` sites, with the plane `target`."""
    places = sorted({(plane, line, lane + k) for plane, line, lane in taps for k in (0, 1)})
    planes, lines, lanes = np.array([*places, (target, 0, 0), (SPREAD, 0, 0)]).T
    offsets, before = trial.layout.offset(planes, lines, lanes), lines >= 0
    before[-2:] = False
    parts, colours = [], []
    for age in ages:
        sites = trial.sites(count // len(ages))
        seen = np.empty((len(offsets), len(sites.at)), np.int16)
        seen[before] = trial.gather(sites, offsets[before])
        if age or target == SAMPLE:  # The first page's deviations are there already.
            trial.sweep(age)
        seen[~before] = trial.gather(sites, offsets[~before])
        parts.append(seen)
        colours.append(sites.colour)
    rows = np.hstack(parts)
    spread = rows[-1] / np.float32(1 << shift)
    return _Regression(
        offered=taps,
        places={place: row for row, place in enumerate(places)},
        rows=rows[:-1],
        levels=planes[:-1] <= MEAN,
        site_weights=1 / (spread + 1),
        colour=np.hstack(colours),
        colours=trial.layout.colours,
        brightest=brightest,
    )
