"""The sensor's noise, estimated from one frame."""

from dataclasses import astuple, dataclass
from itertools import product

import numpy as np

from lfgnn.codec.archive.fit.least_squares import around, fit_taps, inner_sites
from lfgnn.codec.archive.predictor.causal_graph import lenslet_offsets
from lfgnn.codec.engine import Sensor, Tables

_UNIT = 1 << 24
_PATCH = (20, 12)
_PATCHES, FEWEST_PATCHES = 1200, 16
_BANDS = 12
_TRIMMED_SIZE = 0.6573
"""The mean size of the smallest nine tenths of a standard Gaussian's values."""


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


def noise_where_calm(errors: np.ndarray, levels: np.ndarray, brightest: int) -> Noise:
    """The noise in the calmest of the patches that `errors_in_patches` gave."""
    # A clipped sample has lost its noise.
    errors = np.where(levels > brightest - 3 * np.abs(errors).mean() - 0.5, np.nan, errors)
    noise = _fit_line(errors, levels)
    for _ in range(2):
        # One half of a patch judges its calm and the other is measured, so luck is not selected.
        judged, measured = slice(None, _PATCH[0] // 2 - 2), slice(_PATCH[0] // 2, None)
        ratios = errors[:, judged] / (noise.deviation(levels[:, judged]) + 1e-3)
        roughness = np.nan_to_num(ratios**2, nan=4).mean(axis=(1, 2))
        calm = roughness <= np.quantile(roughness, 0.15)
        noise = _fit_line(errors[calm, measured], levels[calm, measured])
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
    return errors, levels


def _fit_line(errors: np.ndarray, levels: np.ndarray) -> Noise:
    """The line through the robust variance of the errors in each band of levels."""
    known = np.isfinite(errors)
    errors, levels = errors[known], levels[known]
    if len(errors) < 16 * _BANDS:
        return Noise(0, 0, 0)
    bands = np.array_split(np.argsort(levels), _BANDS)
    middles = np.array([levels[band].mean() for band in bands])
    variances = np.array([_variance(errors[band]) for band in bands])
    knee, trust = max(float(np.quantile(levels, 0.002)), 0), 1 / (variances + 1e-3)
    design = np.stack([np.ones(_BANDS), np.maximum(middles - knee, 0)], axis=1) * trust[:, None]
    floor, gain = np.linalg.lstsq(design, variances * trust, rcond=1e-9)[0]
    if gain < 0 or np.ptp(middles) < 4 * np.sqrt(variances.mean()):
        return Noise(float(np.median(variances)), 0, 0)
    return Noise(max(float(floor), 0), float(gain), knee)


def _variance(errors: np.ndarray) -> float:
    """That of a Gaussian with the same mean size, leaving out the largest tenth.

    Outliers do not move it. Nor does rounding, which makes the median of small errors jump.
    """
    sizes = np.sort(np.abs(errors))
    return float(sizes[: len(sizes) * 9 // 10].mean() / _TRIMMED_SIZE) ** 2
