"""What a camera file or a stream gives the renderer: a mosaic, its geometry and its shading."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lfgnn.codec.engine import ViewDecoder
from lfgnn.errors import CalibrationError, UsageError
from lfgnn.io.frame import Frame, Headerless
from lfgnn.io.labels import Labels
from lfgnn.nn.enhance.streams import Enhancement
from lfgnn.optics.calibration.choice import choose, choose_white
from lfgnn.optics.calibration.finding import NO_GRID, grid_of_white
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.raster import Raster
from lfgnn.optics.geometry.subimages import Subimages, is_fourier
from lfgnn.optics.rendering.shading import fit_shading
from lfgnn.optics.rendering.tone import Flat
from lfgnn.support.parallel import Progress
from lfgnn.viewer.brightness import SharedPeak, settled_camera, with_scale
from lfgnn.viewer.inputs import Input, open_input

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Subject:
    """One mosaic, ready to render."""

    frame: Frame
    raster: Raster
    flat: Flat
    subimages: Subimages | None = None
    """For a Fourier microscope: its views, in place of the raster's."""


Fetch = Callable[[np.ndarray], None]
"""Decodes the samples `y · width + x` into the subject's frame."""
Needs = Callable[[Subject, Fetch], None]
"""Fetches the samples that will be read, of a subject whose frame is still empty."""


@dataclass(frozen=True)
class Hints:
    """What the user tells about an input."""

    white: Path | None = None
    grid: Path | None = None
    bayer: str | None = None
    page: int = 0
    bits: int | None = None
    black: int | None = None
    dark: Path | None = None
    scale: int | None = None
    fourier: bool | None = None
    shared: SharedPeak | None = None
    headerless: Headerless | None = None
    enhancement: Enhancement | None = None

    def __post_init__(self) -> None:
        _ = self.labels  # It refuses wrong values before any file is read.
        if self.scale is not None and not 0 < self.scale <= 65535:
            raise UsageError(f"scale must be a level from 1 to 65535, not {self.scale}")

    @property
    def labels(self) -> Labels:
        """Return the keys that say how to read the mosaic."""
        return Labels(self.bayer, self.bits, self.black, self.dark, self.headerless)


def load_subject(
    path: Path | Frame,
    hints: Hints,
    needs: Needs | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    skims: bool = False,
) -> Subject:
    """Load a file's light field. Of a stream, only what `needs` fetches is sure to be decoded.

    `skims` is that of `open_input`. It suits pictures, which do not depend on a guessed depth.
    """
    with open_input(
        path, hints.labels, hints.page, threads, progress, skims, hints.enhancement
    ) as given:
        say_page(given)
        return subject_of(given, hints, needs, threads)


def subject_of(
    given: Input, hints: Hints, needs: Needs | None = None, threads: int | None = None
) -> Subject:
    """Calibrate an open input, and load its wanted page."""
    reader, blank = given.reader, given.blank
    enhanced = reader is not None and reader.enhanced
    stored = reader.shading() if reader else None
    keeps_header = stored is not None and not (hints.white or hints.dark)
    camera = settled_camera(given, keeps_header, hints.shared)
    # One view is not worth decoding an embedded white image, where the shading is stored.
    is_spared = hints.white or (needs and stored and not hints.grid)
    embedded = None if is_spared else given.embedded_white()
    white = choose_white(blank, hints.white, embedded)
    raster = Raster(grid := _grid(given, hints, white), blank.shape)
    subimages = None
    if is_fourier(grid, blank.shape) if hints.fourier is None else hints.fourier:
        _log.info("each lenslet is rendered as a view, as in a Fourier microscope")
        subimages = Subimages(grid, blank.shape)
    flat: Flat = white if blank.domain == "sensor" else None
    if flat is None and blank.domain == "sensor" and subimages is None:
        flat = _shading(given, grid, stored)
    if needs is None or reader is None or subimages or _is_decoded(given):
        frame = with_scale(
            replace(given.page, camera=camera, enhanced=enhanced), hints.scale, is_whole=True
        )
        return Subject(frame, raster, flat, subimages)
    samples = np.zeros(blank.shape, blank.samples.dtype)

    def fetch(index: np.ndarray) -> None:
        if len(index):
            samples.flat[index] = reader.samples_at(index, threads, page=hints.page).take(index)

    frame = with_scale(
        replace(blank, samples=samples, camera=camera, enhanced=enhanced), hints.scale, False
    )
    needs(subject := Subject(frame, raster, flat), fetch)
    return subject


def say_page(given: Input) -> None:
    """Say which page is used, where there are others."""
    if given.stack.pages > 1:
        last = given.stack.pages - 1
        _log.info("using page %d of 0 to %d; page= picks another", given.number, last)


def _is_decoded(given: Input) -> bool:
    """Return whether decoding only some samples would save nothing."""
    assert given.reader is not None
    track = given.reader.frame_track
    return given.is_read or not isinstance(track.decoder(given.number), ViewDecoder)


def _grid(given: Input, hints: Hints, white: Frame | None) -> Grid:
    """A stream's own grid gives way to `grid=` and to that of `white=`, as its source's would."""
    stored = given.reader.grid if given.reader else None
    if stored and not (hints.grid or hints.white):
        return stored
    if white and not hints.grid and (found := grid_of_white(white, given.blank)):
        return found.grid
    # A given grid is checked against the white image if there is one, and the frame is not read.
    frame = given.blank if white and hints.grid else given.reference
    grid = choose(frame, white, hints.grid).grid
    if grid is None:
        raise CalibrationError(NO_GRID)
    return grid


def _shading(given: Input, grid: Grid, stored: Flat) -> Flat:
    if stored is not None:
        _log.info("no white image, so the stream's own estimate of the shading is used")
        return stored
    _log.info("no white image, so the shading is estimated from the frame; white= gives one")
    return fit_shading(given.reference, grid)
