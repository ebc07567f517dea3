"""Finds lenslet grids, roughly, as lattices of sharp peaks in a frame's spectrum."""

import itertools
from typing import NamedTuple

import numpy as np

from lfgnn.optics.patches import Patches

_WINDOW, _WINDOWS = 512, 4
_LOWEST_BIN, _HIGHEST_FREQUENCY = 2.8, 0.42
_PROMINENCE = 4.0
"""How many times a peak's amplitude exceeds the median three bins away."""
_PEAKS = 48
_RING = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if max(abs(i), abs(j)) == 3])


class Waves(NamedTuple):
    """The fundamental waves of a grid."""

    tiling: str
    frequencies: np.ndarray
    """`[2, 2]`: two waves, 120° (hex) or 90° apart, as (x, y) in cycles a pixel."""
    amplitude: float = 0.0
    """Of the weaker one, in the logarithm of the light."""

    @property
    def fineness(self) -> float:
        """The mean frequency."""
        return float(np.hypot(*self.frequencies.T).mean())

    def generates(self, other: "Waves") -> bool:
        """Whether the waves of `other` are low harmonics of these."""
        orders = other.frequencies @ np.linalg.inv(self.frequencies)
        return bool(np.abs(orders - orders.round()).max() < 0.15 and np.abs(orders).max() < 6.5)


def find_waves(patches: Patches) -> list[Waves]:
    """The grids that the frame may show, most likely first."""
    if min(patches.shape) < 8:
        return []
    peaks = _peaks(_amplitudes(patches))
    pairs = [pair for a, b in itertools.combinations(peaks, 2) if (pair := _as_grid(a, b))]
    # A pattern in the scene is coarser than the lenslets that sample it.
    pairs.sort(key=lambda pair: -pair.amplitude * pair.fineness**0.5)
    ranked: list[Waves] = []
    for pair in pairs:
        if not any(known.generates(pair) for known in ranked):
            parents = [p for p in pairs if p.amplitude >= pair.amplitude / 2 and p.generates(pair)]
            ranked.append(min(parents, key=lambda parent: parent.fineness))
    return ranked


def _amplitudes(patches: Patches) -> np.ndarray:
    """The rms spectrum of the best-lit windows, in which a wave of amplitude 1 peaks at 1."""
    size = tuple(min(side, _WINDOW) for side in patches.shape)
    tops, lefts = (
        np.linspace(0, side - part, -(-side // part)).astype(int)
        for side, part in zip(patches.shape, size, strict=True)
    )
    corners = np.array(list(itertools.product(tops, lefts)))
    light = patches.light(patches.cut(corners, size, 1 + 2 * (min(size) // 64)))
    best = corners[np.argsort(-light, kind="stable")[:_WINDOWS]]
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in size)).astype(np.float32)
    spectra = np.fft.fft2(patches.contrast(patches.cut(best, size)) * taper)
    return np.sqrt((spectra.real**2 + spectra.imag**2).mean(0)) * (2 / taper.sum())


def _peaks(amplitudes: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """The strongest prominent peaks in one half of the spectrum: (x, y) frequency, amplitude."""
    size = np.array(amplitudes.shape)
    down, right = np.meshgrid(*map(np.fft.fftfreq, size), indexing="ij", sparse=True)
    keep = (down > 0) | ((down == 0) & (right > 0))
    keep &= np.hypot(down * size[0], right * size[1]) >= _LOWEST_BIN
    keep &= np.hypot(down, right) <= _HIGHEST_FREQUENCY
    for shift in itertools.product((-1, 0, 1), repeat=2):
        keep &= amplitudes >= np.roll(amplitudes, shift, (0, 1))
    bins = np.argwhere(keep & (amplitudes > 1e-3))

    def around(steps: np.ndarray) -> np.ndarray:
        return amplitudes[tuple(np.moveaxis((bins[:, None] + steps) % size, -1, 0))]

    bins = bins[amplitudes[tuple(bins.T)] > _PROMINENCE * np.median(around(_RING), 1)]
    bins = bins[np.argsort(-amplitudes[tuple(bins.T)])[:_PEAKS]]
    heights = amplitudes[tuple(bins.T)]
    # Under a Hann window, a peak's two neighbours give its place between the bins exactly.
    before, after = (around(sign * np.eye(2, dtype=int)) for sign in (-1, 1))
    places = bins + 2 * (after - before) / (before + 2 * heights[:, None] + after)
    frequencies = (places / size + 0.5) % 1 - 0.5
    return list(zip(frequencies[:, ::-1], heights, strict=True))


def _as_grid(one: tuple[np.ndarray, float], other: tuple[np.ndarray, float]) -> Waves | None:
    """The grid that two peaks span, if they have about one frequency and the right angle."""
    a, b = one[0], -other[0] if one[0] @ other[0] > 0 else other[0]
    lengths = np.hypot(*a), np.hypot(*b)
    cosine = a @ b / (lengths[0] * lengths[1])
    if max(lengths) > 1.2 * min(lengths) or not (cosine > -0.08 or abs(cosine + 0.5) < 0.12):
        return None
    return Waves("square" if cosine > -0.08 else "hex", np.stack([a, b]), min(one[1], other[1]))
