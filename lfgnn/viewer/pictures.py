"""`lfgnn.render`: pictures from a camera file or a stream."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from lfgnn.codec.pipeline.settings import PathLike
from lfgnn.codec.stream.layout import is_stream
from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import BAYER_PHASES, Frame, Headerless
from lfgnn.io.view_layouts import Layout, Views
from lfgnn.nn.enhance.streams import Enhancement
from lfgnn.optics.geometry.raster import Direction, Raster
from lfgnn.optics.geometry.subimages import Subimages
from lfgnn.optics.rendering import render as optics
from lfgnn.optics.rendering.scale import white_level
from lfgnn.support.parallel import Progress
from lfgnn.support.spelling import check_choice
from lfgnn.viewer.brightness import black_and_white, settled_camera, with_scale
from lfgnn.viewer.inputs import open_input
from lfgnn.viewer.subject import Fetch, Hints, Subject, load_subject, say_page

if TYPE_CHECKING:
    from lfgnn.nn.enhance.enhancer import Enhancer

_log = logging.getLogger(__name__)

DEMOSAICS = ("malvar", "view")


@dataclass(frozen=True, kw_only=True)
class Request:
    """Which pictures to make, and how. Conflicts are refused before any file is read."""

    view: Direction | None = None
    focus: float | Sequence[float] | None = None
    preview: bool = False
    demosaic: str = "malvar"
    depth: int | None = None
    gamma: bool = True
    exposure: float = 0.0
    hot_pixels: str = "fill"

    def __post_init__(self) -> None:
        check_choice("demosaic", self.demosaic, DEMOSAICS)
        check_choice("hot_pixels", self.hot_pixels, ("fill", "keep"))
        if self.depth not in (None, 8, 16):
            raise UsageError(f"depth must be 8 or 16, not {self.depth}")
        if self.focus is not None and (np.ndim(self.focus) > 1 or not self.focuses):
            raise UsageError(f"focus must be a number or a list of numbers, not {self.focus}")
        limits = [("exposure", self.exposure, 16), *(("focus", f, 100) for f in self.focuses)]
        for key, value, most in limits:
            if not abs(value) <= most:
                raise UsageError(f"{key} must be from -{most} to {most}, not {value}")
        if len(self.single) > 1:
            raise UsageError(f"{'= and '.join(self.single)}= conflict; each makes one picture")

    @property
    def single(self) -> list[str]:
        """Return the keys given that ask for one picture, and not for all views."""
        given = {"view": self.view, "focus": self.focus, "preview": self.preview or None}
        return [key for key, value in given.items() if value is not None]

    @property
    def focuses(self) -> list[float]:
        """Return each value of `focus`."""
        return [] if self.focus is None else np.ravel(self.focus).tolist()

    @property
    def fills_hot(self) -> bool:
        """Return whether hot pixels are replaced."""
        return self.hot_pixels == "fill"

    def look(self, bits: int, bayer: str, layout: Layout | None) -> optics.Look:
        """Mono frames keep their depth; colour gets the layout's, or 8 bits."""
        own = 16 if bayer == "none" and bits > 8 else None
        fixed = layout.depth if layout else None
        return optics.Look(self.depth or own or fixed or 8, self.gamma, self.exposure)


