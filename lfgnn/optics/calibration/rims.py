"""Moves a grid onto the rims of its lenslets, however unevenly their insides are lit.

Let L(u) be the logarithm of a lenslet's picture at the offset u from where the grid puts its
centre, and T the even part of the mean of all L. A lenslet δ off the grid has the odd part

    (L(u) − L(−u)) / 2 = −δ·∇T(u) + e(u).

The scene and the lighting make e, which is mostly smooth inside the rim, whereas ∇T is sharp at
the rim. Generalised least squares tells them apart: δ = −(∇Tᵀ C⁻¹ ∇T)⁻¹ ∇Tᵀ C⁻¹ · odd part. The
covariance C of e is how the lenslets differ from one another, plus that of smooth light across the
aperture, which they may all share.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.optics.calibration.gridfit import Lock, moved_by, robust_planes
from lfgnn.optics.calibration.patches import Patches, contrast
from lfgnn.optics.geometry.grid import Grid

_PIXELS_A_PITCH = 13
_BUDGET, _MOST_LENSLETS = 700_000, 1500
_MAX_HALF = 10
"""A lenslet's picture has at most twice that many points a side, and one more."""
_LARGEST_MOVE = 0.12
"""How far the grid may move, in pitches."""
_ROUNDS, _SETTLED = 4, 0.005
_FRACTIONS = 64
_BLUR = 0.8
"""In pixels. It hides what is left of a Bayer pattern."""
_LIGHTING, _LIGHTING_WIDTH = 0.3, 0.35
"""How much the logarithm of the light varies across the aperture, and over how many pitches."""
_GHOSTS = 0.015
"""How much reflections and dust add to that, well inside the rim."""
_OVERLAP = 0.04
"""Over how many pitches the light of one lenslet gives way to the next one's."""
_FLOORS = (10, 20), (0.2, 0.02)
"""By pitch, what no point of a picture is trusted beyond. A small lenslet is all rim, so it cannot
tell a shift from uneven light, and its fit tends to plain least squares."""
_TILE = 5
"""The error is measured on the mean of that many lenslets a side."""


class Fit(NamedTuple):
    """A grid, and the rms distance in pixels between it and the lenslets of each tile."""

    grid: Grid
    error: float
    centres: np.ndarray
    """The lenslets that were measured: `[count, 2]`."""
    weights: np.ndarray


def refine(patches: Patches, locked: Lock) -> Fit | None:
    """Move a grid that is within a tenth of a pitch or so onto the lenslets' rims."""
    grid = locked.grid
    lenslets = _Lenslets.pick(patches, locked)
    if lenslets is None:
        return None
    places, planes = lenslets.centres - grid.centre, np.zeros((3, 2))
    for _ in range(_ROUNDS):
        moved = places @ planes[:2] + planes[2]
        shifts, weights = _shifts(lenslets, grid, moved)
        planes, robust = robust_planes(places, moved + shifts, weights)
        if np.abs(places @ planes[:2] + planes[2] - moved).max() < _SETTLED * grid.pitch:
            break
    found = moved_by(grid, planes)
    error = _error(found, lenslets.centres + moved + shifts, robust)
    return Fit(found, error, lenslets.centres, robust)


