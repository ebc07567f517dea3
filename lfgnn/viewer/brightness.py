"""The levels that a picture is rendered between, which stay the same through a recording."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.frame import Camera, Frame
from lfgnn.io.labels import Labels
from lfgnn.optics.rendering.scale import highlights, is_guessed, white_level
from lfgnn.optics.rendering.tone import balance
from lfgnn.optics.statistics import sampled_rows
from lfgnn.viewer.inputs import Input, open_input

_log = logging.getLogger(__name__)

CLIPPED = "brighter than that scale and is clipped; give bits= or scale="
_FILES = 5
_OFFSET = 0.02
"""The share of the scale from which on an offset that nobody stated is pointed out."""


class SharedPeak(NamedTuple):
    """The highlights of several files of one size, which may be the frames of one recording."""

    shape: tuple[int, int]
    level: int


def shared_peak(paths: Sequence[Path], labels: Labels) -> SharedPeak | None:
    """Find the brightest of a few files that state no depth and have the first one's size."""
    found: SharedPeak | None = None
    for at in np.unique(np.linspace(0, len(paths) - 1, min(len(paths), _FILES)).astype(int)):
        try:
            with open_input(paths[at], labels) as given:
                shape = given.stack.page_shape
                if is_guessed(given.blank) and (found is None or found.shape == shape):
                    level = given.stack.camera.peak or highlights(given.reference)
                    found = SharedPeak(shape, max(level, found.level if found else 0))
        except (InputError, OSError):  # It is reported when the file's own turn comes.
            continue
    return found


def settled_camera(given: Input, keeps_header: bool, shared: SharedPeak | None) -> Camera:
    """Return the input's camera, with white balance and highlights measured where unknown.

    `keeps_header` says that a stream is rendered by what its encoder stored, without measuring.
    """
    blank, camera = given.blank, given.stack.camera
    if camera.gains is None and blank.bayer != "none" and blank.domain == "sensor":
        camera = replace(camera, gains=balance(given.reference))
    if not is_guessed(blank):
        return camera
    if shared and shared.shape == blank.shape:
        return replace(camera, peak=shared.level)
    if keeps_header or (camera.peak is not None and camera.dark is None):
        return camera
    return replace(camera, peak=highlights(given.reference))


def with_scale(frame: Frame, scale: int | None, is_whole: bool) -> Frame:
    """Return the frame with the key `scale=` applied. It says which levels become black and white.

    `is_whole` tells that all its samples are there to be looked at.
    """
    if frame.domain == "display":
        if scale is not None:
            _log.warning("the stream is in the display domain, so scale= is ignored")
        return frame
    black, top = black_and_white(frame)
    if scale is not None:
        if scale <= black:
            raise InputError(f"scale={scale} must lie above the black level of {black}")
        frame = replace(frame, camera=replace(frame.camera, saturation=scale - frame.offset))
        top, why = scale, "as scale= says"
    elif is_guessed(frame) and frame.camera.peak is not None:
        why = "a little above the highlights; bits= or scale= sets it"
    else:
        why = "the sensor's full range"
    _log.info("levels %d to %d become black to white, %s", black, top, why)
    if is_whole and is_clipped(frame):
        _log.warning("this page is %s", CLIPPED)
    if is_whole and not frame.camera.black and frame.camera.dark is None:
        darkest = np.quantile(sampled_rows(frame), 0.01)
        if darkest > _OFFSET * (top - black):
            _log.info(
                "few samples are below %d; black= or dark= removes a camera's offset", darkest
            )
    return frame


def is_clipped(frame: Frame) -> bool:
    """Return whether the frame's highlights exceed a scale that was measured on other pages."""
    return is_guessed(frame) and highlights(frame) > white_level(frame)


def black_and_white(frame: Frame) -> tuple[int, int]:
    """Return the levels that become black and white, in the numbers of the frame's file."""
    return frame.camera.black + frame.offset, white_level(frame) + frame.offset
