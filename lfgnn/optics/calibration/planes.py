"""Robust fits of planes to what is measured at places on the sensor."""

import numpy as np

from lfgnn.optics.calibration.waves import Waves
from lfgnn.optics.geometry.grid import Grid


def robust_planes(
    places: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Planes through `values` `[count, n]` at `places` `[count, 2]`, in spite of outliers.

    Gives their x slope, y slope and height `[3, n]`, and the weights that are left `[count]`.
    """
    design = np.column_stack([places, np.ones(len(places))])
    trust = weights
    for _ in range(6):
        weighted = design.T * (trust / trust.sum())
        planes = np.linalg.solve(weighted @ design + 1e-9 * np.eye(3), weighted @ values)
        misses = np.linalg.norm(values - design @ planes, axis=1)
        trust = weights / (1 + (misses / (1.5 * (misses @ trust) / trust.sum() + 1e-9)) ** 2)
    return planes, trust


def moved_by(grid: Grid, planes: np.ndarray) -> Grid:
    """`grid` with each centre moved by `planes` `[3, 2]` of its place from `grid.centre`."""
    stretched = Waves.of(grid).frequencies @ np.linalg.inv(np.eye(2) + planes[:2].T)
    return Waves(grid.tiling, stretched).grid(grid.centre + planes[2])
