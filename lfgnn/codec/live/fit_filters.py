"""Chooses each filter's taps, and fits their weights, from sweeps of the trial."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from lfgnn.codec.live import least_squares
from lfgnn.codec.live.header import Filter, Header
from lfgnn.codec.live.planes import (
    DEVIATION,
    FAR_LANES,
    FAR_LINES,
    FRACTION,
    MEAN,
    NEAR_LANES,
    NEAR_LINES,
    SAMPLE,
    SPREAD,
)
from lfgnn.codec.live.prediction import WEIGHT_BITS
from lfgnn.codec.live.shear import LAG
from lfgnn.codec.live.trial import Trial

ONE = 1 << WEIGHT_BITS
NEAR_TAPS, FAR_TAPS, LATER_TAPS = 7, 5, 9
LEAST_GAIN = 0.002
"""The bits a sample that a tap must save, to be worth its time."""
ECHOES = 16
_MIDDLE = 1 << 15
Tap = tuple[int, int, int]


class _Seen(NamedTuple):
    """What some sites hold: `[columns, sites]`, and then `[sites]`."""

    columns: np.ndarray
    target: np.ndarray
    trust: np.ndarray
    colour: np.ndarray


def plain_filter(age: int, colours: int, mix: np.ndarray) -> Filter:
    """The mean of the neighbours to the left and above on a first page, and later `MEAN`."""
    if age:
        taps, pairs = [(MEAN, 0, 0), (FRACTION, 0, 0)], [(ONE, 0), (ONE >> 8, 0)]
    else:
        taps = [(SAMPLE, -colours, -1), (SAMPLE, -LAG * colours, -colours)]
        pairs = [(0, ONE // 2), (ONE // 2, 0)]
    weights = np.tile(np.array(pairs)[:, None], (colours, 1, colours, 1))
    biases = np.tile([[ONE // 2], [0]], (colours, 1, colours))
    return Filter(age, np.array(taps), 2, weights, biases, mix)


def fit_filters(trial: Trial, header: Header, sites: int, brightest: int) -> Header:
    """`header` with its plain filters fitted, each on about so many `sites`."""
    fit = _Fit(trial, header, sites, brightest)
    colours, (first, *later) = header.colours, header.filters
    near = _near(SAMPLE, 4 * colours + 4.5, past=True)
    (seen,) = fit.look(header, near, SAMPLE, [range(1)])
    taps = fit.choose(seen, near, [(SAMPLE, -colours, -1)], NEAR_TAPS)
    first = fit.weigh(first, seen, near, taps, keep=0)
    header = replace(header, filters=(first, *later))

    trial.sweep(header, 0)
    echoes = _echoes(trial.plane(DEVIATION), trial.plane(SPREAD) >> header.error_shift)
    if far := _pairs_around([(DEVIATION, *echo) for echo in echoes]):
        (seen,) = fit.look(None, far, DEVIATION, [range(1)])
        first = fit.weigh(first, seen, far, fit.choose(seen, far, [], FAR_TAPS), len(first.taps))
    if later:
        both = [(DEVIATION, s * line, s * lane) for line, lane in echoes[:6] for s in (1, -1)]
        reach = 2.5 if colours == 1 else 4.5
        near = [tap for plane in (SAMPLE, MEAN, DEVIATION) for tap in _near(plane, reach, False)]
        given = [(MEAN, 0, 0), (FRACTION, 0, 0)]
        offered = sorted({*given, *near, *_pairs_around(both)})
        stops = [f.age for f in later[1:]] + [trial.depth]
        ages = [range(f.age, stop) for f, stop in zip(later, stops, strict=True)]
        seens = fit.look(header, offered, DEVIATION, ages, swept=1)
        taps = fit.choose(seens[-1], offered, given, LATER_TAPS)
        later = [fit.weigh(f, s, offered, taps, 2) for f, s in zip(later, seens, strict=True)]
    return replace(header, filters=(first, *later))


def _near(plane: int, squared_reach: float, past: bool) -> list[Tap]:
    """The taps that hold a sample within reach; with `past`, only those in earlier lines."""
    return [
        (plane, line, lane)
        for line, lane in product(
            range(-NEAR_LINES, 0 if past else NEAR_LINES + 1), range(-NEAR_LANES, NEAR_LANES)
        )
        if min(y**2 + (line - LAG * y) ** 2 for y in (lane, lane + 1)) <= squared_reach
    ]


def _pairs_around(places: list[Tap]) -> list[Tap]:
    """Both taps that hold each of `places`."""
    return sorted({(plane, line, lane - k) for plane, line, lane in places for k in (0, 1)})


def _echoes(deviations: np.ndarray, spread: np.ndarray) -> list[tuple[int, int]]:
    """The earlier (line, lane) at which deviations are most like a sample's own, the best first.

    Behind a lenslet array these are the same ray in the lenslets around, so no grid is needed.
    """
    evened = (deviations[:2048] / (spread[:2048] + np.float32(1))).clip(-1, 1)
    evened = evened[: 1 << len(evened).bit_length() - 1]
    spectrum = np.fft.rfft2(evened - evened.mean())
    likeness = np.fft.irfft2(spectrum * spectrum.conj(), evened.shape)
    lines, lanes = min(FAR_LINES, len(evened) // 2), min(FAR_LANES, evened.shape[1]) // 2 - 1
    if lines < 1 or lanes < 1:
        return []
    line, lane = np.mgrid[-lines:0, -lanes:lanes].reshape(2, -1)
    strength = np.abs(likeness[line, lane])
    best = np.argpartition(-strength, min(ECHOES, len(line) - 1))[:ECHOES]
    best = best[np.argsort(-strength[best])]
    best = best[strength[best] > likeness[0, 0] * (0.02 + 4 / np.sqrt(evened.size))]
    return list(zip(line[best].tolist(), lane[best].tolist(), strict=True))


def _columns(taps: list[Tap]) -> dict[Tap, int]:
    """The places that `taps` read, numbered."""
    places = {(plane, line, lane + k) for plane, line, lane in taps for k in (0, 1)}
    return {place: number for number, place in enumerate(sorted(places))}


def _numbered(taps: list[Tap], columns: dict[Tap, int]) -> np.ndarray:
    return np.array([[columns[p, line, lane + k] for k in (0, 1)] for p, line, lane in taps])


class _Fit:
    def __init__(self, trial: Trial, header: Header, sites: int, brightest: int) -> None:
        self.trial, self.colours, self.sites = trial, header.colours, sites
        self.error_shift, self.brightest = header.error_shift, brightest - _MIDDLE

    def look(
        self, header: Header | None, taps: list[Tap], plane: int, ages: list[range], swept: int = 0
    ) -> list[_Seen]:
        """Sweep each range of `ages`, and note what `taps` read, with `plane` as the target."""
        trial, places = self.trial, np.array(list(_columns(taps)))
        offsets, before = trial.layout.offset(*places.T), places[:, 1] >= 0
        own = np.array([plane, SPREAD]) * trial.layout.span
        found = []
        for some in ages:
            parts = []
            for age in some:
                sites = trial.sites(self.sites // len(some) // (1 if some is ages[-1] else 2))
                columns = np.empty((len(places), len(sites.at)), np.int16)
                columns[before] = trial.look(sites, offsets[before])
                if header:
                    trial.sweep(header, age)
                columns[~before] = trial.look(sites, offsets[~before])
                target, spread = trial.look(sites, own)
                trust = 1 / (spread / (1 << self.error_shift) + 1)
                parts.append((columns, target, trust, sites.colour))
            found.append(_Seen(*(np.hstack(part) for part in zip(*parts, strict=True))))
        return found

    def _moments(self, seen: _Seen, places: list[Tap], rows: np.ndarray, whole: bool) -> np.ndarray:
        """The moments about the mean level, as if a few sites were flat and very bright.

        Those keep a filter that was fitted on dark noise from failing where the trial has not been.
        `whole` says that the target is a sample, not a deviation.
        """
        level = np.array([places[row][0] in (SAMPLE, MEAN) for row in rows] + [False, whole])
        centre = self.centre(seen, places)
        columns = seen.columns[rows] - centre * level[:-2, None]
        target = seen.target - centre * whole
        sums = least_squares.moments(columns, target, seen.trust, seen.colour, self.colours**2)
        bright = level * (self.brightest - centre)
        return np.asarray(sums + 1e-4 * np.outer(bright, bright))

    @staticmethod
    def centre(seen: _Seen, places: list[Tap]) -> float:
        return float(seen.columns[0].mean()) if places[0][0] == SAMPLE else 0.0

    def choose(self, seen: _Seen, offered: list[Tap], given: list[Tap], most: int) -> list[Tap]:
        """The `given` taps, and the best of those `offered`."""
        columns, taps = _columns(offered), given + offered
        whole = offered[-1][0] == SAMPLE
        sums = self._moments(seen, list(columns), np.arange(len(columns)), whole)
        chance = 2.5 * self.colours**2 / len(seen.target)
        chosen = least_squares.choose_pairs(
            sums, _numbered(taps, columns), len(given), most, LEAST_GAIN + chance
        )
        return [taps[number] for number in chosen]

    def weigh(
        self, old: Filter, seen: _Seen, offered: list[Tap], taps: list[Tap], keep: int
    ) -> Filter:
        """`old` with a new stage of `taps` after its first `keep`."""
        if not taps:
            return old
        colours, columns = self.colours, _columns(offered)
        places = list(columns)
        rows, holders = np.unique(_numbered(taps, columns), return_index=True)
        sums = self._moments(seen, places, rows, keep == 0)
        exact = (ONE * least_squares.solve(sums, np.arange(len(rows)))).clip(-16000, 16000)
        # Rounding the running sum keeps the gain for flat areas exact.
        rounded = np.diff(np.rint(exact.cumsum(axis=1)), axis=1, prepend=0)
        level = np.array([places[row][0] in (SAMPLE, MEAN) for row in rows])
        centre = self.centre(seen, places)
        means = sums[:, -2, :-2] + centre * level
        bias = ONE * (sums[:, -2, -1] + centre * (keep == 0)) - (rounded * means).sum(axis=1)
        weights = np.zeros((colours**2, 2 * len(taps)), np.int64)
        weights[:, holders] = rounded
        weights = weights.reshape(colours, colours, -1, 2).transpose(0, 2, 1, 3)
        biases = old.biases.copy()
        bias = np.rint(bias.clip(-(2**30), 2**30)).reshape(colours, colours)
        biases[:, int(keep > 0)] = bias + (keep == 0) * ONE // 2
        return old._replace(
            taps=np.array([*old.taps[:keep], *taps]),
            first_stage=keep or len(taps),
            weights=np.concatenate([old.weights[:, :keep], weights], axis=1),
            biases=biases,
        )