class _Lenslets(NamedTuple):
    """Windows around some lenslets, from which their pictures are read."""

    level: Patches
    centres: np.ndarray
    """Sensor (x, y) `[count, 2]`."""
    corners: np.ndarray
    """Each window's (x, y) among the level's pixels."""
    windows: np.ndarray
    """Their `contrast`: `[count, side, side]`."""
    light: np.ndarray
    steps: np.ndarray
    """The offsets, in samples, at which a picture is read along each axis."""

    @classmethod
    def pick(cls, patches: Patches, locked: Lock) -> "_Lenslets | None":
        """Pick lenslets all over the part of the frame that shows the grid, if it has three."""
        grid = locked.grid
        level = patches.resolving(grid.pitch, _PIXELS_A_PITCH)
        reach = 0.55 * grid.pitch
        half = int(np.clip(reach / level.scale, 2, _MAX_HALF))
        side = 2 * int((reach + _LARGEST_MOVE * grid.pitch) / level.scale + 2.5)
        wanted = min(_BUDGET // side**2, _MOST_LENSLETS)
        centres = _where_shown(locked, patches.sensor, reach, wanted)
        if len(centres) < 3 or side > min(level.shape):
            return None
        corners = np.rint(level.from_sensor(centres) - (side - 1) / 2).astype(int)
        corners = corners.clip(0, np.array(level.shape[::-1]) - side)
        cut = level.cut(corners[:, ::-1], (side, side))
        steps = np.linspace(-reach, reach, 2 * half + 1)
        light = level.light(cut) + 1e-9
        light /= light + 0.3 * light.mean()
        light /= light.sum()
        return cls(level, centres, corners, contrast(cut, 0.4), light.astype(np.float32), steps)

    def pictures(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each lenslet around its centre plus `moves` `[count, 2]`, as `[count, points]`.

        Also the slopes along x and y of their mean, weighted by `light`: `[points, 2]`.
        """
        side, steps = self.windows.shape[1], self.steps / self.level.scale
        middles = self.level.from_sensor(self.centres + moves) - self.corners
        kinds, which = np.unique(np.rint(middles * _FRACTIONS), return_inverse=True)
        gaps = np.arange(side) - (kinds[:, None] / _FRACTIONS + steps)[..., None].clip(0, side - 1)
        blur = max(_BLUR, 0.6 * (steps[1] - steps[0]))
        taps = np.exp(-0.5 * np.minimum(np.float32(gaps / blur) ** 2, 40))
        taps /= taps.sum(-1, keepdims=True)
        slopes = taps * (gaps - (taps * gaps).sum(-1, keepdims=True)) / (blur**2 * self.level.scale)
        right, down = which.reshape(-1, 2).T
        rows, columns = taps[down] @ self.windows, np.ascontiguousarray(taps.mT)[right]
        slopes, light = slopes.astype(np.float32), self.light[:, None, None]
        along_x = np.tensordot(rows, light * slopes[right], ((0, 2), (0, 2)))
        along_y = np.tensordot(light * slopes[down] @ self.windows, columns, ((0, 2), (0, 1)))
        pictures = (rows @ columns).reshape(len(moves), -1)
        return pictures, np.stack([along_x.ravel(), along_y.ravel()], 1)


def _where_shown(locked: Lock, sensor: tuple[int, int], margin: float, wanted: int) -> np.ndarray:
    """Draw up to `wanted` centres, the more often the better the grid shows there."""
    grid, rng = locked.grid, np.random.default_rng(0)
    low, high = np.full(2, margin), np.array(sensor[::-1]) - 1 - margin
    if sensor[0] * sensor[1] < 2 * wanted * grid.pitch * grid.row_pitch:
        centres = grid.centres_within(low, high)
        return centres[rng.permutation(len(centres))[:wanted]]
    chances = np.minimum(locked.strengths, 0.1) + 1e-4
    spots = rng.choice(locked.places, wanted, p=chances / chances.sum())
    spread = np.sqrt(sensor[0] * sensor[1] / len(locked.places))
    spots += rng.uniform(-spread, spread, spots.shape)
    centres = grid.centres(*np.unique(np.rint(grid.places(spots)), axis=0).T)
    return centres[((centres >= low) & (centres <= high)).all(1)]


def _shifts(lenslets: _Lenslets, grid: Grid, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each lenslet's δ `[count, 2]`, and how much it can be trusted `[count]`."""
    pictures, slopes = lenslets.pictures(moves)
    half, light, steps = pictures.shape[1] // 2, lenslets.light, lenslets.steps
    mean = light @ pictures
    template = (mean + mean[::-1]) / 2 - mean.mean()
    # A dim lenslet stands less far above its gaps, and so does its odd part.
    depths = (pictures @ template / (template @ template + 1e-12)).clip(0.05)
    odd = (pictures[:, :half] - pictures[:, :half:-1]) / 2
    gradient = (slopes[:half] - slopes[:half:-1]) / 2
    varying = odd - depths[:, None] * (light @ odd) / (light @ depths)
    covariance = (varying.T * light) @ varying + _lighting(grid, steps, template)
    # Few lenslets give a poor covariance, which is then drawn towards white noise.
    scatter = float(light @ (varying**2).mean(1)) * half * float(light @ light)
    floor = np.interp(grid.pitch, *_FLOORS)
    inverse = np.linalg.inv(covariance + (floor**2 + 0.3 * scatter) * np.eye(half))
    normal = gradient.T @ inverse @ gradient + 1e-9 * np.eye(2)
    solver = -np.linalg.solve(normal, gradient.T @ inverse)
    shifts = odd @ solver.T / depths[:, None]
    residual = ((varying @ inverse.astype(np.float32)) * varying).sum(1).clip(0)
    return shifts, light * depths**2 / (residual + 0.3 * (light @ residual) + 1e-9) + 1e-30


def _lighting(grid: Grid, steps: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Return the covariance that smooth light gives the odd part: `[half, half]`."""
    half = len(template) // 2
    points = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 1, 2)[:half]
    offsets = points - (grid.centres(*np.mgrid[-1:2, -1:2]) - grid.centre).reshape(-1, 2)
    offsets /= grid.pitch
    radii = np.linalg.norm(offsets, axis=-1)
    shares = np.exp((radii.min(1, keepdims=True) - radii) / _OVERLAP)
    lit = 1 - np.exp(template.min() - template[:half])
    lit /= lit.max() + 1e-9
    shares *= (lit / shares.sum(1))[:, None]
    # Sines of these frequencies, with these amplitudes, add up to an odd and smooth random field.
    frequencies = np.mgrid[0:4, -3:4].reshape(2, -1)[:, 4:] * 0.8 / _LIGHTING_WIDTH
    amplitudes = np.exp(-((frequencies * _LIGHTING_WIDTH) ** 2).sum(0) / 4)
    modes = np.einsum("pn,pnm->pm", shares, np.sin(offsets @ frequencies)) * amplitudes
    smooth = _LIGHTING**2 / (amplitudes @ amplitudes) * modes @ modes.T
    return smooth + np.diag((_GHOSTS * lit**4) ** 2)


def _error(grid: Grid, measured: np.ndarray, robust: np.ndarray) -> float:
    """Return the rms distance from `measured` centres to the grid's, as means over tiles."""
    centres = grid.nearest(measured)
    errors, (columns, rows) = measured - centres, grid.places(centres).T + 0.25
    side = max(_TILE, np.sqrt(np.ptp(rows) * np.ptp(columns) / len(rows) * _TILE**2))
    side = max(min(side, np.ptp(rows) / 3, np.ptp(columns) / 3), 1)
    tile = np.unique(rows // side * 1e6 + columns // side, return_inverse=True)[1]
    x, y, weights = (np.bincount(tile, robust * values) for values in (*errors.T, 1))
    return float(np.sqrt(np.sum((x**2 + y**2) / weights) / weights.sum()))
