"""The tables of a report, as rows of text."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal, NamedTuple, get_args

from lfgnn.evaluation.metrics import Curve, bd_psnr, bd_rate, best_of
from lfgnn.evaluation.points import SCALED, Point

Measure = Literal["views", "mosaic"]
"""A curve shows the views' PSNR against bpp, or the mosaic's PSNR against bps."""

HEVC_MOSAICS = ("hevc_mosaic", "hevc_balanced")
"""HEVC codes the mosaic as it is and white-balanced. As an anchor, the better of them counts."""

_BASELINES = ("intra_lglt", "hevc_mosaic")
_ANCHORS = ("mosaic", "lenslet", "views", "jpeg")
_MOST_COLUMNS = 6
"""With more images than this, a table gives only their mean."""
_CLAIMS = (
    ("3 dB from intra prediction", 3, "intra_dglt", "dglt", False),
    ("0.5 dB from learning the graphs", 0.5, "intra_lglt", "intra_dglt", False),
    ("5 dB over HEVC all-intra (x265)", 5, "intra_lglt", "hevc_intra", True),
    ("5 dB over HEVC all-intra (HM)", 5, "intra_lglt", "hm_intra", True),
    ("3 dB over VVC all-intra", 3, "intra_lglt", "vvc_intra", True),
    ("Ahead of HEVC on the mosaic", 0, "intra_lglt", "hevc_mosaic", True),
)
"""A claim has its words, its dB, the codec, the baseline, and whether only JPEG's rates count."""


@dataclass(frozen=True)
class Table:
    """The first `words` columns hold words, and the rest figures."""

    head: list[str]
    rows: list[list[str]]
    words: int = 1


class Deltas(NamedTuple):
    """One codec's Bjøntegaard deltas on each image, or None where the curves do not overlap."""

    codec: str
    label: str
    bd_psnr: list[float | None]
    bd_rate: list[float | None]


@dataclass(frozen=True)
class Comparison:
    """Every other codec against the codec `reference`, by one measure."""

    reference: str
    label: str
    measure: Measure
    images: list[str]
    rows: list[Deltas]

    @property
    def table(self) -> Table:
        """Return the BD-PSNRs and then the BD-rates, as text."""
        kinds = ["BD-PSNR", "BD-rate"]
        heads = [f"{kind}, {head}" for kind in kinds for head in _heads(self.images)]
        rows = [
            [row.label, *_cells(row.bd_psnr, _decibels), *_cells(row.bd_rate, _per_cent)]
            for row in self.rows
        ]
        return Table(["Codec", *(heads if len(self.images) > 1 else kinds)], rows)


def distinct(values: Iterable[str]) -> list[str]:
    """Return each value once, in order of appearance."""
    return list(dict.fromkeys(values))


def curve(points: Sequence[Point], image: str, codec: str, measure: Measure) -> Curve:
    """Return one codec's lossy points on one image, by rate."""
    mine = [p for p in points if (p.image, p.codec) == (image, codec) and p.qp is not None]
    pairs = [(p.bpp, p.psnr) if measure == "views" else (p.bps, p.mosaic_psnr) for p in mine]
    return sorted((rate, db) for rate, db in pairs if db is not None and math.isfinite(rate + db))


def anchor_curve(points: Sequence[Point], image: str, codec: str, measure: Measure) -> Curve:
    """Return the curve that others are measured against, for the anchor `codec`."""
    variants = HEVC_MOSAICS if codec == HEVC_MOSAICS[0] else (codec,)
    return best_of([curve(points, image, name, measure) for name in variants])


def archival_band(points: Sequence[Point], image: str) -> tuple[float, float] | None:
    """Return the least and the most bpp of JPEG on `image`."""
    rates = [point.bpp for point in points if point.image == image and point.kind == "jpeg"]
    return (min(rates), max(rates)) if len(rates) > 1 else None


def claims(points: Sequence[Point]) -> Table:
    """Return each gain that the paper states, beside the measured BD-PSNR of the views."""
    images, rows = _images(points), []
    for claim, stated, test, anchor, archival in _CLAIMS:
        gains = []
        for image in images:
            band = archival_band(points, image) if archival else None
            base = anchor_curve(points, image, anchor, "views")
            ours = curve(points, image, test, "views")
            gains.append(None if archival and not band else bd_psnr(base, ours, band))
        if known := [gain for gain in gains if gain is not None]:
            where = "in JPEG's band" if archival else "at all shared rates"
            where += ", some views" * any(SCALED in p.note for p in points if p.codec == anchor)
            mean = fmean(known)
            verdict = "yes" if mean > stated else "in part" if mean > stated / 2 else "no"
            rows.append([claim, verdict, f"{test} − {anchor}, {where}", *_cells(gains, _decibels)])
    return Table(["The paper", "Holds here?", "Measured as", *_heads(images)], rows, words=3)


