"""Rate-distortion plots."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lfgnn.evaluation.points import Point, printable
from lfgnn.evaluation.reporting.tables import Measure, archival_band, curve, distinct

_KINDS = ("ours", "mosaic", "lenslet", "views", "jpeg")
_PAPER_SCHEMES = ("dglt", "intra_dglt")
_OUR_COLOURS = ("#c2185b", "#90a4ae", "#4fc3f7", "#1565c0", "#e65100", "#2e7d32", "#6a1b9a")
_ANCHOR_COLOURS = ("#000000", "#8d6e63", "#00897b", "#afb42b", "#7e57c2", "#ef5350", "#607d8b")
_MARKERS = "s^vDPX<>ph"
_STYLE = {"text.parse_math": False, "svg.hashsalt": "lfgnn", "svg.fonttype": "none", "font.size": 9}
_STYLE["pdf.fonttype"] = 42  # TrueType, since publishers refuse the default Type 3.


@dataclass(frozen=True)
class Panel:
    """One plot of an image's points."""

    name: str
    title: str
    measure: Measure
    shows: Callable[[Point], bool]


PANELS = (
    Panel(
        "first",
        "First series: the raw and the lenslet image",
        "views",
        lambda point: point.kind in ("ours", "mosaic", "lenslet"),
    ),
    Panel(
        "second",
        "Second series: the views as a video",
        "views",
        lambda p: p.kind == "views" or (p.kind == "ours" and p.codec not in _PAPER_SCHEMES),
    ),
    Panel(
        "mosaic",
        "Error on the mosaic itself",
        "mosaic",
        lambda point: point.kind in ("ours", "mosaic"),
    ),
)


def plot(points: Sequence[Point], image: str, panel: Panel) -> str | None:
    """Draw `panel` for `image` as SVG, or return None if it would be empty."""
    data = draw(points, image, panel, "svg")
    return data.decode() if data else None


def draw(points: Sequence[Point], image: str, panel: Panel, ending: str) -> bytes | None:
    """Draw `panel` as `svg` or `pdf`. A curve of no known kind shows in every panel."""
    lossy = [point for point in points if point.qp is not None]
    mine = [
        p
        for p in lossy
        if p.image == image and (panel.shows(plain := _plain(lossy, p)) or plain.kind not in _KINDS)
    ]
    shown = {p.codec: p for p in mine if curve(mine, image, p.codec, panel.measure)}
    if not shown:
        return None
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(5.2, 5.0), layout="constrained")
        axes = figure.subplots()
        handles = [_line(axes, lossy, point, panel.measure) for point in shown.values()]
        labels = [printable(point.title) for point in shown.values()]
        if panel.measure == "views" and (band := archival_band(points, image)):
            handles.append(axes.axvspan(*band, color="#ffe082", alpha=0.35, linewidth=0))
            labels.append("JPEG's archival rates")
        _decorate(axes, panel)
        figure.legend(
            handles, labels, loc="outside lower center", ncols=2, frameon=False, fontsize=8
        )
        undated = {"Date" if ending == "svg" else "CreationDate": None}
        figure.savefig(data := io.BytesIO(), format=ending, metadata=undated)
    return data.getvalue()


def _plain(points: Sequence[Point], one: Point) -> Point:
    """Return a point of the codec whose decodes `one` enhances, or else `one` itself."""
    codec = one.plain_codec
    return next((p for p in points if p.codec == codec), one) if codec else one


def _line(axes: Axes, points: Sequence[Point], one: Point, measure: Measure) -> Artist:
    """Draw a codec's curve, which keeps its colour and marker in every plot, enhanced too."""
    plain = _plain(points, one)
    is_ours, others = plain.kind == "ours", [_plain(points, point) for point in points]
    place = distinct(p.codec for p in others if (p.kind == "ours") == is_ours).index(plain.codec)
    colours = _OUR_COLOURS if is_ours else _ANCHOR_COLOURS
    pairs = curve(points, one.image, one.codec, measure)
    (line,) = axes.plot(
        [rate for rate, _ in pairs],
        [decibels for _, decibels in pairs],
        color=colours[place % len(colours)],
        linestyle=":" if one is not plain else "-" if is_ours else "--",
        linewidth=1.6 if is_ours else 1.1,
        marker="o" if is_ours and place < len(colours) else _MARKERS[place % len(_MARKERS)],
        markersize=3.5,
    )
    return line


def _decorate(axes: Axes, panel: Panel) -> None:
    of_views = panel.measure == "views"
    axes.set_title(panel.title, loc="left", fontweight="bold")
    axes.set_xlabel("bits a view pixel (bpp)" if of_views else "bits a sensor sample (bps)")
    axes.set_ylabel("mean PSNR of the views, dB" if of_views else "PSNR of the mosaic, dB")
    axes.set_xlim(left=0)
    axes.grid(color="#e0e0e0", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)
