"""Renders a light field, and puts its views into one HTML file with the script that draws them."""

import json
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.summary import summarise
from lfgnn.errors import UsageError
from lfgnn.io.frame import Headerless
from lfgnn.io.source import describe
from lfgnn.io.view_layouts import Views
from lfgnn.support.failure import logging_from
from lfgnn.support.pages import page_progress, page_range
from lfgnn.support.parallel import Progress
from lfgnn.viewer.brightness import CLIPPED, black_and_white, is_clipped
from lfgnn.viewer.inputs import open_input
from lfgnn.viewer.pictures import Request, pictures_of
from lfgnn.viewer.subject import Hints, subject_of
from lfgnn.viewer.web.sheets import Sheets, jpeg_text
from lfgnn.viewer.web.templates import fill, source_text

_log = logging.getLogger(__name__)

ENDING = ".html"
_MOST_BYTES = 7_900_000
"""Of a page's pictures, unless even a coarse JPEG does not fit."""
_LEAST_PAGE_BYTES, _RECORDING_BYTES = 1_500_000, 18_000_000
"""A recording's file may be larger than a frame's, so that each picture stays sharp."""
_MOST_PAGES = 500
_THUMBNAIL_WIDTH = 480


@dataclass(frozen=True, eq=False)
class Page:
    """A light field, ready to be written as a web page."""

    data: dict[str, Any]
    """What the script reads."""
    views: Views
    """Of the first frame that it shows."""

    @property
    def pages(self) -> list[int]:
        """Return the pages of the source that it shows."""
        return [frame["page"] for frame in self.data["frames"]]

    @property
    def thumbnail(self) -> str:
        """Return a JPEG of the central view, in base 64."""
        reach = len(self.views.pixels) // 2
        centre = self.views.pixels[reach, reach]
        step = max(centre.shape[1] // _THUMBNAIL_WIDTH, 1)
        return jpeg_text(centre[::step, ::step], 85)

    def html(self, fingerprint: str = "", index: Path | None = None) -> bytes:
        """Return the file. In a gallery it links to the `index`, and holds its own card."""
        return fill(
            "page.html",
            fingerprint=fingerprint,
            thumbnail=self.thumbnail if index else "",
            index=index.as_posix() if index else "",
            style=source_text("style.css"),
            data=json.dumps(self.data, separators=(",", ":")).replace("<", "\\u003c"),
            script="\n".join(map(source_text, ("field.js", "gestures.js", "viewer.js"))),
        )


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
    pages: int | str = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Page:
    """Return the page of a file or a stream. `pages` is the key `page=`, where 0 means all."""
    header, request = header_of(path, hints.headerless), replace(request, depth=8)
    wanted = page_range(pages or ":", header["pages"])
    most = max(_MOST_BYTES // len(wanted), _LEAST_PAGE_BYTES)
    with open_input(
        path, hints.labels, wanted.start, threads, progress, enhancement=hints.enhancement
    ) as given:
        subject = subject_of(given, replace(hints, page=wanted.start), threads=threads)
        views = pictures_of(subject, request, None, threads, None if wanted[1:] else progress)
        views = replace(views, enhanced=subject.frame.enhanced)
        assert views.weights is not None
        sheets = Sheets.of(views.weights, views.pixels.shape[2:4])
        shown = {wanted.start: sheets.encode(views.pixels, most, threads)}
        numbers, clipped = _fitting(wanted, sum(map(len, shown[wanted.start]))), []
        for done, number in enumerate(numbers[1:], 1):
            frame = replace(subject.frame, samples=given.stack.page(number).samples)
            clipped += [number] * is_clipped(frame)
            share = page_progress(progress, range(done, done + 1), len(numbers))
            with logging_from(logging.WARNING):  # Its notes would be the first page's.
                later = pictures_of(replace(subject, frame=frame), request, None, threads, share)
            shown[number] = sheets.encode(later.pixels, most, threads)
    if clipped:
        more = f", like {len(clipped) - 1} later ones," * (len(clipped) > 1)
        _log.warning("page %d%s is %s", clipped[0], more, CLIPPED)
    told = {"bits": hints.bits or header["bits"], "bayer": subject.frame.bayer}
    facts = capture_facts(header | told, path.stat().st_size)
    if header["pages"] > 1:
        facts["Pages"] = _page_fact(numbers, header["pages"])
    if views.enhanced:
        facts["Codec"] += ", enhanced"
    facts["Views"] = f"{len(sheets.views)} of {sheets.size[1]} × {sheets.size[0]}"
    facts["Levels"] = "black at {}, white at {}".format(*black_and_white(subject.frame))
    data = {
        "name": path.name,
        "facts": facts,
        "frames": [{"page": number, "sheets": jpegs} for number, jpegs in shown.items()],
        "isRecording": header["pages"] > 1,
        "isFourier": subject.subimages is not None,
    }
    return Page(data | sheets.description(views.weights, subject.subimages), views)


def _fitting(wanted: range, first_bytes: int) -> list[int]:
    """Return all the pages if they fit, to judge by the first, and else evenly spaced ones."""
    count = min(max(_RECORDING_BYTES // first_bytes, 2), _MOST_PAGES, len(wanted))
    if count < len(wanted):
        _log.warning(
            "only %d of the %d pages fit, evenly spaced; page=A:B shows a shorter range whole",
            count,
            len(wanted),
        )
    return np.linspace(wanted[0], wanted[-1], count).round().astype(int).tolist()


def _page_fact(numbers: list[int], pages: int) -> str:
    if len(numbers) == 1:
        return f"page {numbers[0]:,} alone, of {pages:,}"
    if len(numbers) == pages:
        return f"all {pages:,}"
    return f"{len(numbers):,} of {pages:,}, from {numbers[0]:,} to {numbers[-1]:,}"


def header_of(path: Path, headerless: Headerless | None = None) -> dict[str, Any]:
    """Return what `lfgnn info` knows of a camera file or a stream."""
    if not is_stream(path):
        return describe(path, headerless)
    with Reader(path) as reader:
        return summarise(reader)


def capture_facts(header: dict[str, Any], size: int) -> dict[str, str]:
    """Label a capture's facts. The serial number is left out, since pages get passed around."""
    camera, bayer = header["camera"], header["bayer"]
    colours = "mono" if bayer == "none" else bayer.upper()
    steps = (
        f"{key} step {camera[f'{key}_step']}"
        for key in ("zoom", "focus")
        if f"{key}_step" in camera
    )
    facts = {
        "Camera": camera.get("model"),
        "Lens": ", ".join(steps),
        "Sensor": f"{header['width']} × {header['height']}, {header['bits']} bits, {colours}",
        "File": f"{header['format']}, {size / 1e6:.1f} MB" if size > 1e5 else header["format"],
    }
    if header["format"] == "lfg":
        quality = ", ".join(f"{key}={value:g}" for key, value in header["quality"].items())
        facts["Codec"] = f"{header['codec']}, {quality or 'lossless'}, {header['bps']:.2f} bps"
    return {label: text for label, text in facts.items() if text}
