"""Fits a grid to the phases that its waves have all over a frame.

In a tile at p, demodulating a wave k with a rough frequency k′ leaves the phase
2π((k − k′)·p − k·c): a plane, whose slope corrects the frequency and whose height places the
centres c. Uneven light inside the lenslets moves these phases, so `rims.refine` follows.
"""

import math
from typing import NamedTuple

import numpy as np

from lfgnn.optics.calibration.patches import Patches, contrast
from lfgnn.optics.calibration.waves import Waves
from lfgnn.optics.geometry.grid import Grid

MIN_PERIODS, _PERIODS = 2.5, 6
_PIXELS_A_PERIOD = 5
_BUDGET = 600_000
"""The pixels of all tiles together, unless `_MAX_STRIDE` takes more."""
_MAX_STRIDE, _MOST_TILES = 400, 20
_LEAST_CLARITY = 0.75
"""The `Lock.clarity` below which a wave is only a part of the scene."""
_SIGNIFICANT = 8
"""How many standard errors a faint wave must stand above the frequencies beside it."""


class Tiles(NamedTuple):
    """Waves, as each tile shows them."""

    places: np.ndarray
    """The tiles' middles, as (x, y) from the origin: `[rows, columns, 2]`."""
    phasors: np.ndarray
    """a·exp(iφ) for the wave a·cos(2πk·(p − origin) + φ): `[rows, columns, waves]`."""
    light: np.ndarray
    """Each tile's share of the light: `[rows, columns]`."""
    independent: float
    """How many tiles there would be without overlap."""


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
    """Find the grid near `waves`, if the parts of the frame that show them keep in phase."""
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
    """Return frequencies near each fundamental at which the grid has no wave."""
    angle = np.pi / 2 / len(fundamentals)
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return [fundamentals @ rotation, 1.5 * fundamentals]


def _wrap(cycles: np.ndarray) -> np.ndarray:
    return (cycles + 0.5) % 1 - 0.5


def _weights(tiles: Tiles) -> np.ndarray:
    """Weigh each tile by its light and its weakest wave. A few bright ones do not get it all."""
    light = tiles.light / (tiles.light + tiles.light.mean())
    weights = np.abs(tiles.phasors).min(-1) ** 2 * light + 1e-30
    weights = np.minimum(weights, np.percentile(weights, 90) + weights.mean())
    return weights / weights.sum()


def _phase_plane(tiles: Tiles, wave: int, weights: np.ndarray) -> np.ndarray:
    """Return the wave's phase in cycles, as (x slope, y slope, height)."""
    phases = np.angle(tiles.phasors[..., wave])
    phasors = weights * np.exp(1j * phases)
    padded = 2 ** np.ceil(np.log2(4 * np.array(weights.shape))).astype(int)
    peak = np.unravel_index(np.abs(np.fft.fft2(phasors, padded)).argmax(), padded)
    strides = tiles.places[1, 1] - tiles.places[0, 0]
    slope = _wrap(peak / padded)[::-1] / strides.clip(1) * (strides > 0)
    height = np.angle(np.sum(phasors * np.exp(-2j * np.pi * tiles.places @ slope))) / (2 * np.pi)
    errors = _wrap(phases / (2 * np.pi) - tiles.places @ slope - height)
    plane = robust_planes(tiles.places.reshape(-1, 2), errors.reshape(-1, 1), weights.ravel())[0]
    return np.array([*slope, height]) + plane[:, 0]


def _in_phase(tiles: Tiles, residual: np.ndarray, weights: np.ndarray, clarity: float) -> bool:
    """Return whether the waves are either strong wherever there is light, or sharp where they show.

    A few tiles fall into phase by chance, so a small frame must show its grid more plainly.
    """
    if clarity < _LEAST_CLARITY:
        return False
    agreement = np.cos(np.angle(residual))
    doubt = min(6 / tiles.independent, 1)
    is_everywhere = np.tensordot(tiles.light, agreement).min() > 0.5 + 0.4 * doubt
    if is_everywhere and np.tensordot(tiles.light, residual.real).min() > 0.01 + 0.06 * doubt:
        return True
    tiles_seen = max(tiles.independent / weights.size / np.sum(weights**2), 1)
    is_sharp = clarity > 1.5 and clarity * np.sqrt(tiles_seen) > _SIGNIFICANT
    return bool(is_sharp and np.tensordot(weights, agreement).min() > 0.7)


def demodulate(patches: Patches, frequencies: np.ndarray, origin: np.ndarray) -> Tiles:
    """Measure the waves k = `frequencies` `[waves, 2]`, in tiles of a few periods of the first."""
    period = 1 / np.hypot(*frequencies[0])
    level = patches.resolving(period, _PIXELS_A_PERIOD)
    period /= level.scale
    size = tuple(
        min(int(np.clip(side / 2, MIN_PERIODS * period, _PERIODS * period)), side)
        for side in level.shape
    )
    density = min(math.sqrt(_BUDGET / math.prod(level.shape)), 2)
    tops, lefts = (
        _starts(
            side,
            part,
            min(max(part / density, side / _MOST_TILES), max(_MAX_STRIDE / level.scale, part)),
        )
        for side, part in zip(level.shape, size, strict=True)
    )
    down, right = (
        np.hanning(part + 2)[1:-1, None] * np.exp(-2j * np.pi * np.outer(range(part), k)) / part
        for part, k in zip(size, level.scale * frequencies.T[::-1], strict=True)
    )
    across = right.astype(np.complex64).view(np.float32)
    sums, light = [], []
    for top in tops:
        cut = level.cut(np.stack(np.broadcast_arrays(top, lefts), 1), size)
        sums.append(8 * ((contrast(cut) @ across).view(np.complex64) * down).sum(1))
        light.append(level.light(cut) + 1e-9)
    corners = level.to_sensor(np.stack(np.meshgrid(lefts, tops), -1)) - origin
    return Tiles(
        places=corners + level.scale * (np.array(size[::-1]) - 1) / 2,
        phasors=np.array(sums) * np.exp(-2j * np.pi * corners @ frequencies.T),
        light=np.array(light) / np.sum(light),
        independent=float(min(len(tops) * len(lefts), np.prod(level.shape) / np.prod(size))),
    )


def _starts(side: int, part: int, most: float) -> np.ndarray:
    """Place tiles at most `most` apart, so that a rough frequency loses no cycle between two."""
    room = side - part
    count = max(math.ceil(room / most), 2)
    stride = room // count
    return (room - count * stride) // 2 + stride * np.arange(count + 1)


def robust_planes(
    places: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit planes through `values` `[count, n]` at `places` `[count, 2]`, in spite of outliers.

    Gives their x slope, y slope and height `[3, n]`, and the IRLS weights `[count]`.
    """
    design = np.column_stack([places, np.ones(len(places))])
    robust = weights
    for _ in range(6):
        weighted = design.T * (robust / robust.sum())
        planes = np.linalg.solve(weighted @ design + 1e-9 * np.eye(3), weighted @ values)
        errors = np.linalg.norm(values - design @ planes, axis=1)
        robust = weights / (1 + (errors / (1.5 * (errors @ robust) / robust.sum() + 1e-9)) ** 2)
    return planes, robust


def moved_by(grid: Grid, planes: np.ndarray) -> Grid:
    """Return `grid` with each centre moved by `planes` `[3, 2]` of its place from `grid.centre`."""
    stretched = Waves.of(grid).frequencies @ np.linalg.inv(np.eye(2) + planes[:2].T)
    return Waves(grid.tiling, stretched).grid(grid.centre + planes[2])
