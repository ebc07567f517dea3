"""The sensor's noise, estimated from one frame."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from itertools import product

import numpy as np

from lfgnn.codec.archive.predictor.causal_graph import lenslet_offsets
from lfgnn.codec.engine import Sensor, Tables
from lfgnn.codec.fit.least_squares import around, fit_taps, inner_sites

_UNIT = 1 << 24
_PATCH = (20, 12)
_PATCHES, FEWEST_PATCHES = 1200, 16
_BANDS = 12
_STILL = 1.2


@dataclass(frozen=True)
class Noise:
    """Read noise and shot noise: `variance = floor + gain · max(level − knee, 0)`."""

    floor: float
    gain: float
    knee: float

    def deviation(self, level: np.ndarray | float) -> np.ndarray:
        """The standard deviation of samples at `level`."""
        return np.sqrt(self.floor + self.gain * np.maximum(np.asarray(level, float) - self.knee, 0))

    def __str__(self) -> str:
        return f"variance {self.floor:.4g} + {self.gain:.4g} × (level above {self.knee:.0f})"

    def to_tables(self) -> Tables:
        """The record that a stream keeps for its readers. Decoding does not use it."""
        return {"noise": np.rint(np.array(astuple(self)) * _UNIT).astype(np.int64)}

    @classmethod
    def from_tables(cls, tables: Tables) -> "Noise | None":
        """The noise that bounded a stream's errors, if any did."""
        record = tables.get("noise")
        if record is None or record.shape != (3,) or record.min() < 0:
            return None
        return cls(*(int(entry) / _UNIT for entry in record))


def estimate_noise(samples: np.ndarray, sensor: Sensor) -> Noise:
    """The noise in the calmest parts of a frame. One too small to tell counts as having none.

    Each sample is predicted from all sides, and from the same ray in the lenslets around it. Where
    the scene is calm, the error is the sample's own noise and that which the filter lets through.
    """
    errors, levels = errors_in_patches(samples, sensor, _PATCHES)
    if len(errors) < FEWEST_PATCHES:
        return Noise(0, 0, 0)
    return noise_where_calm(errors, levels, int(samples.max()))


def noise_where_calm(
    errors: np.ndarray, levels: np.ndarray, brightest: int, differences: bool = False
) -> Noise:
    """The noise in the calmest of the patches that `errors_in_patches` gave.

    `differences` between pages hold no texture, so all that are about as calm as those count too.
    """
    variance, slack = (_clipped_variance, 1.35) if differences else (_median_variance, 1)
    # A clipped sample has lost its noise.
    errors = np.where(levels > brightest - 3 * np.abs(errors).mean() - 0.5, np.nan, errors)
    noise = _fit_line(errors, levels, variance)
    for _ in range(2):
        # One half of a patch judges its calm and the other is measured, so luck is not selected.
        judged, measured = slice(None, _PATCH[0] // 2 - 2), slice(_PATCH[0] // 2, None)
        if differences:  # The slack is wider than luck.
            judged = measured = slice(None)
        ratios = errors[:, judged] / (noise.deviation(levels[:, judged]) + 1e-3)
        roughness = np.nan_to_num(ratios**2, nan=4).mean(axis=(1, 2))
        calm = roughness <= slack * np.quantile(roughness, 0.15)
        noise = _fit_line(errors[calm, measured], levels[calm, measured], variance)
    return Noise.from_tables(noise.to_tables()) or noise


def errors_in_patches(
    samples: np.ndarray, sensor: Sensor, most: int, other: np.ndarray | None = None, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Errors scaled to one sample's noise, and their levels: `[patches, height, width]` each.

    They are those of `samples`, or of their difference from the page `other`.
    """
    rays = [(s * y, s * x) for y, x in lenslet_offsets(sensor.lattice) for s in (1, -1)]
    offsets = {(y + dy, x + dx) for y, x in rays for dy, dx in product(range(-1, 2), repeat=2)}
    edges = np.array(sorted((offsets | set(product(range(-2, 3), repeat=2))) - {(0, 0)}))
    count = min(most, samples.size // 64)
    reach = np.concatenate([edges, edges + _PATCH])
    top, left = inner_sites(samples.shape, reach, count, np.random.default_rng(seed))
    down, right = np.indices(_PATCH)
    y, x = top[:, None, None] + down, left[:, None, None] + right
    errors, levels = np.empty(y.shape), np.empty(y.shape)
    for phase in range(4):
        own = 2 * (y % 2) + x % 2 == phase
        neighbours = around(samples, y[own], x[own], edges).astype(np.float32)
        targets = samples[y[own], x[own]].astype(np.float32)
        if other is not None:
            others = other[y[own], x[own]]
            levels[own] = (targets + others) / 2
            neighbours = (neighbours - around(other, y[own], x[own], edges)) * 0.5**0.5
            targets = (targets - others) * 0.5**0.5
        taps = fit_taps(neighbours[::3], targets[::3])
        guesses, passed = neighbours @ taps, 1 + taps @ taps
        errors[own] = (targets - guesses) / np.sqrt(passed)
        if other is None:
            levels[own] = (guesses + neighbours @ taps**2) / passed
    if other is not None and len(errors):
        # The filter also takes out noise that a row shares, so it is left out where nothing moves.
        plain = (samples[y, x].astype(float) - other[y, x]) * 0.5**0.5
        plain -= plain.mean(axis=(1, 2), keepdims=True)
        still = plain.var(axis=(1, 2)) < _STILL * errors.var(axis=(1, 2))
        errors[still] = plain[still]
    return errors, levels


def _fit_line(
    errors: np.ndarray, levels: np.ndarray, variance: Callable[[np.ndarray], float]
) -> Noise:
    """The line through the robust variance of the errors in each band of levels."""
    known = np.isfinite(errors)
    errors, levels = errors[known], levels[known]
    if len(errors) < 16 * _BANDS:
        return Noise(0, 0, 0)
    bands = np.array_split(np.argsort(levels), _BANDS)
    middles = np.array([levels[band].mean() for band in bands])
    variances = np.array([variance(errors[band]) for band in bands])
    knee, expected = max(float(np.quantile(levels, 0.002)), 0), variances
    design = np.stack([np.ones(_BANDS), np.maximum(middles - knee, 0)], axis=1)
    for _ in range(2):  # Weights from the bands' own variances would favour the lucky ones.
        trust = 1 / (expected + 1e-3)
        floor, gain = np.linalg.lstsq(design * trust[:, None], variances * trust, rcond=1e-9)[0]
        expected = np.maximum(design @ [floor, gain], variances.min())
    if gain < 0 or np.ptp(middles) < 4 * np.sqrt(variances.mean()):
        return Noise(float(np.median(variances)), 0, 0)
    return Noise(max(float(floor), 0), float(gain), knee)


def _median_variance(errors: np.ndarray) -> float:
    return float(np.median(np.abs(errors)) / 0.6745) ** 2


def _clipped_variance(errors: np.ndarray) -> float:
    """Without outliers. The median of whole numbers jumps, so it only sets where those begin."""
    squares = errors**2
    return float(squares[squares <= 20 * max(_median_variance(errors), squares.mean() / 4)].mean())
