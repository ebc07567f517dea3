"""The geometry of a Fourier light field microscope, in which each lenslet's picture is a view."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfgnn.errors import InputError
from lfgnn.optics.geometry.grid import Grid

MIN_PITCH = 64
_SURE_PITCH, _FEW = 128, 12


def is_fourier(grid: Grid, shape: tuple[int, int]) -> bool:
    """Tell whether the lenslets are so large and few that each is a view of its own."""
    is_few = max(shape) <= _FEW * grid.pitch
    return grid.pitch > _SURE_PITCH or (grid.pitch >= MIN_PITCH and is_few)


@dataclass(frozen=True)
class Subimages:
    """The lenslets whose centres lie on a sensor of `shape`, as a square of views.

    View (0, 0) is the lenslet nearest to the sensor's middle. View (down, right) lies that many
    rows below it and lenslets to its right. The odd rows of a hex grid lie half a lenslet further
    right; where its rows stand upright, the odd columns lie half a lenslet further down.
    """

    grid: Grid
    shape: tuple[int, int]

    @cached_property
    def centres(self) -> dict[tuple[int, int], np.ndarray]:
        """Return the sensor (x, y) of each view that there is."""
        size = np.flip(self.shape)
        points = self.grid.centres_within(np.zeros(2), size - 1)
        if not len(points):
            raise InputError("no lenslet's centre lies on this frame, so it has no views")
        central = points[np.linalg.norm(points - (size - 1) / 2, axis=1).argmin()]
        places = self.grid.places(points) - self.grid.places(central)
        for _ in range(round(self.grid.rotation / (np.pi / 2)) % 4):
            places = places[:, ::-1] * [-1, 1]
        views = np.floor(places[:, ::-1] + 0.25).astype(int).tolist()
        return {(down, right): point for (down, right), point in zip(views, points, strict=True)}

    @property
    def reach(self) -> int:
        """Views run from −reach to reach, both ways."""
        return int(np.abs(list(self.centres)).max())

    @property
    def side(self) -> int:
        """Return a view's height and width, in samples."""
        return max(int(self.grid.pitch), 1)

    def directions(self, reach: int | None = None) -> list[list[tuple[int, int]]]:
        """Return the square of views around the central one, row by row."""
        reach = self.reach if reach is None else reach
        steps = range(-reach, reach + 1)
        return [[(down, right) for right in steps] for down in steps]

    def is_lit(self, view: tuple[int, int]) -> bool:
        """Return whether the sensor holds `view`."""
        return view in self.centres

    def baseline(self, view: tuple[int, int]) -> np.ndarray:
        """Return how far (down, right) of the central view `view` lies, in pitches."""
        return (
            np.flip(self.centres.get(view, self.centres[0, 0]) - self.centres[0, 0])
            / self.grid.pitch
        )

    @cached_property
    def inside(self) -> np.ndarray:
        """Mark the pixels of a view that are nearest to its own centre: `[side, side]`."""
        steps = np.arange(self.side) - (self.side - 1) / 2
        inside = np.ones((self.side, self.side), bool)
        for x, y in (self.grid.centres(*np.mgrid[-1:2, -1:2]) - self.grid.centre).reshape(-1, 2):
            inside &= x * steps + y * steps[:, None] <= (x * x + y * y) / 2
        return inside
