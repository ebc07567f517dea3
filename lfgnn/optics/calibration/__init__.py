"""Finds the lenslet grid of a frame."""

from lfgnn.optics.calibration.finding import Calibration, calibrate

__all__ = ["Calibration", "calibrate"]
