"""Finds lenslet grids, roughly, as lattices of sharp peaks in a frame's spectrum."""

import itertools

import numpy as np

from lfgnn.optics.calibration.patches import Patches, contrast
from lfgnn.optics.calibration.waves import HIGHEST_FREQUENCY, Waves, are_harmonics, spanning_pairs

_WINDOW, _WINDOWS = 512, 3
_LOWEST_BIN = 2.8
_PROMINENCE, _LONE_PROMINENCE = 3.5, 4.2
"""How many times a peak's amplitude exceeds the median three bins away. Noise reaches higher in
the spectrum of one window than in the mean of several."""
_PEAKS, _GRIDS = 48, 3
_FAINTEST = 1e-3
_SQUARE = np.array(list(itertools.product((-1, 0, 1), repeat=2)))
_RING = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if max(abs(i), abs(j)) == 3])


def find_waves(patches: Patches) -> list[Waves]:
    """Return the grids that the frame may show, most likely first."""
    if min(patches.shape) < 8:
        return []
    is_single = np.prod(np.maximum(patches.shape, _WINDOW)) < 2 * _WINDOW**2
    places, heights = _peaks(_amplitudes(patches), _LONE_PROMINENCE if is_single else _PROMINENCE)
    # A scene can smear the fundamentals, which then show only as the steps between harmonics.
    steps = [a + sign * b for a, b in itertools.combinations(places[:6], 2) for sign in (-1, 1)]
    steps = [k for k in steps if np.hypot(*k) * min(*patches.shape, _WINDOW) > _LOWEST_BIN]
    is_hex, pairs = spanning_pairs(np.array([*places, *steps]).reshape(-1, 2))
    explained = are_harmonics(places, pairs)
    # A pattern in the scene is coarser than the lenslets that sample it, so fine peaks count more.
    worth = explained @ (heights * np.hypot(*places.T) ** 0.5)
    # Of two grids that explain the same peaks, the one that predicts fewer others wins.
    worth *= np.linalg.norm(pairs, axis=2).mean(1) ** 0.25 * (explained.sum(1) >= 2)
    ranked: list[Waves] = []
    while len(ranked) < _GRIDS and worth.any():
        best = int(worth.argmax())
        ranked.append(Waves("hex" if is_hex[best] else "square", pairs[best] / patches.scale))
        within = are_harmonics(pairs.reshape(-1, 2), pairs[best]).reshape(-1, 2)
        worth[(within & are_harmonics(pairs[best], pairs)).all(1)] = 0
    return ranked


def _amplitudes(patches: Patches) -> np.ndarray:
    """Return the rms spectrum of the best-lit windows. A wave of amplitude 1 peaks at 1."""
    size = tuple(min(side, _WINDOW) for side in patches.shape)
    tops, lefts = (
        np.linspace(0, side - part, -(-side // part)).astype(int)
        for side, part in zip(patches.shape, size, strict=True)
    )
    corners = np.array(list(itertools.product(tops, lefts)))
    light = patches.light(patches.cut(corners, size, 1 + 2 * (min(size) // 64)))
    best = corners[np.argsort(-light, kind="stable")[:_WINDOWS]]
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in size)).astype(np.float32)
    spectra = np.fft.rfft2(contrast(patches.cut(best, size)) * taper)
    half = np.sqrt((spectra.real**2 + spectra.imag**2).mean(0)) * (2 / taper.sum())
    mirrored = half[-np.arange(size[0]), size[1] - half.shape[1] : 0 : -1]
    return np.concatenate([half, mirrored], 1)


def _peaks(amplitudes: np.ndarray, prominence: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the strongest sharp peaks in half of the spectrum: (x, y) `[n, 2]`, heights `[n]`."""
    size = np.array(amplitudes.shape)
    down, right = np.meshgrid(*map(np.fft.fftfreq, size), indexing="ij", sparse=True)
    # A first sieve, on four bins of the ring, leaves few bins for the whole test.
    corners = sum(
        np.roll(amplitudes, shift, (0, 1)) for shift in itertools.product((-3, 3), (-3, 3))
    )
    keep = (down > 0) | ((down == 0) & (right > 0))
    bins = np.argwhere(keep & (amplitudes > np.maximum(prominence / 6 * corners, _FAINTEST)))
    signed = (bins + size // 2) % size - size // 2
    bins = bins[
        (np.hypot(*signed.T) >= _LOWEST_BIN) & (np.hypot(*(signed / size).T) <= HIGHEST_FREQUENCY)
    ]

    def around(steps: np.ndarray) -> np.ndarray:
        return amplitudes[tuple(np.moveaxis((bins[:, None] + steps) % size, -1, 0))]

    bins = bins[amplitudes[tuple(bins.T)] >= around(_SQUARE).max(1)]
    bins = bins[amplitudes[tuple(bins.T)] > prominence * np.median(around(_RING), 1)]
    bins = bins[np.argsort(-amplitudes[tuple(bins.T)])[:_PEAKS]]
    heights = amplitudes[tuple(bins.T)]
    # Under a Hann window, a peak's two neighbours give its place between the bins exactly.
    before, after = (around(sign * np.eye(2, dtype=int)) for sign in (-1, 1))
    places = bins + 2 * (after - before) / (before + 2 * heights[:, None] + after)
    frequencies = (places / size + 0.5) % 1 - 0.5
    return frequencies[:, ::-1], heights
