"""Corrects a white image's pitch for the cat's eye.

Towards the sensor's corners the main lens cuts a sliver off one side of each lenslet's disc. The
middle between the rims then moves by half the sliver's width, and the grid seems to shrink or grow.
The lost area tells how wide the sliver is, and the disc's brightest point which side it was on.
"""

from dataclasses import replace

import numpy as np

from lfgnn.optics.calibration.patches import PHASES, Patches
from lfgnn.optics.geometry.grid import Grid

_SAMPLES, _MIN_LENSLETS, _GLANCE = 400_000, 100, 40
_INTERIOR = 0.27
"""The radius, in pitches, within which no rim reaches."""
_MAX_SCATTER, _MAX_SHIFT = 0.03, 0.03
"""In pitches. Brightest points that scatter more belong to a scene."""


def correct_pitch(patches: Patches, grid: Grid) -> Grid:
    """Scale `grid`, as fitted to the rims, about its centre. A picture's grid stays as it is."""
    half = int(grid.pitch / 2) + 1
    centres = grid.scattered_centres(patches.shape, half + 1, _SAMPLES // (2 * half + 1) ** 2)
    if len(centres) < _MIN_LENSLETS or half < 4:
        return grid
    for some in (centres[:: len(centres) // _GLANCE], centres):  # A glance rules most scenes out.
        peaks, areas = _discs(patches, some, half, grid.pitch)
        field = (some - grid.centre) / (np.hypot(*patches.shape) / 2)
        peaks -= np.median(peaks, 0)
        drift = np.sum(peaks * field) / np.sum(field**2)
        if not np.median(np.hypot(*(peaks - drift * field).T)) < _MAX_SCATTER * grid.pitch:
            return grid
    sliver = -np.polyfit(np.hypot(*field.T), areas, 1)[0] / (0.9 * grid.pitch)
    reach = np.clip(sliver / 2, 0, _MAX_SHIFT * grid.pitch)
    scale = float(1 + np.clip(drift, -reach, reach) / (np.hypot(*patches.shape) / 2))
    return replace(grid, pitch=grid.pitch * scale, row_pitch=grid.row_pitch * scale)


def _discs(
    patches: Patches, centres: np.ndarray, half: int, pitch: float
) -> tuple[np.ndarray, np.ndarray]:
    """Find each lenslet's brightest point, from its centre `[count, 2]`, and its lit area."""
    corners = (np.rint(centres).astype(int) - half) & ~1  # Even, to keep the Bayer phase.
    steps = np.arange(2 * half + 2)
    light = patches.cut(corners[:, ::-1], (len(steps),) * 2) + 1e-3
    for phase in PHASES:
        light[phase] /= light[phase].mean()
    left, top = (corners - centres).T[..., None, None]
    x, y = (
        z.reshape(len(light), -1) for z in np.broadcast_arrays(left + steps, top + steps[:, None])
    )
    light, squared = light.reshape(x.shape), x * x + y * y
    # The paraboloid level + slope·(x, y) + curvature·r², through the interior.
    inside = squared < (_INTERIOR * pitch) ** 2
    terms = np.stack([inside, x * inside, y * inside, squared * inside], 1)
    fitted = np.linalg.solve(terms @ terms.mT + 1e-6 * np.eye(4), terms @ light[..., None])[..., 0]
    level = fitted[:, :1].clip(1e-6)
    curvature = min(np.median(fitted[:, 3:] / level), -1e-9)
    peaks = (fitted[:, 1:3] / level / (-2 * curvature)).clip(-pitch / 4, pitch / 4)
    return peaks, (light / level * (squared < pitch**2 / 4)).clip(0, 2).sum(1)
