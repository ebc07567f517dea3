"""All that an encoder settles before it codes a sample: the grid, the domain and the shading."""

import dataclasses
import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfgnn.codec.pipeline.provenance import bare_source, source_of
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.registry import DEFAULT_CODEC, engine_of
from lfgnn.errors import CalibrationError, InputError
from lfgnn.io.frame import Frame, check_frame
from lfgnn.io.source import Source
from lfgnn.io.whites import check_white, find_white
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import check_grid, read_grid
from lfgnn.optics.geometry.lattice import Lattice

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Prepared:
    """A source as it will be coded."""

    source: Source
    codec: str
    grid: Grid | None
    shading: np.ndarray | None


def prepare(frame: Frame, settings: Settings) -> Prepared:
    """Calibrate `frame` and take it to the domain that `settings` ask for."""
    check_frame(frame)
    source = source_of(frame)
    white = _white(source, settings)
    grid, codec, shading = _grid(frame, white, settings), settings.codec_name, None
    if grid is None and codec != DEFAULT_CODEC:
        _log.warning("codec=%s needs a lenslet grid, so codec=%s is used", codec, DEFAULT_CODEC)
        codec = DEFAULT_CODEC
    if settings.domain == "display" and frame.domain != "display":
        from lfgnn.optics.rendering.tone import to_display

        _log.warning("domain=display loses information: the source cannot be restored from it")
        source = bare_source(to_display(frame, grid, white))
    elif grid and frame.domain == "sensor" and (white or engine_of(codec).by_views):
        # A renderer that has neither the white image nor the other views needs these.
        source, shading = _with_tone(source, grid, white)
    return Prepared(source, codec, grid, shading)


def lattice_for(grid: Grid | None, shape: tuple[int, int]) -> Lattice | None:
    """The lattice of `grid`, if a decoder would accept it."""
    lattice = Lattice.from_grid(grid, shape) if grid else None
    return lattice if lattice and lattice.is_sound(shape) else None


def _white(source: Source, settings: Settings) -> Frame | None:
    if settings.white is None:
        return source.white
    if isinstance(settings.white, Frame):
        check_white(settings.white, source.frame)
        return settings.white
    return find_white(Path(settings.white), source.frame)


def _grid(frame: Frame, white: Frame | None, settings: Settings) -> Grid | None:
    if settings.grid is None:
        found = _calibrated(frame, white, required=settings.white is not None)
        return found if lattice_for(found, frame.shape) else None
    grid = settings.grid if isinstance(settings.grid, Grid) else read_grid(Path(settings.grid))
    check_grid(grid)
    if lattice_for(grid, frame.shape) is None:
        raise InputError(
            f"a grid of pitch {grid.pitch:g} and row pitch {grid.row_pitch:g} does not fit a "
            f"frame of {frame.shape[1]}×{frame.shape[0]}; give its pitches and centre in pixels"
        )
    return grid


def _calibrated(frame: Frame, white: Frame | None, required: bool) -> Grid | None:
    from lfgnn.optics.calibration.finding import calibrate

    try:
        return calibrate(frame, white).grid
    except CalibrationError:
        if required:
            raise
    _log.warning(
        "no lenslet grid was found, so samples are coded from their near neighbours alone; "
        "if the frame has lenslets, give white= or grid="
    )
    return None


def _with_tone(source: Source, grid: Grid, white: Frame | None) -> tuple[Source, np.ndarray]:
    """The source with its white balance stated, and the table of its shading."""
    from lfgnn.optics.rendering.shading import fit_shading
    from lfgnn.optics.rendering.tone import balance

    frame = source.frame
    if frame.camera.gains is None and frame.bayer != "none":
        camera = dataclasses.replace(frame.camera, gains=balance(frame))
        source = dataclasses.replace(source, frame=dataclasses.replace(frame, camera=camera))
    return source, fit_shading(frame, grid, white).table
