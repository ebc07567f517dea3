"""Finds lenslet grids, roughly, as lattices of sharp peaks in a frame's spectrum."""

import itertools

import numpy as np

from lfgnn.optics.calibration.patches import Patches, contrast
from lfgnn.optics.calibration.waves import HIGHEST_FREQUENCY, Waves

_WINDOW, _WINDOWS = 512, 4
_LOWEST_BIN = 2.8
_PROMINENCE = 3.5
"""How many times a peak's amplitude exceeds the median three bins away."""
_PEAKS, _GRIDS = 48, 5
_RING = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if max(abs(i), abs(j)) == 3])


def find_waves(patches: Patches) -> list[Waves]:
    """The grids that the frame may show, most likely first."""
    if min(patches.shape) < 8:
        return []
    places, heights = _peaks(_amplitudes(patches))
    # A scene can smear the fundamentals, which then show only as the steps between harmonics.
    steps = [a + sign * b for a, b in itertools.combinations(places[:6], 2) for sign in (-1, 1)]
    steps = [k for k in steps if np.hypot(*k) * min(*patches.shape, _WINDOW) > _LOWEST_BIN]
    pairs = _grids_of(np.array([*places, *steps]).reshape(-1, 2))
    # A pattern in the scene is coarser than the lenslets that sample it, so fine peaks count more.
    worth = heights * np.hypot(*places.T) ** 0.5
    # Of two grids that explain the same peaks, the one that predicts fewer others wins.
    pairs.sort(key=lambda pair: -(worth @ pair.includes(places)) * pair.fineness**0.25)
    ranked: list[Waves] = []
    for pair in pairs:
        if not any(known.resembles(pair) for known in ranked):
            ranked.append(pair)
        if len(ranked) == _GRIDS:
            break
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
    spectra = np.fft.fft2(contrast(patches.cut(best, size)) * taper)
    return np.sqrt((spectra.real**2 + spectra.imag**2).mean(0)) * (2 / taper.sum())


def _peaks(amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strongest sharp peaks in one half of the spectrum: (x, y) `[n, 2]`, heights `[n]`."""
    size = np.array(amplitudes.shape)
    down, right = np.meshgrid(*map(np.fft.fftfreq, size), indexing="ij", sparse=True)
    keep = (down > 0) | ((down == 0) & (right > 0))
    keep &= np.hypot(down * size[0], right * size[1]) >= _LOWEST_BIN
    keep &= np.hypot(down, right) <= HIGHEST_FREQUENCY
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
    return frequencies[:, ::-1], heights


def _grids_of(waves: np.ndarray) -> list[Waves]:
    """The grids spanned by two of `waves` `[n, 2]` of about one frequency and the right angle."""
    lengths = np.hypot(*waves.T)
    cosines = waves @ waves.T / np.outer(lengths, lengths)
    alike = np.triu(np.abs(np.log(lengths[:, None] / lengths)) < 0.18, 1)
    angles = {"square": np.abs(cosines) < 0.08, "hex": np.abs(np.abs(cosines) - 0.5) < 0.12}
    return [
        Waves(tiling, np.stack([waves[i], waves[j] if cosines[i, j] < 0 else -waves[j]]))
        for tiling, right in angles.items()
        for i, j in np.argwhere(alike & right)
    ]
