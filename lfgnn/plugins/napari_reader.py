"""napari's reader of streams: a layer of the mosaic and one of its views, both decoded on demand.

napari matches the axes of its layers from the last. So the views are `[down, right, ..., y, x]`,
and the sliders for time, depth and channel move both layers. This module does not import napari.
"""

import functools
import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.codec.stream.layout import SUFFIX, is_stream
from lfgnn.codec.stream.pages.cache import CACHE_BYTES
from lfgnn.codec.stream.pages.run import page_kind
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.series import SeriesReader, member_of
from lfgnn.errors import InputError, StreamError
from lfgnn.io.axes import PAGES
from lfgnn.io.stack import Axis
from lfgnn.optics.calibration.choice import reference_pages
from lfgnn.optics.geometry.raster import Direction, Raster
from lfgnn.optics.rendering.render import Look, light_of
from lfgnn.plugins.pictures import LazyPictures
from lfgnn.viewer.subject import Hints, load_subject
from lfgnn.viewer.web.templates import natural_order

_log = logging.getLogger(__name__)
Layer = tuple[LazyPictures, dict[str, Any], str]
"""Its data, the arguments of `napari.Viewer.add_image`, and its kind."""
_MakeView = Callable[[int, Direction], np.ndarray]
"""Gives one view of one page."""


def get_reader(path: str | Sequence[str]) -> Callable[[Any], list[Layer]] | None:
    """Return the function that reads `path`, if that names streams, or a folder with some."""
    paths = _listed(path)
    return read_layers if paths and all(map(is_stream, paths)) else None


def read_layers(paths: str | Sequence[str]) -> list[Layer]:
    """Return the layers of the streams. Those whose pages are alike make one run."""
    runs = defaultdict(list)
    for member in map(member_of, listed := _listed(paths)):
        runs[page_kind(member.track)].append(member)
    if len(runs) > 1:
        _log.warning("the streams' pages are of %d kinds, and each has its own layers", len(runs))
    layers = []
    for first, *others in runs.values():  # A file closes once no layer reads from it.
        if others:
            name = listed[0].absolute().parent.name
            layers += _layers(SeriesReader([first, *others], CACHE_BYTES), name)
        else:
            layers += _layers(Reader(first, CACHE_BYTES), Path(first.name).stem)
    return layers


def _listed(paths: str | Sequence[str]) -> list[Path]:
    """A folder stands for its streams, in the order in which people count."""
    listed = []
    for path in map(Path, [paths] if isinstance(paths, str | Path) else paths):
        inside = (each for each in path.glob("[!.]*") if each.suffix.lower() == SUFFIX)
        listed += sorted(inside, key=natural_order) if path.is_dir() else [path]
    return listed


def _layers(reader: Reader, name: str) -> list[Layer]:
    array, axes = reader.array, reader.axes
    leading = tuple(axis.size for axis in axes[:-2])

    def page(number: int) -> np.ndarray:
        return np.asarray(array[number] if array.ndim == 3 else array[...])

    keys = {
        "name": name,
        "rgb": False,
        "multiscale": False,
        "contrast_limits": _contrast(reader, page, leading),
        "axis_labels": ["page" if axis.name == PAGES else axis.name for axis in axes],
        "scale": [axis.scale or 1.0 for axis in axes],
        "units": [_unit(axis) for axis in axes],
        "metadata": {"bits": reader.bits, "bayer": reader.bayer, "grid": reader.grid},
    }
    mosaic = LazyPictures(leading, reader.shape, array.dtype, lambda at: page(_number(at, leading)))
    layers: list[Layer] = [(mosaic, keys, "image")]
    if reader.grid is not None:
        try:
            layers.append(_views(reader, leading, keys))
        except InputError as error:
            _log.warning("%s: %s", name, error)
    return layers


def _contrast(
    reader: Reader, page: Callable[[int], np.ndarray], leading: tuple[int, ...]
) -> list[float]:
    """Span the page that napari opens on, which is the middle one, and a few from all over."""
    middle = _number(tuple((size - 1) // 2 for size in leading), leading)
    limits = []
    for number in sorted({middle, *reference_pages(reader.pages)}, reverse=True):
        with suppress(StreamError):  # napari says so when it comes to that page.
            limits += np.percentile(page(number), [0.01, 99.99]).tolist()
    low, high = min(limits, default=0), max(limits, default=0)
    return [low, high if high > low else low + 2**reader.bits - 1]


def _unit(axis: Axis) -> str | None:
    """The axis's unit, unless napari would refuse the whole layer for it."""
    import pint

    if not (axis.scale and axis.unit):
        return None
    try:
        pint.get_application_registry().parse_units(axis.unit)
    except Exception:  # Its parser raises errors of many kinds.
        _log.warning("napari knows no unit %r, so it is left out", axis.unit)
        return None
    return axis.unit


def _number(at: tuple[int, ...], leading: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(at, leading)) if leading else 0


def _views(reader: Reader, leading: tuple[int, ...], keys: dict[str, Any]) -> Layer:
    """Return a hidden layer that lies over the mosaic, with the central view at (0, 0)."""
    counts, colour = reader.view_array, reader.bayer != "none"
    geometry, paged = counts.geometry, reader.array.ndim == 3
    reach, pixel = geometry.reach, np.array(keys["scale"][-2:])
    developed = None
    if isinstance(geometry, Raster):
        # The grid's slight rotation is left out: the two layers agree at the middle of the sensor.
        spacing = geometry.grid.pitch if geometry.is_square else geometry.grid.row_pitch
        middle = geometry.points[..., ::-1].mean(axis=(0, 1))
        developed = _developed(reader.path, geometry) if colour and reader.path else None
    else:
        spacing, middle = 1, np.flip(geometry.centres[0, 0])

    def view(at: tuple[int, ...]) -> np.ndarray:
        number = _number(at[2:], leading)
        if developed:
            return developed(number, (at[0] - reach, at[1] - reach))
        return counts[number, *at[:2]] if paged else counts[at[:2]]

    picture = counts.shape[2 + paged :]
    corner = middle - spacing * (np.array(picture[:2]) - 1) / 2
    sliders = (2 * reach + 1, 2 * reach + 1, *leading)
    own = {
        "name": f"{keys['name']} views",
        "visible": False,
        "rgb": colour,
        "contrast_limits": [0, 255] if developed else keys["contrast_limits"],
        "axis_labels": ["down", "right", *keys["axis_labels"]],
        "scale": [1.0, 1.0, *keys["scale"][:-2], *(spacing * pixel).tolist()],
        "translate": [-reach, -reach, *[0] * len(leading), *(corner * pixel).tolist()],
        "units": [None, None, *keys["units"]],
    }
    views = LazyPictures(sliders, picture, np.uint8 if developed else np.float32, view)
    return views, keys | own, "image"


def _developed(path: Path, raster: Raster) -> _MakeView:
    """A colour view is the one that `lfgnn render` gives."""

    @functools.lru_cache(1)
    def developer(number: int) -> Callable[[Direction], np.ndarray]:
        subject = load_subject(path, Hints(page=number))
        light = light_of(subject.frame, raster, subject.flat, "malvar")
        return lambda view: Look()(light([view]), subject.frame.camera)[0]

    return lambda number, view: developer(number)(view)
