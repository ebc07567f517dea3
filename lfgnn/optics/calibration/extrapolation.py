"""Carries a grid from the lenslets that were measured to the whole sensor.

A scene shifts neighbouring lenslets alike, so a fit to a lit patch is a little off there, however
many lenslets it holds, and more so further out. A grid whose pitches are in their tiling's ratio
has one parameter less to get wrong.
"""

import math
from dataclasses import replace

import numpy as np

from lfgnn.optics.geometry.grid import Grid

_ROW_PITCHES = {"hex": math.sqrt(3) / 2, "square": 1.0}
_HIDDEN = 0.005
"""In pitches: a smooth shift by the scene, which the fit absorbs, so that no residual shows it."""
_CLEARLY = 3
"""By how many such errors the lenslets must depart from that ratio, in a small patch, to count."""


def extrapolate(
    grid: Grid, error: float, centres: np.ndarray, weights: np.ndarray, sensor: tuple[int, int]
) -> tuple[Grid, float]:
    """Return the grid for the whole sensor, and its error there.

    `grid` misses the lenslets near `centres [count, 2]` by `error`, under `weights [count]`.
    """
    weights = weights / weights.sum()
    everywhere = np.mgrid[0.05:1:0.1, 0.05:1:0.1].reshape(2, -1).T * sensor[::-1]
    growth = _growth(grid, centres, weights, everywhere, is_regular=False)
    regular, departure = _nearest_regular(grid, centres, weights)
    hidden = _HIDDEN * grid.pitch
    if departure < _CLEARLY * math.hypot(error, hidden) * (1 - 1 / growth):
        grid, error = regular, math.hypot(error, departure)
        growth = _growth(grid, centres, weights, everywhere, is_regular=True)
    return grid, math.hypot(error * growth, hidden * math.sqrt(growth**2 - 1))


def _nearest_regular(grid: Grid, centres: np.ndarray, weights: np.ndarray) -> tuple[Grid, float]:
    """Return the least-squares grid with the tiling's own ratio, and its rms distance."""
    places = grid.places(centres)
    middle, ratio = weights @ places, _ROW_PITCHES[grid.tiling]
    spread = weights @ (places - middle) ** 2
    steps, shape = np.array([grid.pitch, grid.row_pitch]), np.array([1, ratio])
    pitch = float((spread * shape) @ steps / ((spread * shape) @ shape))
    change = steps - pitch * shape
    x, y = grid.centre + _axes(grid) @ (change * middle)
    regular = replace(grid, pitch=pitch, row_pitch=pitch * ratio, centre=(float(x), float(y)))
    return regular, math.sqrt(spread @ change**2)


def _growth(
    grid: Grid, centres: np.ndarray, weights: np.ndarray, everywhere: np.ndarray, is_regular: bool
) -> float:
    """Return how much more a wrong parameter moves the grid `everywhere` than at `centres`."""

    def moments(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        along, across = ((points - grid.centre) @ _axes(grid)).T
        zero, one = np.zeros(len(points)), np.ones(len(points))
        scalings = [(along, across)] if is_regular else [(along, zero), (zero, across)]
        jacobian = np.array([(one, zero), (zero, one), (-across, along), *scalings])
        return np.einsum("iap,jap,p->ij", jacobian, jacobian, shares)

    measured = moments(centres, weights)
    whole = moments(everywhere, np.full(len(everywhere), 1 / len(everywhere)))
    leverage = np.linalg.solve(measured + 1e-9 * np.eye(len(whole)), whole).diagonal().mean()
    return math.sqrt(max(leverage, 1))


def _axes(grid: Grid) -> np.ndarray:
    """Return the directions along and across the rows, as columns."""
    cos, sin = math.cos(grid.rotation), math.sin(grid.rotation)
    return np.array([[cos, -sin], [sin, cos]])
