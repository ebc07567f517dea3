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
        """The (x, y) of lenslets (i, j) = (columns, rows): `[..., 2]`."""
        shift = (rows % 2) / 2 if self.tiling == "hex" else 0 * rows
        along, across = (columns + shift) * self.pitch, rows * self.row_pitch
        cos, sin = np.cos(self.rotation), np.sin(self.rotation)
        return np.stack([cos * along - sin * across, sin * along + cos * across], -1) + self.centre
