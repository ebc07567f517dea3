"""The one choice of white image and grid, for encoding, training and rendering alike."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lfgnn.errors import CalibrationError
from lfgnn.io.frame import Frame
from lfgnn.io.stack import Stack
from lfgnn.io.unlabelled import with_black
from lfgnn.io.whites import check_white, find_white
from lfgnn.optics.calibration.finding import calibrate, check_given
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import check_grid, read_grid

_ALL_PAGES, _FIRST_PAGES, _GROUP = 8, 4, 64


class Choice(NamedTuple):
    """What a frame is calibrated with."""

    white: Frame | None
    grid: Grid | None
    """None if nobody gave one and the frame shows no lenslets."""


def choose(
    frame: Frame,
    white: str | os.PathLike[str] | Frame | None = None,
    grid: str | os.PathLike[str] | Grid | None = None,
    embedded: Frame | None = None,
) -> Choice:
    """Return the white image and grid of `frame`, given the keys `white=` and `grid=`.

    `embedded` is the white image that the frame's file holds. A grid that is given is used, with
    a warning if it misses the lenslets. CalibrationError is raised only if `white=` was given.
    """
    chosen = choose_white(frame, white, embedded)
    if grid is not None:
        grid = grid if isinstance(grid, Grid) else read_grid(grid)
        check_grid(grid)
        check_given(chosen or frame, grid)
        return Choice(chosen, grid)
    try:
        return Choice(chosen, calibrate(frame, chosen).grid)
    except CalibrationError:
        if white is not None:
            raise
    return Choice(chosen, None)


def choose_white(
    frame: Frame, white: str | os.PathLike[str] | Frame | None, embedded: Frame | None = None
) -> Frame | None:
    """Return the white image that `white=` names, or else the embedded one."""
    if isinstance(white, Frame):
        check_white(white, frame)
        return white
    if white is None:
        return embedded
    found = find_white(white, frame)
    is_plain = found.camera.saturation is None and frame.camera.colour_matrix is None
    if not is_plain or found.samples.dtype != frame.samples.dtype:
        return found
    # Two plain mosaics of one camera have one offset, whatever depths their samples suggest.
    unlevelled = replace(found, camera=replace(found.camera, black=0))
    return with_black(unlevelled, frame.camera.black / (1 << found.bits))


def reference_pages(pages: int) -> list[int]:
    """Return the pages that stand for a whole recording, so that all its pages are treated alike.

    They are those that a stream decodes soonest: its first, and the starts of later groups.
    """
    if pages <= _ALL_PAGES:
        return list(range(pages))
    later = {page // _GROUP * _GROUP for page in (pages // 2, pages - 1)}
    return sorted({*range(_FIRST_PAGES), *later})


def reference_frame(stack: Stack) -> Frame:
    """Read the `reference_pages`, from which a stack's grid, shading and scale are measured."""
    if len(stack.shape) == 2:
        return stack.frame()
    numbers = reference_pages(stack.pages)
    first = sum(number == at for at, number in enumerate(numbers))
    later = [stack.read(number, number + 1) for number in numbers[first:]]
    return stack.like(np.concatenate([stack.read(0, first), *later]))