def render(
    path: PathLike | Frame,
    view: Direction | None = None,
    *,
    focus: float | Sequence[float] | None = None,
    preview: bool = False,
    demosaic: str = "malvar",
    depth: int | None = None,
    gamma: bool = True,
    exposure: float = 0.0,
    scale: int | None = None,
    hot_pixels: str = "fill",
    fourier: bool | None = None,
    enhance: "bool | PathLike | Enhancer" = False,
    white: PathLike | None = None,
    grid: PathLike | None = None,
    bayer: str | None = None,
    bits: int | None = None,
    black: int | None = None,
    dark: PathLike | None = None,
    shape: tuple[int, int] | None = None,
    dtype: DTypeLike | None = None,
    skip: int = 0,
    page: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Render all views of a file, a stream or a frame: `[view row, view column, y, x, colour]`.

    With `view`, `focus` or `preview` it is one picture, `[y, x, colour]`, and with a list as
    `focus` a focal stack, `[focus, y, x, colour]`. The keys are those of `lfgnn render`.
    """
    if not isinstance(path, str | os.PathLike | Frame):
        raise UsageError(
            f"render takes a path or a Frame, not {type(path).__name__}; "
            "put samples of your own in an lfgnn.Frame"
        )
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
        hot_pixels=hot_pixels,
    )
    hints = Hints(
        Path(white) if white else None,
        Path(grid) if grid else None,
        bayer,
        page,
        bits=bits,
        black=black,
        dark=Path(dark) if dark else None,
        scale=scale,
        fourier=fourier,
        headerless=Headerless.of(shape, dtype, skip),
        enhancement=Enhancement.of(enhance),
    )
    source = path if isinstance(path, Frame) else Path(path)
    pixels = render_views(source, request, hints, None, threads, progress).pixels
    if focus is not None and np.ndim(focus):
        return pixels[0]
    return pixels[0, 0] if request.single else pixels


def render_views(
    path: Path | Frame,
    request: Request,
    hints: Hints,
    layout: Layout | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Views:
    """Render what `request` asks for, as far out and as deep as `layout` wants it."""
    if request.preview and hints.enhancement:
        raise UsageError("preview= and enhance= conflict; the enhancer needs the views")
    if request.preview:
        return _preview(path, request, hints, layout)
    view = request.view

    def needs(subject: Subject, fetch: Fetch) -> None:
        assert view is not None
        _check_view(subject.raster, view)
        index = optics.needed_samples(subject.raster, subject.frame.bayer, view, request.demosaic)
        fetch(index)
        if request.fills_hot and request.demosaic != "view":
            fetch(optics.doubtful_samples(subject.frame, subject.flat, index))

    subject = load_subject(
        path, hints, None if view is None else needs, threads, progress, skims=True
    )
    views = pictures_of(subject, request, layout, threads, progress)
    return replace(views, levels=black_and_white(subject.frame), enhanced=subject.frame.enhanced)


def pictures_of(
    subject: Subject,
    request: Request,
    layout: Layout | None,
    threads: int | None,
    progress: Progress | None,
) -> Views:
    """Render a subject that is loaded already."""
    frame, square = subject.frame, subject.subimages or subject.raster
    look = request.look(frame.bits, frame.bayer, layout)
    if request.view is not None:
        _check_view(square, request.view)
        if not square.is_lit(request.view):
            _log.warning("this view is outside the %s, so it is black", _holder(square))
    light = _light(subject, request, threads)
    if request.view is not None:
        first = (request.view[0] + square.reach, request.view[1] + square.reach)
        return Views(look(light([request.view]), frame.camera)[None], look.depth, first)
    if isinstance(square, Raster):
        weights = optics.illumination(frame, square)
    else:
        weights = np.array([list(map(square.is_lit, row)) for row in square.directions()], float)
    if request.focus is not None:
        stack = [
            look(optics.refocus(light, square, weights, focus, threads, progress), frame.camera)
            for focus in request.focuses
        ]
        return Views(np.stack(stack)[None], look.depth)
    reach = min(square.reach, layout.reach) if layout and layout.reach else square.reach
    pixels = optics.fill_views(
        lambda views: look(light(views), frame.camera), square.directions(reach), threads, progress
    )
    first = (square.reach - reach,) * 2
    return Views(pixels, look.depth, first, weights if reach == square.reach else None)


def _light(subject: Subject, request: Request, threads: int | None) -> optics.Light:
    frame, flat, fills_hot = subject.frame, subject.flat, request.fills_hot
    if subject.subimages:
        return optics.light_of_subimages(frame, subject.subimages, flat, threads, fills_hot)
    raster, demosaic = subject.raster, request.demosaic
    return optics.light_of(frame, raster, flat, demosaic, request.view, threads, fills_hot)


def _holder(square: Raster | Subimages) -> str:
    return "lenslet" if isinstance(square, Raster) else "sensor"


def _check_view(square: Raster | Subimages, view: Direction) -> None:
    if max(map(abs, view)) > square.reach:
        raise UsageError(
            f"view [{view[0]},{view[1]}] is outside the {_holder(square)}; "
            f"down and right run from -{square.reach} to {square.reach}"
        )


def _preview(path: Path | Frame, request: Request, hints: Hints, layout: Layout | None) -> Views:
    if isinstance(path, Frame) or not is_stream(path):
        raise InputError("preview=true needs a stream with codec=layered; here use view=[0,0]")
    with open_input(path, hints.labels, hints.page) as given:
        say_page(given)
        reader = given.reader
        assert reader is not None
        try:
            levels = reader.preview(page=hints.page)
        except UsageError as error:  # It is this file that lacks a base layer, and others may not.
            raise InputError(str(error)) from error
        if reader.grid is None:
            raise InputError("the stream holds no grid; render it with view=[0,0]")
        like = replace(given.blank, camera=settled_camera(given, True, hints.shared))
        like, raster = with_scale(like, hints.scale, False), Raster(reader.grid, reader.shape)
        like = replace(like, camera=replace(like.camera, saturation=white_level(like)))
        light = optics.light_of_lenslets(levels, like, raster, reader.shading())
    look = request.look(like.bits, like.bayer, layout)
    return Views(look(light, like.camera)[None, None], look.depth, levels=black_and_white(like))