def compare(points: Sequence[Point], reference: str, measure: Measure) -> Comparison:
    """Find every codec's BD-PSNR and BD-rate against `reference`."""
    images, labels, rows = _images(points), dict(_labels(points)), []
    bases = {image: anchor_curve(points, image, reference, measure) for image in images}
    own = HEVC_MOSAICS if reference == HEVC_MOSAICS[0] else (reference,)
    others = [p for p in points if p.codec not in own and p.kind != "jpeg"]
    if any(p.codec == reference and p.kind in _ANCHORS for p in points):
        # Our enhanced decodes are no fair match for a standard codec's plain ones.
        others = [p for p in others if p.plain_codec in (None, reference)]
    for codec, label in _labels(others):
        pairs = [(bases[image], curve(points, image, codec, measure)) for image in images]
        gains, savings = [bd_psnr(a, b) for a, b in pairs], [bd_rate(a, b) for a, b in pairs]
        if any(value is not None for value in gains + savings):
            rows.append(Deltas(codec, label, gains, savings))
    label = labels.get(reference, reference)
    if len(labels.keys() & own) > 1:
        label += ", as it is or balanced, whichever is better"
    return Comparison(reference, label, measure, images, rows)


def bjontegaard(points: Sequence[Point], anchor: str, measure: Measure) -> Table:
    """Return the table of `compare`."""
    return compare(points, anchor, measure).table


def comparisons(points: Sequence[Point], references: Sequence[str]) -> list[Comparison]:
    """Compare with `references`, or with none with the paper's scheme and HEVC on the mosaic.

    Where those were not measured either, the first codec is the reference. An enhanced codec is
    also set against its plain one.
    """
    lossy = [point for point in points if point.qp is not None]
    codecs = distinct(point.codec for point in lossy)
    usual = [codec for codec in _BASELINES if codec in codecs] or codecs[:1]
    found = [compare(lossy, codec, "views") for codec in references or usual[:1]]
    found += [compare(lossy, codec, "mosaic") for codec in references or usual]
    for codec in distinct(filter(None, (point.plain_codec for point in lossy))):
        pair = [point for point in lossy if codec in (point.codec, point.plain_codec)]
        shown = {comparison.measure for comparison in found if comparison.reference == codec}
        found += [compare(pair, codec, by) for by in get_args(Measure) if by not in shown]
    return [comparison for comparison in found if comparison.rows]


def lossless(points: Sequence[Point]) -> Table:
    """Return the bps of lossless coding, smallest first."""
    exact = [point for point in points if point.qp is None and math.isfinite(point.bps)]
    images, rows = _images(exact), []
    means = {c: fmean(p.bps for p in exact if p.codec == c) for c, _ in _labels(exact)}
    for codec, label in _labels(sorted(exact, key=lambda point: means[point.codec])):
        mine = {point.image: point for point in exact if point.codec == codec}
        rates = [mine[image].bps if image in mine else None for image in images]
        layouts = "; ".join(distinct(point.note for point in mine.values()))
        rows.append([label, layouts, *_cells(rates, "{:.3f}".format)])
    return Table(["Codec", "Best layout", *_heads(images)], rows, words=2)


def random_access(points: Sequence[Point]) -> Table:
    """Return how many other views must be decoded to reach one."""
    lossy, rows = [p for p in points if p.qp is not None and p.worst_needs is not None], []
    for codec, label in _labels(lossy):
        mine = [point for point in lossy if point.codec == codec]
        worst, mean = max(p.worst_needs or 0 for p in mine), fmean(p.mean_needs or 0 for p in mine)
        malvar = max(point.malvar_needs or 0 for point in mine)
        rows.append([label, str(worst), f"{mean:.2f}", str(malvar or "")])
    return Table(["Codec", "Worst", "Mean", "Central view, with Malvar"], rows)


def timings(points: Sequence[Point]) -> Table:
    """Return the mean seconds of a point."""
    rows = []
    for is_lossless in (False, True):
        chosen = [p for p in points if (p.qp is None) == is_lossless and p.threads]
        for codec, label in _labels(chosen):
            mine = [point for point in chosen if point.codec == codec]
            encoding = fmean(point.encode_seconds or 0 for point in mine)
            decoding = fmean(point.decode_seconds or 0 for point in mine)
            threads = ", ".join(sorted(distinct(str(point.threads) for point in mine)))
            name = label + ", lossless" * is_lossless
            rows.append([name, f"{encoding:.2f}", f"{decoding:.2f}", threads])
    return Table(["Codec", "Encode, s", "Decode, s", "Threads"], rows)


def _images(points: Iterable[Point]) -> list[str]:
    return distinct(point.image for point in points)


def _labels(points: Iterable[Point]) -> Iterable[tuple[str, str]]:
    return {point.codec: point.title for point in points}.items()


def _heads(images: list[str]) -> list[str]:
    each = images if len(images) <= _MOST_COLUMNS else []
    return [*each, "mean"] if len(images) > 1 else each


def _cells(values: Sequence[float | None], show: Callable[[float], str]) -> list[str]:
    """Return one cell under each of `_heads`. A mean over only some of the images says so."""
    each = ["–" if value is None else show(value) for value in values]
    known = [value for value in values if value is not None]
    mean = show(fmean(known)) if known else "–"
    mean += f" ({len(known)} of {len(values)})" if 0 < len(known) < len(values) else ""
    return (each if len(values) <= _MOST_COLUMNS else []) + [mean] * (len(values) > 1)


def _decibels(value: float) -> str:
    return f"{value:+.2f} dB".replace("-", "−")


def _per_cent(value: float) -> str:
    return f"{value:+.1f} %".replace("-", "−")
