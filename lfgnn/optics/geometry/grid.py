"""Where the lenslets lie on the sensor."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Grid:
    """Lenslet (i, j) lies at `centre + R(rotation)·((i + shift)·pitch, j·row_pitch)`.

    Points are (x right, y down) in sensor pixels, with pixel centres at integers.
    R = [[cos, −sin], [sin, cos]]. The shift is ½ on the odd rows of a `hex` tiling, and 0 on a
    `square` one. Hex rows that stand upright have a rotation near π/2.
    """

    tiling: str
    pitch: float
    row_pitch: float
    rotation: float
    centre: tuple[float, float]

    def centres(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the (x, y) of lenslets (i, j) = (columns, rows): `[..., 2]`."""
        shift = (rows % 2) / 2 if self.tiling == "hex" else 0 * rows
        along, across = (columns + shift) * self.pitch, rows * self.row_pitch
        cos, sin = np.cos(self.rotation), np.sin(self.rotation)
        return np.stack([cos * along - sin * across, sin * along + cos * across], -1) + self.centre

    def places(self, points: np.ndarray) -> np.ndarray:
        """Convert (x, y) to pitches along the rows and row pitches across: `[..., 2]`."""
        cos, sin = np.cos(self.rotation), np.sin(self.rotation)
        return (points - self.centre) @ [[cos, -sin], [sin, cos]] / (self.pitch, self.row_pitch)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the centre nearest to each of `points` `[count, 2]`."""
        along, across = self.places(points).T
        rows = np.floor(across) + np.array([[0], [1]])
        both = self.centres(np.rint(along - (rows % 2) / 2 * (self.tiling == "hex")), rows)
        return both[((both - points) ** 2).sum(-1).argmin(0), np.arange(len(points))]

    def centres_within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return every centre in the box from (x, y) = `low` to `high`: `[count, 2]`."""
        corners = self.places(np.array([low, high, (low[0], high[1]), (high[0], low[1])]))
        spans = map(np.arange, np.floor(corners.min(0)) - 1, np.ceil(corners.max(0)) + 1)
        centres = self.centres(*np.meshgrid(*spans)).reshape(-1, 2)
        return centres[((centres >= low) & (centres <= high)).all(1)]

    def scattered_centres(self, shape: tuple[int, int], margin: float, count: int) -> np.ndarray:
        """Pick up to `count` centres all over a sensor, `margin` from its edges: `[n, 2]`."""
        size = np.array(shape[::-1])
        spots = np.random.default_rng(0).random((count, 2)) * size
        centres = self.centres(*np.unique(np.rint(self.places(spots)), axis=0).T)
        return centres[((centres >= margin) & (centres < size - 1 - margin)).all(1)]
