"""A grid as the waves that make up its pattern, cos 2πk·(p − c), which all crest at each centre."""

from typing import NamedTuple

import numpy as np

from lfgnn.optics.geometry.grid import Grid

HIGHEST_FREQUENCY = 0.42
"""In cycles a pixel. Above it lie the colours of a Bayer mosaic."""

_ORDERS = np.array([(1, 0), (0, 1), (-1, -1)])


def are_harmonics(frequencies: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Mark the `frequencies [n, 2]` that are low harmonics of each pair `[..., 2, 2]`."""
    orders = frequencies @ np.linalg.inv(pairs)
    nearest = np.abs(orders.round()).max(-1)
    return (np.abs(orders - orders.round()).max(-1) < 0.12) & (nearest > 0) & (nearest < 7)


def spanning_pairs(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of `vectors` `[n, 2]` that are about equally long and span a lattice.

    Gives whether each is hex `[pairs]`, and the pairs `[pairs, 2, 2]`, 120° or 90° apart.
    """
    lengths = np.hypot(*vectors.T)
    cosines = vectors @ vectors.T / np.outer(lengths, lengths)
    alike = np.triu(np.abs(np.log(lengths[:, None] / lengths)) < 0.18, 1)
    is_hex = np.abs(np.abs(cosines) - 0.5) < 0.12
    first, second = np.nonzero(alike & (is_hex | (np.abs(cosines) < 0.08)))
    signs = np.where(cosines[first, second] < 0, 1, -1)[:, None]
    return is_hex[first, second], np.stack([vectors[first], signs * vectors[second]], 1)


class Waves(NamedTuple):
    """The two waves that generate all the others."""

    tiling: str
    frequencies: np.ndarray
    """`[2, 2]`: two waves, 120° (hex) or 90° apart, as (x, y) in cycles a pixel."""

    @classmethod
    def of(cls, grid: Grid) -> "Waves":
        """Return the waves of `grid`."""
        basis = grid.centres(np.array([1, 0]), np.array([0, 1])) - grid.centre
        return cls(grid.tiling, np.linalg.inv(basis).T)

    @property
    def fineness(self) -> float:
        """Return the mean frequency."""
        return float(np.hypot(*self.frequencies.T).mean())

    @property
    def orders(self) -> np.ndarray:
        """Return the fundamentals, three or two, as multiples of the two waves: `[n, 2]`."""
        return _ORDERS[: 3 if self.tiling == "hex" else 2]

    def parents(self) -> list["Waves"]:
        """Return the two coarser grids that have these waves as their first or second harmonics."""
        a, b = self.frequencies
        if self.tiling == "hex":
            turned = np.array([2 * a + b, b - a]) / 3
        else:
            turned = np.array([a + b, b - a]) / 2
        return [Waves(self.tiling, pair) for pair in (turned, self.frequencies / 2)]

    def resembles(self, other: "Waves") -> bool:
        """Return whether both generate about the same waves."""
        ours, theirs = self.frequencies, other.frequencies
        return bool((are_harmonics(ours, theirs) & are_harmonics(theirs, ours)).all())

    def grid(self, centre: np.ndarray) -> Grid:
        """Return the nearest `Grid`, which has no shear, with a lenslet at `centre`."""
        a, b = np.linalg.inv(self.frequencies).T
        if self.tiling == "hex":  # a and b span 60°: each side of their triangle may be a row.
            choices = [(a, b - a / 2), (b, a - b / 2), (b - a, (a + b) / 2)]
        else:
            choices = [(a, b), (b, a)]
        row, rise = min(choices, key=lambda choice: self._shear_cost(*choice))
        row = row if row[0] + row[1] > 0 else -row
        rise = rise if row[0] * rise[1] > row[1] * rise[0] else -rise
        pitch, row_pitch = float(np.hypot(*row)), float(np.hypot(*rise))
        along = row / pitch + np.array([rise[1], -rise[0]]) / row_pitch
        rotation = float(np.arctan2(along[1], along[0]))
        return Grid(self.tiling, pitch, row_pitch, rotation, (float(centre[0]), float(centre[1])))

    def _shear_cost(self, row: np.ndarray, rise: np.ndarray) -> float:
        """Rows run along a sensor axis, unless another direction leaves clearly less shear."""
        row, rise = row / np.hypot(*row), rise / np.hypot(*rise)
        slant = np.abs(row).min() if self.tiling == "hex" else abs(row[1])
        return float(abs(row @ rise) + 0.1 * slant)
