"""Renders a light field, and puts its views into one HTML file with the script that draws them."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.summary import summarise
from lfgnn.errors import UsageError
from lfgnn.io.source import describe
from lfgnn.io.view_layouts import Views
from lfgnn.support.pages import page_progress
from lfgnn.support.parallel import Progress
from lfgnn.viewer.pictures import Request, render_views
from lfgnn.viewer.subject import Hints
from lfgnn.viewer.web.sheets import Sheets, jpeg_text
from lfgnn.viewer.web.templates import fill, source_text

ENDING = ".html"
_MOST_BYTES = 7_900_000
"""Of a page's pictures, unless even a coarse JPEG does not fit."""
_MOST_PAGES = 12
_LEAST_PAGE_BYTES = 1_500_000
"""A recording's page may be larger than a frame's, so that each picture stays sharp."""
_THUMBNAIL_WIDTH = 480


@dataclass(frozen=True, eq=False)
class Page:
    """A finished page."""

    html: bytes
    views: Views
    """Of the last frame that it shows."""
    pages: list[int]
    thumbnail: str
    """A JPEG of the central view, in base 64."""


def check_request(request: Request) -> None:
    """Refuse the keys that a page cannot follow."""
    if request.single:
        raise UsageError(
            f"layout=html holds many views, and {request.single[0]}= makes one picture"
        )
    if not request.gamma or request.depth == 16:
        raise UsageError(
            "layout=html shows 8-bit sRGB, so it takes neither gamma=false nor depth=16"
        )


def make_page(
    path: Path,
    request: Request,
    hints: Hints,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Page:
    """Return the page of a camera file or a stream. Of a recording it shows evenly spaced pages."""
    header, request = header_of(path), replace(request, depth=8)
    numbers = [hints.page] if hints.page else _spaced(header["pages"])
    most = max(_MOST_BYTES // len(numbers), _LEAST_PAGE_BYTES)
    frames: list[dict[str, Any]] = []
    for done, number in enumerate(numbers):
        share = page_progress(progress, range(done, done + 1), len(numbers))
        with _notes_once(first=not done, several=len(numbers) > 1):
            views = render_views(path, request, replace(hints, page=number), None, threads, share)
        pixels, reach = views.pixels, len(views.pixels) // 2
        if not done:
            weights = np.ones(pixels.shape[:2]) if views.weights is None else views.weights
            sheets, centre = Sheets.of(weights, pixels.shape[2:4]), pixels[reach, reach]
            field, step = sheets.description(weights), max(centre.shape[1] // _THUMBNAIL_WIDTH, 1)
            thumbnail = jpeg_text(centre[::step, ::step], 85)
        frames.append({"page": number, "sheets": sheets.encode(pixels, most, threads)})
    facts = capture_facts(header, path.stat().st_size)
    facts["Views"] = f"{len(sheets.views)} of {sheets.size[1]} × {sheets.size[0]}"
    if views.levels:
        facts["Levels"] = "black at {}, white at {}".format(*views.levels)
    data = {"name": path.name, "facts": facts, "frames": frames, **field}
    html = fill(
        "page.html",
        style=source_text("style.css"),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        script="\n".join(map(source_text, ("field.js", "gestures.js", "viewer.js"))),
    )
    return Page(html, views, numbers, thumbnail)


def _spaced(pages: int) -> list[int]:
    return np.unique(np.linspace(0, pages - 1, _MOST_PAGES).round().astype(int)).tolist()


@contextmanager
def _notes_once(first: bool, several: bool) -> Iterator[None]:
    """Every page of a recording would give the same notes, and say that it is the one used."""
    top, own = logging.getLogger("lfgnn"), logging.getLogger("lfgnn.viewer.subject")
    level = top.level

    def is_said(record: logging.LogRecord) -> bool:
        return not (several and str(record.msg).startswith("using page"))

    own.addFilter(is_said)
    top.setLevel(level if first else logging.ERROR)
    try:
        yield
    finally:
        own.removeFilter(is_said)
        top.setLevel(level)


def header_of(path: Path) -> dict[str, Any]:
    """Return what `lfgnn info` knows of a camera file or a stream."""
    if not is_stream(path):
        return describe(path)
    with Reader(path) as reader:
        return summarise(reader)


def capture_facts(header: dict[str, Any], size: int) -> dict[str, str]:
    """Label a capture's facts. The serial number is left out, since pages get passed around."""
    camera, bayer = header["camera"], header["bayer"]
    colours = "" if bayer is None else ", mono" if bayer == "none" else f", {bayer.upper()}"
    steps = (
        f"{key} step {camera[f'{key}_step']}"
        for key in ("zoom", "focus")
        if f"{key}_step" in camera
    )
    facts = {
        "Camera": camera.get("model"),
        "Lens": ", ".join(steps),
        "Sensor": f"{header['width']} × {header['height']}, {header['bits']} bits{colours}",
        "Pages": f"{header['pages']:,}" if header["pages"] > 1 else None,
        "File": f"{header['format']}, {size / 1e6:.1f} MB" if size > 1e5 else header["format"],
    }
    if header["format"] == "lfg":
        quality = ", ".join(f"{key}={value:g}" for key, value in header["quality"].items())
        facts["Codec"] = f"{header['codec']}, {quality or 'lossless'}, {header['bps']:.2f} bps"
    return {label: text for label, text in facts.items() if text}
