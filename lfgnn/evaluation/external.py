"""Curves from elsewhere, which `points=` sets beside those that a run measures."""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from lfgnn.errors import UsageError
from lfgnn.evaluation.points import Point, read_csv

MODELLED = " (modelled sensor)"
"""This ends the name of an image that came as decoded views."""
_log = logging.getLogger(__name__)


def read_external(path: Path, images: Sequence[str], codecs: Collection[str]) -> list[Point]:
    """Read the points in `path`, under the names that the run gives its `images`.

    A curve that has the name of one of the run's `codecs` gets the file's name added to its own.
    """
    points = read_csv(path)
    names = {name: _image(name, images, path) for name in dict.fromkeys(p.image for p in points)}
    for at, point in enumerate(points):
        image, codec, label = names[point.image], point.codec, point.label
        if codec in codecs and image in images:
            codec, label = f"{codec}@{path.stem}", f"{label} from {path.name}"
        note = "; ".join(filter(None, (point.note, f"from {path.name}")))
        points[at] = replace(point, image=image, codec=codec, label=label, note=note)
    return points


def check_domain(points: Sequence[Point], domain: str, path: Path) -> None:
    """Raise UsageError for lossy points of another domain, whose PSNR has another peak."""
    for point in points:
        if point.qp is not None and point.domain not in ("", domain):
            raise UsageError(
                f"{path} has points in the {point.domain} domain and this run is in the {domain} "
                f"domain, so they do not compare; add domain={point.domain}"
            )


def with_rates(point: Point, sizes: Mapping[str, tuple[int, int]]) -> Point:
    """Fill in the rates that `point` lacks, from its image's counts of samples and view pixels."""
    if point.image not in sizes:
        return point
    samples, pixels = sizes[point.image]
    given = (8.0 * (point.bytes or math.nan), point.bps * samples, point.bpp * pixels)
    bits = next(count for count in given if not math.isnan(count))
    bps = bits / samples if math.isnan(point.bps) else point.bps
    return replace(point, bps=bps, bpp=bits / pixels if math.isnan(point.bpp) else point.bpp)


def _image(name: str, images: Sequence[str], path: Path) -> str:
    """Find the image that `name` means. It may leave out the folders, the ending and the case."""

    def spellings(image: str) -> set[str]:
        plain = PurePosixPath(image.removesuffix(MODELLED).casefold())
        return {"", str(plain), plain.name, plain.stem}

    matches = [name] if name in images else [i for i in images if name.casefold() in spellings(i)]
    if len(matches) > 1:
        raise UsageError(f"{path}: the column `image` must tell {matches[0]} from {matches[1]}")
    if not matches:
        _log.warning("%s has points on '%s', which is not among the inputs", path, name)
    return matches[0] if matches else name
