"""Fits a grid to the phases that its waves have all over a frame.

In a tile at p, demodulating a wave k with a rough frequency k′ leaves the phase
2π((k − k′)·p − k·c): a plane, whose slope corrects the frequency and whose height places the
centres c. `lock` finds these planes for the fundamentals. `refine` adds harmonics, which come from
the lenslets' rims and are moved far less by the scene inside them.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.optics.calibration.patches import Patches
from lfgnn.optics.calibration.phases import MIN_PERIODS, Tiles, demodulate
from lfgnn.optics.calibration.waves import Waves
from lfgnn.optics.geometry.grid import Grid


class Fit(NamedTuple):
    """A grid, and the rms distance in pixels between it and the lenslets of each tile."""

    grid: Grid
    error: float


def lock(patches: Patches, waves: Waves) -> Grid | None:
    """The grid near `waves`, if the lit parts of the frame keep in phase with one."""
    if min(patches.shape) * waves.fineness < MIN_PERIODS:
        return None
    middle = (np.array(patches.shape[::-1]) - 1) / 2
    rough = waves.orders @ waves.frequencies
    tiles = demodulate(patches, rough, middle)
    planes = np.array([_phase_plane(tiles, wave) for wave in range(len(rough))])
    frequencies = np.linalg.lstsq(waves.orders, rough + planes[:, :2])[0]
    phases = _wrap(planes[:, 2])
    if len(phases) == 3:  # These waves add up to none, and so must their phases.
        phases -= _wrap(phases.sum()) / 3
    cycles = tiles.places @ (waves.orders @ frequencies - rough).T + phases
    found = Waves(waves.tiling, frequencies)
    if not (_in_phase(tiles, cycles) and found.resembles(waves)):
        return None
    return found.grid(middle - np.linalg.solve(frequencies, phases[:2]))


def _wrap(cycles: np.ndarray) -> np.ndarray:
    return (cycles + 0.5) % 1 - 0.5


def _phase_plane(tiles: Tiles, wave: int) -> np.ndarray:
    """The wave's phase in cycles, as (x slope, y slope, height)."""
    phasors, light = tiles.phasors[..., wave], tiles.light
    weights = np.abs(phasors) ** 2 * light / (light + 0.3 * light.mean()) + 1e-30
    weights = np.minimum(weights, np.percentile(weights, 90) + weights.mean())
    turns = weights * np.exp(1j * np.angle(phasors))
    padded = 8 * np.array(light.shape)
    peak = np.unravel_index(np.abs(np.fft.fft2(turns, padded)).argmax(), padded)
    strides = tiles.places[1, 1] - tiles.places[0, 0]
    slope = _wrap(peak / padded)[::-1] / strides.clip(1) * (strides > 0)
    height = np.angle(np.sum(turns * np.exp(-2j * np.pi * tiles.places @ slope))) / (2 * np.pi)
    misses = _wrap(np.angle(phasors) / (2 * np.pi) - tiles.places @ slope - height)
    return np.array([*slope, height]) + _robust_plane(tiles, misses[..., None], weights)[0][:, 0]


def _robust_plane(tiles: Tiles, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Planes `[3, n]` through `values` `[rows, columns, n]`, and the weights that outliers keep."""
    design = np.column_stack([tiles.places.reshape(-1, 2), np.ones(weights.size)])
    values, weights = values.reshape(weights.size, -1), weights.ravel()
    trust = weights
    for _ in range(6):
        root = np.sqrt(trust)[:, None]
        planes = np.linalg.lstsq(design * root, values * root, rcond=1e-9)[0]
        misses = np.linalg.norm(values - design @ planes, axis=1)
        trust = weights / (1 + (misses / (1.5 * np.average(misses, weights=trust) + 1e-9)) ** 2)
    return planes, trust


def _in_phase(tiles: Tiles, cycles: np.ndarray) -> bool:
    """A few tiles fall into phase by chance, so a small frame must show its grid more plainly."""
    residual = tiles.phasors * np.exp(-2j * np.pi * cycles)
    coherence = np.tensordot(tiles.light, np.cos(np.angle(residual))).min()
    amplitude = np.tensordot(tiles.light, residual.real).min()
    doubt = min(6 / tiles.independent, 1)
    return bool(coherence > 0.5 + 0.4 * doubt and amplitude > 0.01 + 0.06 * doubt)


def refine(patches: Patches, grid: Grid) -> Fit:
    """`grid`, which is within a tenth of a pitch or so, moved onto the lenslets' rims."""
    waves, centre = Waves.of(grid), np.array(grid.centre)
    frequencies = waves.harmonics()
    tiles = demodulate(patches, frequencies, centre)
    slips, weights = _slips(tiles, frequencies)
    planes, trust = _robust_plane(tiles, slips, weights)
    stretched = waves.frequencies @ np.linalg.inv(np.eye(2) + planes[:2].T)
    moved = Waves(grid.tiling, stretched).grid(centre + planes[2])
    # What `moved` makes of the same waves, since its rows may be other rows.
    own = Waves.of(moved).frequencies
    same = np.rint(waves.frequencies @ np.linalg.inv(own)) @ own
    expected = tiles.places @ np.linalg.solve(same, waves.frequencies).T + planes[2]
    misses = ((tiles.places + slips - expected) ** 2).sum(-1).ravel()
    return Fit(moved, float(np.sqrt(np.average(misses, weights=trust))))


def _slips(tiles: Tiles, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each tile's lenslets lie off the grid `[rows, columns, 2]`, and its weight."""
    profile = np.tensordot(tiles.light, tiles.phasors.real)
    phases = np.angle(tiles.phasors * np.sign(profile)) / (2 * np.pi)
    # A scene's own waves weaken with frequency, so the higher ones are the better witnesses.
    say = profile**2 * (frequencies**2).sum(1) + 1e-30
    solver = np.linalg.pinv(frequencies * np.sqrt(say)[:, None]) * np.sqrt(say)
    slips = -phases @ solver.T
    discord = (phases + slips @ frequencies.T) ** 2 @ say / say.sum()
    strength = np.abs(tiles.phasors) ** 2 @ say
    light = tiles.light / (tiles.light + 0.3 * tiles.light.mean())
    typical = np.tensordot(tiles.light, discord) + 1e-9
    return slips, light * strength / (discord + 0.2 * typical) + 1e-30
