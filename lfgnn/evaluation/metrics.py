"""PSNR, and Bjøntegaard's distances between two rate-distortion curves."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

Curve = Sequence[tuple[float, float]]
"""A curve lists its points as (rate, PSNR in dB), in any order."""


def psnr(reference: np.ndarray, decoded: np.ndarray, bits: int) -> float:
    """Return 10·log10((2^bits − 1)² / mean squared error), or infinity if the two are equal."""
    squared = sum(
        float(np.square(ours.astype(np.float64) - theirs).sum())
        for ours, theirs in zip(
            np.array_split(reference, 16), np.array_split(decoded, 16), strict=True
        )
    )
    return 10 * math.log10((2**bits - 1) ** 2 * reference.size / squared) if squared else math.inf


def mean_psnr(reference: Sequence[np.ndarray], decoded: np.ndarray, bits: int) -> float:
    """Return the mean of each view's PSNR over all its colours, for arrays `[views, ...]`.

    Unless all are exact, an exact view counts as one with a single error of one level.
    """
    each = np.array([psnr(*pair, bits) for pair in zip(reference, decoded, strict=True)])
    best = 10 * math.log10((2**bits - 1) ** 2 * reference[0].size)
    return math.inf if np.isinf(each).all() else float(np.minimum(each, best).mean())


def bd_psnr(anchor: Curve, test: Curve, rates: tuple[float, float] | None = None) -> float | None:
    """Return the mean dB by which `test` lies above `anchor`, over the rates that both reach.

    `rates` narrows those further. The result is None where no rate is left.
    """
    low, high = np.log10(rates) if rates else (-math.inf, math.inf)
    return _mean_gap(_logged(anchor), _logged(test), low, high)


def bd_rate(anchor: Curve, test: Curve) -> float | None:
    """Return the mean per cent by which `test` is larger than `anchor` at equal PSNR."""
    gap = _mean_gap(_logged(anchor)[:, ::-1], _logged(test)[:, ::-1], -math.inf, math.inf)
    return None if gap is None else 100 * (10**gap - 1)


def best_of(curves: Sequence[Curve]) -> Curve:
    """Return the least rate at which any of `curves` reaches each PSNR, every quarter of a dB."""
    splines = []
    for curve in curves:
        decibels, first = np.unique(_logged(curve)[:, 1], return_index=True)
        if len(decibels) > 1:
            splines.append(PchipInterpolator(decibels, _logged(curve)[first, 0], extrapolate=False))
    if len(splines) < 2:
        return max(curves, key=len)
    knots = np.concatenate([spline.x for spline in splines])
    decibels = np.union1d(knots, np.arange(knots.min(), knots.max(), 0.25))
    rates = np.fmin.reduce([spline(decibels) for spline in splines])
    rates = np.fmin.accumulate(rates[::-1])[::-1]  # A higher PSNR for fewer bits counts too.
    return [(float(10**rate), float(db)) for rate, db in zip(rates, decibels, strict=True)]


def _logged(curve: Curve) -> np.ndarray:
    return np.array([(math.log10(r), db) for r, db in curve if math.isfinite(db)]).reshape(-1, 2)


def _mean_gap(anchor: np.ndarray, test: np.ndarray, low: float, high: float) -> float | None:
    """Return the mean of test − anchor over their shared x, interpolating by monotone cubics."""
    splines = []
    for points in (anchor, test):
        x, first = np.unique(points[:, 0], return_index=True)
        if len(x) < 2:
            return None
        low, high = max(low, x[0]), min(high, x[-1])
        splines.append(PchipInterpolator(x, points[first, 1]))
    if low >= high:
        return None
    return float(splines[1].integrate(low, high) - splines[0].integrate(low, high)) / (high - low)
