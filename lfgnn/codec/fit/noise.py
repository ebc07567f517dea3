"""The sensor's noise is estimated from one frame, or from the differences between pages.

One frame cannot tell noise from the sensor's fixed pattern or the specimen's fine texture. Both
cancel in the difference between two pages.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from itertools import product

import numpy as np

from lfgnn.codec.core.wavefront import lenslet_offsets
from lfgnn.codec.engine import Sensor, Tables
from lfgnn.codec.fit.least_squares import around, fit_taps, inner_sites

_UNIT = 1 << 24
_PATCH = (20, 12)
_PATCHES, _FEWEST_PATCHES = 1200, 16
_PROBE, _SECOND_TRY = 6, 16
"""A square with this side is constant only if its area is. Then so many more patches are tried."""
_BANDS = 12
_STILL = 1.2
_PAIRS, _GROUP_PATCHES = 6, 900
_SAME = 0.05
"""Two estimates that differ by less than this share are taken for the same noise."""
_SITES = 3072
_APART = 2
"""The two samples of a site lie this many columns apart, so that both have one colour."""


@dataclass(frozen=True)
class Noise:
    """It models read noise and shot noise: `variance = floor + gain · max(level − knee, 0)`."""

    floor: float
    gain: float
    knee: float

    def deviation(self, level: np.ndarray | float) -> np.ndarray:
        """Return the standard deviation of samples at `level`."""
        return np.sqrt(self.floor + self.gain * np.maximum(np.asarray(level, float) - self.knee, 0))

    def __str__(self) -> str:
        return f"variance {self.floor:.4g} + {self.gain:.4g} × (level above {self.knee:.0f})"

    def to_tables(self) -> Tables:
        """Return the record that a stream keeps for its readers. Decoding does not use it."""
        return {"noise": np.rint(np.array(astuple(self)) * _UNIT).astype(np.int64)}

    @classmethod
    def from_tables(cls, tables: Tables) -> "Noise | None":
        """Return the noise that bounded a stream's errors, if any did."""
        record = tables.get("noise")
        if record is None or record.shape != (3,) or record.min() < 0:
            return None
        return cls(*(int(entry) / _UNIT for entry in record))


def estimate_noise(samples: np.ndarray, sensor: Sensor) -> Noise:
    """Return the noise in the calmest parts of a frame. One too small to tell has none.

    Each sample is predicted from all sides, and from the same ray in the lenslets around it. Where
    the scene is calm, the error is the sample's own noise and that which the filter lets through.
    """
    errors, levels = _errors_in_patches(samples, sensor, _PATCHES)
    if len(errors) < _FEWEST_PATCHES:
        return Noise(0, 0, 0)
    return _noise_where_calm(errors, levels, int(samples.max()))


