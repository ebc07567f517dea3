"""What a camera file or a stream gives the renderer: a mosaic, its geometry and its shading."""

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import InputError
from lfgnn.io.frame import Frame
from lfgnn.io.source import read_source
from lfgnn.io.whites import find_white
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import read_grid
from lfgnn.optics.geometry.raster import Raster
from lfgnn.optics.rendering.shading import fit_shading
from lfgnn.optics.rendering.tone import Flat
from lfgnn.support.parallel import Progress

_log = logging.getLogger(__name__)

Needs = Callable[[Raster, str], np.ndarray]
"""Gives the samples that will be read, as `y · width + x`, for a raster and a Bayer phase."""


@dataclass(frozen=True, eq=False)
class Subject:
    """One mosaic, ready to render."""

    frame: Frame
    raster: Raster
    flat: Flat


@dataclass(frozen=True)
class Hints:
    """What the user tells about an input."""

    white: Path | None = None
    grid: Path | None = None
    bayer: str | None = None
    page: int = 0


def load_subject(
    path: Path,
    hints: Hints,
    needs: Needs | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Subject:
    """The light field in a file. Of a stream, only what `needs` names is sure to be decoded."""
    if not is_stream(path):
        source = read_source(path, hints.bayer)
        return _complete(_page(source.frame, hints.page), hints, source.white, None)
    with Reader(path) as reader:
        check_page(hints.page, reader.pages)
        if needs and reader.grid and _renders_in_part(reader, hints):
            index = needs(Raster(reader.grid, reader.shape), reader.bayer)
            samples, white = reader.samples_at(index, threads, page=hints.page), None
            frame = stream_frame(reader, samples)
        else:
            frame = _page(reader.frame(threads, progress), hints.page)
            white = None if hints.white else reader.white(threads)
        frame = dataclasses.replace(frame, bayer=hints.bayer or frame.bayer)
        return _complete(frame, hints, white or reader.shading(), reader.grid)


def stream_frame(reader: Reader, samples: np.ndarray) -> Frame:
    """`samples`, with all that the stream says about them."""
    return Frame(samples, reader.bits, reader.bayer, reader.camera, reader.domain)


def check_page(page: int, pages: int) -> None:
    """Refuse a page that a stack lacks, and say so where there are others."""
    if not 0 <= page < pages:
        raise InputError(f"page={page} is outside the file, whose pages run from 0 to {pages - 1}")
    if pages > 1:
        _log.info("using page %d of 0 to %d; page= picks another", page, pages - 1)


def _renders_in_part(reader: Reader, hints: Hints) -> bool:
    """Whether the header holds what would otherwise be estimated from all the samples."""
    if hints.grid or hints.bayer not in (None, reader.bayer):
        return False
    return reader.domain == "display" or reader.header.shading is not None


def _page(frame: Frame, page: int) -> Frame:
    if frame.samples.ndim == 2 and page == 0:
        return frame
    check_page(page, len(frame.pages))
    return dataclasses.replace(frame, samples=frame.pages[page])


def _complete(frame: Frame, hints: Hints, flat: Flat, grid: Grid | None) -> Subject:
    """Follow the hints, and estimate whatever is still unknown."""
    flat = find_white(hints.white, frame) if hints.white else flat
    grid = read_grid(hints.grid) if hints.grid else grid
    if grid is None:
        from lfgnn.optics.calibration.finding import calibrate

        grid = calibrate(frame, flat if isinstance(flat, Frame) else None).grid
    raster = Raster(grid, frame.shape)
    if frame.domain == "display":
        return Subject(frame, raster, None)
    if flat is None:
        _log.info("no white image, so the shading is estimated from the frame; white= gives one")
        flat = fit_shading(frame, grid)
    elif not isinstance(flat, Frame):
        _log.info("no white image, so the stream's own estimate of the shading is used")
    return Subject(frame, raster, flat)
