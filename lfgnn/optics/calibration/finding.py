"""Finds a frame's lenslet grid: from a white image, the frame itself, or its metadata."""

import logging
from dataclasses import dataclass

from lfgnn.errors import CalibrationError
from lfgnn.io.frame import Frame
from lfgnn.io.whites import check_white
from lfgnn.optics.calibration.catseye import correct_pitch
from lfgnn.optics.calibration.gridfit import Fit, lock, refine
from lfgnn.optics.calibration.patches import Patches
from lfgnn.optics.calibration.spectrum import find_waves
from lfgnn.optics.calibration.waves import Waves
from lfgnn.optics.geometry.grid import Grid

log = logging.getLogger(__name__)

_TRIES = 5
_ROUGH, _HOPELESS = 0.01, 0.08
"""A fit's error, in pitches, at which a second round pays, and at which there is no grid."""


@dataclass(frozen=True)
class Calibration:
    """A grid, and how it was found."""

    grid: Grid
    error: float | None
    """The rms distance in pixels between the grid and the lenslets as measured over the sensor.

    A scene shifts each measurement a little, so this overstates the grid's own error. It is None
    where the image showed no lenslets to check the metadata against.
    """
    origin: str
    """`white image`, `frame` or `metadata`."""


def calibrate(frame: Frame, white: Frame | None = None) -> Calibration:
    """The grid of `white` if there is one, else of `frame`. CalibrationError if neither has one."""
    stated = _stated_grid(frame)
    if white is not None:
        check_white(white, frame)
        if fit := _measure(white, _stated_grid(white) or stated):
            return Calibration(fit.grid, fit.error, "white image")
        log.warning("the white image shows no lenslet grid; looking for one in the frame")
    if fit := _measure(frame, stated):
        return Calibration(fit.grid, fit.error, "frame")
    if stated:
        log.warning("the frame shows no lenslets, so the metadata's grid is used unchecked")
        return Calibration(stated, None, "metadata")
    raise CalibrationError(
        "shows no lenslet grid; if it is a light field, give its white image as white= "
        "or its grid as grid="
    )


def _stated_grid(frame: Frame) -> Grid | None:
    if frame.camera.lenslets is None:
        return None
    pitch, row_pitch, rotation, x, y = frame.camera.lenslets
    return Grid("hex", pitch, row_pitch, rotation, (x, y))


def _measure(frame: Frame, stated: Grid | None) -> Fit | None:
    """The first grid that the image bears out. The metadata only says which to try first."""
    patches = Patches(frame)
    candidates = find_waves(patches)
    if stated:
        guess = Waves.of(stated)
        alike = [waves for waves in candidates if waves.resembles(guess)]
        candidates = [*alike[:1], guess, *candidates]
    for grid in filter(None, (lock(patches, waves) for waves in candidates[:_TRIES])):
        fit = refine(patches, grid)
        if fit.error > _ROUGH * grid.pitch:
            fit = refine(patches, fit.grid)
        if fit.error < _HOPELESS * grid.pitch:
            return Fit(correct_pitch(patches, fit.grid), fit.error)
    return None
