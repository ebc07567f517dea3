"""Chooses each filter's taps, and fits their weights, from sweeps of the trial."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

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
from lfgnn.codec.live.shear import LAG

_ONE = 1 << WEIGHT_BITS
_NEAR_TAPS, _FAR_TAPS, _LATER_TAPS = 7, 5, 9
_LEAST_GAIN = 0.004
"""The bits a sample that a tap must save, to be worth its time."""
_ECHOES = 16
Tap = tuple[int, int, int]
"""A plane, line and lane. As a tap it also reads the next lane."""


def plain_filter(age: int, colours: int, mix: np.ndarray) -> Filter:
    """The mean of the neighbours to the left and above on a first page, and later `MEAN`."""
    if age:
        taps, pairs = [(MEAN, 0, 0)], [(_ONE, 0)]
    else:
        taps = [(SAMPLE, -colours, -1), (SAMPLE, -LAG * colours, -colours)]
        pairs = [(0, _ONE // 2), (_ONE // 2, 0)]
    weights = np.tile(np.array(pairs)[:, None], (colours, 1, colours, 1))
    biases = np.tile([[_ONE // 2], [0]], (colours, 1, colours))
    return Filter(age, np.array(taps), len(taps), weights, biases, mix)


def fit_filters(trial: Trial, header: Header, sites: int, brightest: int, far: bool) -> Header:
    """`header` with its plain filters fitted, each on about so many `sites`.

    A first page's first stage hears the near samples, and its second, with `far`, the far
    deviations. A later page's first stage stays the running mean, and its second hears any plane.
    """
    colours, (first, *later) = header.colours, header.filters

    def look(offered: list[Tap], target: int, ages: range, count: int) -> _Seen:
        return _look(trial, offered, target, ages, count, header.error_shift, brightest)

    trial.use(header)
    seen = look(_near(SAMPLE, 4 * colours + 4.5, past=True), SAMPLE, range(1), sites)
    first = seen.weigh(first, seen.choose([(SAMPLE, -colours, -1)], _NEAR_TAPS))
    trial.use(replace(header, filters=(first, *later)))
    trial.sweep(0)
    echoes = _echoes(trial.plane(DEVIATION), trial.plane(SPREAD), header.error_shift) if far else []
    if echoes:
        seen = look(_holding([(DEVIATION, *echo) for echo in echoes]), DEVIATION, range(1), sites)
        first = seen.weigh(first, seen.choose([], _FAR_TAPS))
    if later:
        reach = 2.5 if colours == 1 else 4.5
        near = [tap for plane in (SAMPLE, MEAN, DEVIATION) for tap in _near(plane, reach, False)]
        both = [(DEVIATION, s * line, s * lane) for line, lane in echoes[:4] for s in (1, -1)]
        offered, ages = sorted({(FRACTION, 0, 0), *near, *_holding(both)}), trial.ages(header)[1:]
        seens = [look(offered, DEVIATION, some, sites) for some in ages]
        taps = seens[-1].choose([], _LATER_TAPS)
        later = [seen.weigh(old, taps) for seen, old in zip(seens, later, strict=True)]
    return replace(header, filters=(first, *later))


def _near(plane: int, squared_reach: float, past: bool) -> list[Tap]:
    """The taps that hold a sample within reach; with `past`, only those in earlier lines."""
    lines = range(-NEAR_LINES, 0 if past else NEAR_LINES + 1)
    return [
        (plane, line, lane)
        for line, lane in product(lines, range(-NEAR_LANES, NEAR_LANES))
        if min(y**2 + (line - LAG * y) ** 2 for y in (lane, lane + 1)) <= squared_reach
    ]


def _holding(places: list[Tap]) -> list[Tap]:
    """Both taps that hold each of `places`."""
    return sorted({(plane, line, lane - k) for plane, line, lane in places for k in (0, 1)})


def _echoes(deviations: np.ndarray, spread: np.ndarray, shift: int) -> list[tuple[int, int]]:
    """The earlier (line, lane) at which deviations are most like a sample's own, the best first.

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
    likeness = np.fft.irfft2(spectrum * spectrum.conj(), evened.shape)
    strength = np.abs(np.hstack([likeness[-lines:, -lanes:], likeness[-lines:, :lanes]])).ravel()
    best = np.flatnonzero(strength > likeness[0, 0] * (0.02 + 4 / np.sqrt(evened.size)))
    line, lane = np.divmod(best[np.argsort(-strength[best])[:_ECHOES]], 2 * lanes)
    return list(zip((line - lines).tolist(), (lane - lanes).tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _Seen:
    """What some taps read at some sites, and the value that they are to predict."""

    offered: list[Tap]
    places: dict[Tap, int]
    """The row of each place that the taps read."""
    rows: np.ndarray
    """int16 `[places + 1, sites]`. The last is the target."""
    levels: np.ndarray
    """Which rows hold samples, and not differences."""
    trust: np.ndarray
    colour: np.ndarray
    colours: int
    brightest: int

    def choose(self, given: list[Tap], most: int) -> list[Tap]:
        """The `given` taps, and the best of those offered."""
        taps, chance = given + self.offered, 2.5 * self.colours**2 / len(self.trust)
        sums, _ = self._moments(np.arange(len(self.places)), np.float32)
        chosen = least_squares.choose_pairs(
            sums, self._rows_of(taps), len(given), most, _LEAST_GAIN + chance
        )
        return [taps[number] for number in chosen]

    def weigh(self, old: Filter, taps: list[Tap]) -> Filter:
        """`old` with `taps` as its first stage if the target is the sample, else as its second."""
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
        """The moments of `some` rows and the target, and the centres that they are taken about.

        They count a few flat and very bright sites too. Those keep a filter that was fitted on dark
        noise from failing where the trial has not been.
        """
        some = np.append(some, -1)
        levels, weights = self.levels[some], self.trust**2
        centre = round(self.rows[self.levels.argmax()] @ weights / weights.sum())
        rows: np.ndarray = np.empty((len(some) + 1, len(weights)), dtype)
        rows[:-1] = self.rows[some]
        rows[:-1] -= (centre * levels).astype(dtype)[:, None]
        rows[-1], rows[-2] = rows[-2], 1
        rows *= self.trust
        bright = np.insert(levels, -1, False) * (self.brightest - (1 << 15) - centre)
        sums = least_squares.moments(rows, self.colour, self.colours**2)
        return sums + 1e-4 * np.outer(bright, bright), centre * levels


def _look(
    trial: Trial, taps: list[Tap], target: int, ages: range, count: int, shift: int, brightest: int
) -> _Seen:
    """Sweep `ages`, and note what `taps` read at `count` sites, with the plane `target`."""
    places = sorted({(plane, line, lane + k) for plane, line, lane in taps for k in (0, 1)})
    planes, lines, lanes = np.array([*places, (target, 0, 0), (SPREAD, 0, 0)]).T
    offsets, before = trial.layout.offset(planes, lines, lanes), lines >= 0
    before[-2:] = False
    parts, colours = [], []
    for age in ages:
        sites = trial.sites(count // len(ages))
        seen = np.empty((len(offsets), len(sites.at)), np.int16)
        seen[before] = trial.look(sites, offsets[before])
        if age or target == SAMPLE:  # The first page's deviations are there already.
            trial.sweep(age)
        seen[~before] = trial.look(sites, offsets[~before])
        parts.append(seen)
        colours.append(sites.colour)
    rows = np.hstack(parts)
    spread = rows[-1] / np.float32(1 << shift)
    return _Seen(
        offered=taps,
        places={place: row for row, place in enumerate(places)},
        rows=rows[:-1],
        levels=planes[:-1] <= MEAN,
        trust=1 / (spread + 1),
        colour=np.hstack(colours),
        colours=trial.layout.colours,
        brightest=brightest,
    )
