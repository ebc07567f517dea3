"""`report.html`: one file that needs no network and runs no script."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from statistics import median

import imagecodecs
import jinja2
import numpy as np

from lfgnn.evaluation.external import MODELLED
from lfgnn.evaluation.points import SCALED, Point, printable
from lfgnn.evaluation.reporting import tables
from lfgnn.evaluation.reporting.plots import PANELS, plot
from lfgnn.evaluation.run import Results
from lfgnn.io.view_layouts import png_bytes

_ERROR_GAIN = 8


@dataclass(frozen=True)
class _Crop:
    point: Point
    picture: str
    error: str


def report_html(results: Results, comparisons: Sequence[tables.Comparison]) -> str:
    """Return the whole page. Every name in it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    points = results.points
    lossy = [point for point in points if point.qp is not None]
    return environment.get_template("report.html").render(
        version=version("lfgnn"),
        count=len(points),
        domains=tables.distinct(point.domain for point in lossy if point.domain),
        images=[
            _image(results, name)
            for name in tables.distinct([*results.originals, *(p.image for p in points)])
        ],
        claims=tables.claims(points),
        distances=comparisons,
        lossless=tables.lossless(points),
        random_access=tables.random_access(points),
        timings=tables.timings(points),
        gaps=_gaps(results),
        subsets=tables.distinct(f"{p.label}: {p.note}" for p in lossy if p.note),
        some_views=any(SCALED in point.note for point in lossy),
        modelled=any(name.endswith(MODELLED) for name in results.originals),
        external=results.external,
        error_gain=_ERROR_GAIN,
    )


def _image(results: Results, name: str) -> dict[str, object]:
    plots = {panel.title: plot(results.points, name, panel) for panel in PANELS}
    return {
        "name": name,
        "plots": {title: _text(svg.encode()) for title, svg in plots.items() if svg},
        "original": results.originals.get(name),
        "crops": _crops(results, name),
    }


def _crops(results: Results, image: str) -> list[_Crop]:
    """Return each codec's point nearest to one low rate, where differences show."""
    points = [point for point in results.crops if point.image == image]
    by_codec = [
        [p for p in points if p.codec == c] for c in tables.distinct(p.codec for p in points)
    ]
    if not by_codec:
        return []
    rate = median(min(point.bpp for point in mine) for mine in by_codec)
    chosen = [min(mine, key=lambda p: abs(math.log(p.bpp / rate))) for mine in by_codec]
    original = _pixels(results.originals[image])
    return [
        _Crop(point, results.crops[point], _error(original, _pixels(results.crops[point])))
        for point in chosen
    ]


def _gaps(results: Results) -> tables.Table:
    images: dict[tuple[str, str], list[str]] = {}
    for gap in results.gaps:
        cause = f"Failed: {gap.cause}" if gap.failed else gap.cause
        images.setdefault((gap.label, cause), []).append(gap.image)
    rows = [
        [label, "all" if len(names) == len(results.originals) else ", ".join(names), cause]
        for (label, cause), names in images.items()
    ]
    rows += [["all", one.name, cause] for one, cause in results.unusable.items()]
    return tables.Table(["Codec", "Images", "Why"], rows, words=3)


def _error(original: np.ndarray, decoded: np.ndarray) -> str:
    difference = 128 + _ERROR_GAIN * (decoded.astype(np.int32) - original)
    return _text(png_bytes(difference.clip(0, 255).astype(np.uint8)))


def _pixels(text: str) -> np.ndarray:
    return imagecodecs.png_decode(base64.b64decode(text))


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()
