"""`lfgnn.render`: pictures from a camera file or a stream."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfgnn.codec.pipeline.settings import PathLike
from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import BAYER_PHASES
from lfgnn.io.view_layouts import Layout, Views
from lfgnn.optics.geometry.raster import Direction, Raster
from lfgnn.optics.rendering import render as optics
from lfgnn.support.parallel import Progress
from lfgnn.support.spelling import check_choice
from lfgnn.viewer.subject import Hints, Subject, check_page, load_subject, stream_frame

DEMOSAICS = ("malvar", "view")


@dataclass(frozen=True, kw_only=True)
class Request:
    """Which pictures to make, and how. Conflicts are refused before any file is read."""

    view: Direction | None = None
    focus: float | None = None
    preview: bool = False
    demosaic: str = "malvar"
    depth: int | None = None
    gamma: bool = True
    exposure: float = 0.0

    def __post_init__(self) -> None:
        check_choice("demosaic", self.demosaic, DEMOSAICS)
        if self.depth not in (None, 8, 16):
            raise UsageError(f"depth must be 8 or 16, not {self.depth}")
        for key, value, most in (("exposure", self.exposure, 16), ("focus", self.focus or 0, 100)):
            if not abs(value) <= most:
                raise UsageError(f"{key} must be from -{most} to {most}, not {value}")
        if len(self.single) > 1:
            raise UsageError(f"{'= and '.join(self.single)}= conflict; each makes one picture")

    @property
    def single(self) -> list[str]:
        """The keys given that ask for one picture, and not for all views."""
        given = {"view": self.view, "focus": self.focus, "preview": self.preview or None}
        return [key for key, value in given.items() if value is not None]

    def look(self, bits: int, bayer: str, layout: Layout | None) -> optics.Look:
        """Mono frames keep their depth; colour gets the layout's, or 8 bits."""
        own = 16 if bayer == "none" and bits > 8 else None
        fixed = layout.depth if layout else None
        return optics.Look(self.depth or own or fixed or 8, self.gamma, self.exposure)


def render(
    path: PathLike,
    view: Direction | None = None,
    *,
    focus: float | None = None,
    preview: bool = False,
    demosaic: str = "malvar",
    depth: int | None = None,
    gamma: bool = True,
    exposure: float = 0.0,
    white: PathLike | None = None,
    grid: PathLike | None = None,
    bayer: str | None = None,
    page: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """All views of a camera file or a stream: `[view row, view column, y, x, colour]`.

    With `view`, `focus` or `preview` it is one picture, `[y, x, colour]`. The keys are those of
    the command `lfgnn render`.
    """
    if bayer is not None:
        check_choice("bayer", bayer, BAYER_PHASES)
    request = Request(
        view=view,
        focus=focus,
        preview=preview,
        demosaic=demosaic,
        depth=depth,
        gamma=gamma,
        exposure=exposure,
    )
    hints = Hints(Path(white) if white else None, Path(grid) if grid else None, bayer, page)
    pixels = render_views(Path(path), request, hints, None, threads, progress).pixels
    return pixels[0, 0] if request.single else pixels


def render_views(
    path: Path,
    request: Request,
    hints: Hints,
    layout: Layout | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Views:
    """The pictures that `request` asks for, as far out and as deep as `layout` wants them."""
    if request.preview:
        return _preview(path, request, hints, layout)
    view = request.view

    def needs(raster: Raster, bayer: str) -> np.ndarray:
        assert view is not None
        _check_view(raster, view)
        return optics.needed_samples(raster, bayer, view, request.demosaic)

    subject = load_subject(path, hints, None if view is None else needs, threads, progress)
    return _pictures(subject, request, layout, threads, progress)


def _pictures(
    subject: Subject,
    request: Request,
    layout: Layout | None,
    threads: int | None,
    progress: Progress | None,
) -> Views:
    frame, raster = subject.frame, subject.raster
    look = request.look(frame.bits, frame.bayer, layout)
    if request.view is not None:
        _check_view(raster, request.view)
        if not raster.is_lit(request.view):
            logging.getLogger(__name__).warning("this view is outside the lenslet, so it is black")
    light = optics.light_of(frame, raster, subject.flat, request.demosaic, request.view, threads)
    if request.view is not None:
        first = (request.view[0] + raster.reach, request.view[1] + raster.reach)
        return Views(look(light([request.view]), frame.camera)[None], look.depth, first)
    weights = optics.illumination(frame, raster)
    if request.focus is not None:
        picture = optics.refocus(light, raster, weights, request.focus, threads, progress)
        return Views(look(picture, frame.camera)[None, None], look.depth)
    reach = min(raster.reach, layout.reach) if layout and layout.reach else raster.reach
    pixels = optics.fill_views(
        lambda views: look(light(views), frame.camera), raster.directions(reach), threads, progress
    )
    first = (raster.reach - reach,) * 2
    return Views(pixels, look.depth, first, weights if reach == raster.reach else None)


def _check_view(raster: Raster, view: Direction) -> None:
    if max(map(abs, view)) > raster.reach:
        raise UsageError(
            f"view [{view[0]},{view[1]}] is outside the lenslet; "
            f"down and right run from -{raster.reach} to {raster.reach}"
        )


def _preview(path: Path, request: Request, hints: Hints, layout: Layout | None) -> Views:
    if not is_stream(path):
        raise InputError("preview=true needs a stream with codec=layered; here use view=[0,0]")
    with Reader(path) as reader:
        check_page(hints.page, reader.pages)
        try:
            levels = reader.preview(page=hints.page)
        except UsageError as error:  # It is this file that lacks a base layer, and others may not.
            raise InputError(str(error)) from error
        if reader.grid is None:
            raise InputError("the stream holds no grid; render it with view=[0,0]")
        like, raster = stream_frame(reader, levels), Raster(reader.grid, reader.shape)
        light = optics.light_of_lenslets(levels, like, raster, reader.shading())
    look = request.look(like.bits, like.bayer, layout)
    return Views(look(light, like.camera)[None, None], look.depth)
