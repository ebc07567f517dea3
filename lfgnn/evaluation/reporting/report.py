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

from lfgnn.evaluation.points import Point, printable
from lfgnn.evaluation.reporting import tables
from lfgnn.evaluation.reporting.plots import PANELS, plot
from lfgnn.evaluation.run import Results
from lfgnn.io.view_layouts import png_bytes

_ERROR_GAIN = 8
_BASELINES = ("intra_lglt", "hevc_mosaic")


@dataclass(frozen=True)
class _Crop:
    point: Point
    picture: str
    error: str


def report_html(results: Results) -> str:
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
        domains=tables.distinct(point.domain for point in lossy),
        images=[_image(results, name) for name in results.originals],
        claims=tables.claims(points),
        distances=_distances(lossy),
        lossless=tables.lossless(points),
        random_access=tables.random_access(points),
        timings=tables.timings(points),
        gaps=_gaps(results),
        subsets=tables.distinct(f"{p.label}: {p.note}" for p in lossy if p.note),
        error_gain=_ERROR_GAIN,
    )


def _image(results: Results, name: str) -> dict[str, object]:
    plots = {panel.title: plot(results.points, name, panel) for panel in PANELS}
    return {
        "name": name,
        "plots": {title: _text(svg.encode()) for title, svg in plots.items() if svg},
        "original": results.originals[name],
        "crops": _crops(results, name),
    }


def _distances(points: Sequence[Point]) -> list[tuple[str, str, tables.Table]]:
    """Make tables against the paper's scheme and HEVC on the mosaic, or else the first codec."""
    labels = {point.codec: point.label for point in points}
    if set(tables.HEVC_MOSAICS) <= labels.keys():
        labels["hevc_mosaic"] += ", as it is or balanced, whichever is better"
    anchors = [codec for codec in _BASELINES if codec in labels] or list(labels)[:1]
    wanted: list[tuple[str, tables.Measure]] = [(codec, "views") for codec in anchors[:1]]
    wanted += [(codec, "mosaic") for codec in anchors]
    found = [(labels[c], measure, tables.bjontegaard(points, c, measure)) for c, measure in wanted]
    return [entry for entry in found if entry[2].rows]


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