def _noise_where_calm(
    errors: np.ndarray, levels: np.ndarray, brightest: int, differences: bool = False
) -> Noise:
    """Return the noise in the calmest of the patches that `_errors_in_patches` gave.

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


def _errors_in_patches(
    samples: np.ndarray, sensor: Sensor, most: int, other: np.ndarray | None = None, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return errors scaled to one sample's noise and their levels: `[patches, height, width]` each.

    They are those of `samples`, or of their difference from the page `other`.
    """
    rays = [(s * y, s * x) for y, x in lenslet_offsets(sensor.lattice) for s in (1, -1)]
    offsets = {(y + dy, x + dx) for y, x in rays for dy, dx in product(range(-1, 2), repeat=2)}
    edges = np.array(sorted((offsets | set(product(range(-2, 3), repeat=2))) - {(0, 0)}))
    count = min(most, samples.size // 64)
    reach = np.concatenate([edges, edges + _PATCH])
    top, left = _varying_patches(
        [samples] if other is None else [samples, other], reach, count, seed
    )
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


def _varying_patches(
    pages: list[np.ndarray], reach: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of up to `count` patches whose `reach` touches no constant area.

    Such an area is padding, a mask or saturation. Small squares around each patch probe for it.
    """
    random, steps, shape = np.random.default_rng(seed), np.arange(_PROBE), pages[0].shape
    down, right = (
        np.array([low - steps, (low + high - _PROBE) // 2 + steps, high + steps])
        for low, high in zip(reach.min(axis=0), reach.max(axis=0), strict=True)
    )
    for tried in (count, _SECOND_TRY * count):
        top, left = inner_sites(shape, reach, tried, random)
        y = (top[:, None, None] + down).clip(0, shape[0] - 1)[:, :, None, :, None]
        x = (left[:, None, None] + right).clip(0, shape[1] - 1)[:, None, :, None, :]
        probes = np.concatenate([page[y, x] for page in pages], axis=3)
        kept = np.flatnonzero(np.ptp(probes, axis=(3, 4)).all(axis=(1, 2)))
        if len(kept) >= len(top) / 2:
            break
    kept = kept[:: max(len(kept) // max(count, 1), 1)]
    return top[kept], left[kept]


def _fit_line(
    errors: np.ndarray, levels: np.ndarray, variance: Callable[[np.ndarray], float]
) -> Noise:
    """Return the line through the robust variance of the errors in each band of levels."""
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
        site_weights = 1 / (expected + 1e-3)
        floor, gain = np.linalg.lstsq(
            design * site_weights[:, None], variances * site_weights, rcond=1e-9
        )[0]
        expected = np.maximum(design @ [floor, gain], variances.min())
    if gain < 0 or np.ptp(middles) < 4 * np.sqrt(variances.mean()):
        return Noise(float(np.median(variances)), 0, 0)
    return Noise(max(float(floor), 0), float(gain), knee)


def _median_variance(errors: np.ndarray) -> float:
    return float(np.median(np.abs(errors)) / 0.6745) ** 2


def _clipped_variance(errors: np.ndarray) -> float:
    """Leave outliers out. The median of whole numbers jumps, so it only sets where those begin."""
    squares = errors**2
    return float(squares[squares <= 20 * max(_median_variance(errors), squares.mean() / 4)].mean())


def page_distances(pages: np.ndarray) -> np.ndarray:
    """Return the mean difference between each two of `pages` at some sites: `[pages, pages]`.

    It is taken between square roots, so that bright places do not rule it. Half of it is between
    the rises from one sample to a near one, which a flash changes far less than a new texture does.
    """
    count, height, width = pages.shape
    random, flat = np.random.default_rng(0), pages.reshape(count, -1)
    sites = np.sort(random.integers(height * width, size=_SITES))
    changing = np.ptp(flat.take(sites, axis=1), axis=0) > 0
    if changing.mean() < 0.5 and count > 1:  # Look harder for the few places that tell anything.
        more = int(_SITES / (changing.mean() + 0.02))
        sites = np.sort(random.integers(height * width, size=more))
        sites = np.append(sites[np.ptp(flat.take(sites, axis=1), axis=0) > 0], 0)
    first, second = (flat.take(sites - apart, axis=1, mode="clip") for apart in (0, _APART))
    darkest = min(first.min(), second.min())
    first, second = (np.sqrt((part - darkest).astype(np.float32) + 16) for part in (first, second))
    features = np.hstack([first, first - second])
    distances = np.zeros((count, count))
    for page in range(1, count):
        distances[page, :page] = np.abs(features[:page] - features[page]).mean(axis=1)
    return distances + distances.T


def estimate_group_noise(
    pages: np.ndarray, sensor: Sensor, previous: Tables | None = None
) -> Noise:
    """Return the noise of `pages [count, height, width]`, where their differences are calmest.

    Each of a few pages is paired with the other that is most like it. A filter takes flashes and
    motion out of their difference, as far as the samples around can predict them. The noise in
    `previous`, the tables of the group before, is kept if these pages agree with it.
    """
    before = Noise.from_tables(previous or {})
    pairs = _pairs(pages)
    if not pairs:
        # One page among padding would count its fixed pattern as noise, unlike its neighbours.
        is_padded = len(pages) > 1 and _are_constant(pages).any()
        return before or (Noise(0, 0, 0) if is_padded else estimate_noise(pages[0], sensor))
    found = [
        _errors_in_patches(pages[a], sensor, _GROUP_PATCHES // len(pairs), pages[b], seed=a)
        for a, b in pairs
    ]
    errors, levels = (np.concatenate(part) for part in zip(*found, strict=True))
    if len(errors) < _FEWEST_PATCHES:
        return Noise(0, 0, 0)
    brightest = max(int(pages[page].max()) for page in np.unique(pairs))
    noise = _noise_where_calm(errors, levels, brightest, differences=True)
    probed = np.quantile(levels, [0.001, 0.5, 0.999])
    if before and np.allclose(before.deviation(probed), noise.deviation(probed), _SAME):
        return before
    return noise


def _pairs(pages: np.ndarray) -> list[tuple[int, int]]:
    """Return some pages from all through the group, each with its closest that has noise too."""
    distances = page_distances(pages)
    is_constant = _are_constant(pages)
    distances[(distances == 0) | is_constant] = np.inf
    if not len(varying := np.flatnonzero(~is_constant)):
        return []
    chosen = varying[np.unique(np.linspace(0, len(varying) - 1, _PAIRS).round().astype(int))]
    pairs = {(int(page), int(distances[page].argmin())) for page in chosen}
    return sorted({(min(pair), max(pair)) for pair in pairs if distances[pair] < np.inf})


def _are_constant(pages: np.ndarray) -> np.ndarray:
    return np.asarray(np.ptp(pages[:, ::5, ::7], axis=(1, 2)) == 0)
