"""Fits a grid to the phases that its waves have all over a frame.

In a tile at p, demodulating a wave k with a rough frequency k′ leaves the phase
2π((k − k′)·p − k·c): a plane, whose slope corrects the frequency and whose height places the
centres c. Uneven light inside the lenslets moves these phases, so `rims.refine` follows.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.optics.calibration.patches import Patches
from lfgnn.optics.calibration.phases import MIN_PERIODS, Tiles, demodulate
from lfgnn.optics.calibration.planes import robust_planes
from lfgnn.optics.calibration.waves import Waves
from lfgnn.optics.geometry.grid import Grid

_MURKY = 0.75
"""The `Lock.clarity` below which a wave is only a part of the scene."""
_SIGNIFICANT = 8
"""How many standard errors a faint wave must stand above the frequencies beside it."""


class Lock(NamedTuple):
    """A grid that keeps in phase with the frame, and where and how plainly it does."""

    grid: Grid
    places: np.ndarray
    """Sensor (x, y) `[count, 2]`."""
    strengths: np.ndarray
    """How well the grid shows at each place, from 0 to 1: `[count]`."""
    clarity: float
    """The weakest fundamental's amplitude over that of the frequencies beside it."""
    amplitude: float = 1.0
    """That amplitude, as a share of the light."""


def lock(patches: Patches, waves: Waves) -> Lock | None:
    """The grid near `waves`, if the parts of the frame that show them keep in phase with one."""
    if min(patches.sensor) * waves.fineness < MIN_PERIODS:
        return None
    middle = (np.array(patches.sensor[::-1]) - 1) / 2
    rough = waves.orders @ waves.frequencies
    tiles = demodulate(patches, np.concatenate([rough, *_beside(rough)]), middle)
    beside = np.abs(tiles.phasors[..., len(rough) :]).reshape(*tiles.light.shape, -1, len(rough))
    tiles = tiles._replace(phasors=tiles.phasors[..., : len(rough)])
    weights = _weights(tiles)
    planes = np.array([_phase_plane(tiles, wave, weights) for wave in range(len(rough))])
    frequencies = np.linalg.lstsq(waves.orders, rough + planes[:, :2])[0]
    phases = _wrap(planes[:, 2])
    if len(phases) == 3:  # These waves add up to none, and so must their phases.
        phases -= _wrap(phases.sum()) / 3
    cycles = tiles.places @ (waves.orders @ frequencies - rough).T + phases
    found = Waves(waves.tiling, frequencies)
    residual = tiles.phasors * np.exp(-2j * np.pi * cycles)
    background = np.sqrt(np.tensordot(weights, beside**2).max(0)) + 1e-9
    amplitudes = np.tensordot(weights, residual.real)
    clarity = float((amplitudes / background).min())
    if not (_in_phase(tiles, residual, weights, clarity) and found.resembles(waves)):
        return None
    grid = found.grid(middle - np.linalg.solve(frequencies, phases[:2]))
    places = (tiles.places + middle).reshape(-1, 2)
    return Lock(grid, places, (weights / weights.max()).ravel(), clarity, float(amplitudes.min()))


def _beside(fundamentals: np.ndarray) -> list[np.ndarray]:
    """Frequencies near each fundamental at which the grid has no wave."""
    angle = np.pi / 2 / len(fundamentals)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return [fundamentals @ turn, 1.5 * fundamentals]


def _wrap(cycles: np.ndarray) -> np.ndarray:
    return (cycles + 0.5) % 1 - 0.5


def _weights(tiles: Tiles) -> np.ndarray:
    """Each tile's say, by its light and its weakest wave; a few bright ones do not get it all."""
    light = tiles.light / (tiles.light + tiles.light.mean())
    weights = np.abs(tiles.phasors).min(-1) ** 2 * light + 1e-30
    weights = np.minimum(weights, np.percentile(weights, 90) + weights.mean())
    return weights / weights.sum()


def _phase_plane(tiles: Tiles, wave: int, weights: np.ndarray) -> np.ndarray:
    """The wave's phase in cycles, as (x slope, y slope, height)."""
    phases = np.angle(tiles.phasors[..., wave])
    turns = weights * np.exp(1j * phases)
    padded = 2 ** np.ceil(np.log2(4 * np.array(weights.shape))).astype(int)
    peak = np.unravel_index(np.abs(np.fft.fft2(turns, padded)).argmax(), padded)
    strides = tiles.places[1, 1] - tiles.places[0, 0]
    slope = _wrap(peak / padded)[::-1] / strides.clip(1) * (strides > 0)
    height = np.angle(np.sum(turns * np.exp(-2j * np.pi * tiles.places @ slope))) / (2 * np.pi)
    misses = _wrap(phases / (2 * np.pi) - tiles.places @ slope - height)
    plane = robust_planes(tiles.places.reshape(-1, 2), misses.reshape(-1, 1), weights.ravel())[0]
    return np.array([*slope, height]) + plane[:, 0]


def _in_phase(tiles: Tiles, residual: np.ndarray, weights: np.ndarray, clarity: float) -> bool:
    """Whether the waves are either strong wherever there is light, or sharp where they show.

    A few tiles fall into phase by chance, so a small frame must show its grid more plainly.
    """
    if clarity < _MURKY:
        return False
    agreement = np.cos(np.angle(residual))
    doubt = min(6 / tiles.independent, 1)
    is_everywhere = np.tensordot(tiles.light, agreement).min() > 0.5 + 0.4 * doubt
    if is_everywhere and np.tensordot(tiles.light, residual.real).min() > 0.01 + 0.06 * doubt:
        return True
    witnesses = max(tiles.independent / weights.size / np.sum(weights**2), 1)
    is_sharp = clarity > 1.5 and clarity * np.sqrt(witnesses) > _SIGNIFICANT
    return bool(is_sharp and np.tensordot(weights, agreement).min() > 0.7)
