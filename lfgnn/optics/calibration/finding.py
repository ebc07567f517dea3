"""Finds a frame's lenslet grid: from a white image, the frame itself, or its metadata."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from lfgnn.errors import CalibrationError, InputError
from lfgnn.io.frame import Frame
from lfgnn.io.whites import check_white
from lfgnn.optics.calibration.catseye import correct_pitch
from lfgnn.optics.calibration.extrapolation import extrapolate
from lfgnn.optics.calibration.fourier import find_subimages
from lfgnn.optics.calibration.gridfit import Lock, lock
from lfgnn.optics.calibration.patches import Patches
from lfgnn.optics.calibration.rims import refine
from lfgnn.optics.calibration.spectrum import find_waves
from lfgnn.optics.calibration.waves import Waves, are_harmonics
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import check_grid
from lfgnn.optics.geometry.subimages import is_fourier

log = logging.getLogger(__name__)

NO_GRID = (
    "shows no lenslet grid; if it is a light field, give its white image as white= "
    "or its grid as grid="
)
_NEAR = 0.12
"""The rms distance, in pitches, within which a given grid is on the lenslets."""
_HOPELESS = 0.04
"""A fit's error, in pitches, at which there is no grid. One pixel is always allowed."""
_CLEAR = 4
"""The `Lock.clarity` from which on no other grid is looked for."""
_FAINT = 0.025
"""The `Lock.amplitude` below which the lenslets are mere ripples, with no rims to move onto."""
_SMALLEST_BINNED = 256


@dataclass(frozen=True)
class Calibration:
    """A grid, and how it was found."""

    grid: Grid
    error: float | None
    """The rms distance in pixels between the grid and the lenslets over the whole sensor.

    Where only a part is lit, it is extrapolated from there. A scene shifts each measurement a
    little, so this overstates the grid's own error. It is None where the image showed no rims.
    """
    origin: str
    """`white image`, `frame` or `metadata`."""


def calibrate(frame: Frame, white: Frame | None = None) -> Calibration:
    """The grid of `white` if there is one, else of `frame`. CalibrationError if neither has one."""
    stated = _stated_grid(frame)
    if white is not None:
        if found := grid_of_white(white, frame):
            return found
        log.warning("the white image shows no lenslet grid; looking for one in the frame")
    if fit := _measure(frame, stated):
        return Calibration(*fit, "frame")
    if stated and _is_valid(stated):
        log.warning("the frame shows no lenslets, so the metadata's grid is used unchecked")
        return Calibration(stated, None, "metadata")
    raise CalibrationError(NO_GRID)


def grid_of_white(white: Frame, frame: Frame) -> Calibration | None:
    """The grid of the white image of `frame`, whose own samples are not looked at."""
    check_white(white, frame)
    fit = _measure(white, _stated_grid(white) or _stated_grid(frame))
    return fit and Calibration(*fit, "white image")


def check_given(frame: Frame, grid: Grid) -> None:
    """Warn if `frame` shows a grid, and `grid` is not on its lenslets."""
    locked = lock(Patches(frame), Waves.of(grid))
    if locked and locked.clarity >= _CLEAR and distance(grid, locked.grid, frame.shape) < _NEAR:
        return
    shown, _ = _measure(frame, None) or (None, None)
    if (
        shown is None
        or max(distance(a, b, frame.shape) for a, b in permutations((grid, shown))) < _NEAR
    ):
        return
    in_radians = replace(grid, rotation=math.radians(grid.rotation), centre=shown.centre)
    is_degrees = distance(replace(grid, centre=shown.centre), shown, frame.shape) > _NEAR
    is_degrees &= distance(in_radians, shown, frame.shape) < _NEAR
    log.warning(
        "the grid that was given misses the lenslets, which lie on a %s grid of pitch %.2f and "
        "rotation %.4f with a centre at (%.1f, %.1f); %s",
        *(shown.tiling, shown.pitch, shown.rotation, *shown.centre),
        "its rotation seems to be in degrees, and must be in radians"
        if is_degrees
        else "leave grid= out to use that one",
    )


def distance(grid: Grid, other: Grid, shape: tuple[int, int]) -> float:
    """The rms distance from the centres of `other` to the nearest of `grid`, in pitches."""
    centres = other.scattered_centres(shape, 0, 500)
    misses = centres - grid.nearest(centres)
    return float(np.sqrt((misses**2).sum() / max(len(centres), 1)) / min(grid.pitch, other.pitch))


def _stated_grid(frame: Frame) -> Grid | None:
    if frame.camera.lenslets is None:
        return None
    pitch, row_pitch, rotation, x, y = frame.camera.lenslets
    return Grid("hex", pitch, row_pitch, rotation, (x, y))


def _measure(frame: Frame, stated: Grid | None) -> tuple[Grid, float | None] | None:
    """The grid that the image bears out best, and its error.

    The metadata only says which to try first. A clear grid ends the search.
    """
    patches, doubtful = Patches(frame), []
    for locked in filter(None, (lock(patches, waves) for waves in _candidates(patches, stated))):
        if locked.clarity < _CLEAR or is_fourier(locked.grid, frame.shape):
            doubtful.append(locked)
            continue
        finer = [other for other in doubtful if _samples(other, locked)]
        if fit := _fit(patches, [*finer, locked][0]):
            return fit
    if (found := find_subimages(patches)) and _is_valid(found[0]):
        return found
    doubtful.sort(key=lambda locked: -locked.clarity)
    fits = (_fit(patches, _coarsest(patches, locked)) for locked in doubtful)
    return next(filter(None, fits), None)


def _coarsest(patches: Patches, locked: Lock) -> Lock:
    """The grid of which `locked` is a harmonic, if the frame shows one, and else `locked`."""
    parents = (lock(patches, waves) for waves in Waves.of(locked.grid).parents())
    return next((p for p in parents if p and p.clarity > locked.clarity / 2), locked)


def _samples(fine: Lock, coarse: Lock) -> bool:
    """Whether `coarse` is a pattern in the scene that the lenslets of `fine` look at."""
    is_own = are_harmonics(*(Waves.of(each.grid).frequencies for each in (fine, coarse))).all()
    return fine.clarity > _CLEAR / 2 and 2 * fine.grid.pitch < coarse.grid.pitch and not is_own


def _fit(patches: Patches, locked: Lock) -> tuple[Grid, float] | None:
    fit = refine(patches, locked)
    if fit is None or not fit.error < max(_HOPELESS * fit.grid.pitch, 1):
        return None
    grid = locked.grid if locked.amplitude < _FAINT else correct_pitch(patches, fit.grid)
    grid, error = extrapolate(grid, fit.error, fit.centres, fit.weights, patches.sensor)
    return (grid, error) if _is_valid(grid) else None


def _is_valid(grid: Grid) -> bool:
    """Whether a grid file or a stream could hold `grid`. A fit can run off to one that none can."""
    try:
        check_grid(grid)
    except InputError:
        return False
    return True


def _candidates(patches: Patches, stated: Grid | None) -> Iterator[Waves]:
    """Fine grids first. Coarse and faint ones stand out better once the frame is binned."""
    fine = find_waves(patches)
    if stated:
        guess = Waves.of(stated)
        yield from [waves for waves in fine if waves.resembles(guess)][:1]
        yield guess
    yield from fine
    if min(patches.shape) >= _SMALLEST_BINNED:
        yield from find_waves(patches.halved.halved)[:2]
