"""napari's reader of streams: a layer of the mosaic and one of its views, both decoded on demand.

napari matches the axes of its layers from the last. So the views are `[down, right, ..., y, x]`,
and the sliders for time, depth and channel move both layers. This module does not import napari.
"""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import InputError
from lfgnn.io.stack import Axis
from lfgnn.optics.geometry.raster import Direction, Raster
from lfgnn.optics.rendering.render import Look, light_of
from lfgnn.optics.rendering.slicing import slice_views
from lfgnn.plugins.pictures import LazyPictures
from lfgnn.viewer.subject import Hints, load_subject

Layer = tuple[LazyPictures, dict[str, Any], str]
"""Its data, the arguments of `napari.Viewer.add_image`, and its kind."""
_MakeView = Callable[[int, Direction], np.ndarray]
"""Gives one view of one page."""


def get_reader(path: str | Sequence[str]) -> Callable[[Any], list[Layer]] | None:
    """The function that reads one stream or several, if that is what `path` names."""
    return read_layers if all(map(is_stream, _listed(path))) else None


def read_layers(paths: str | Sequence[str]) -> list[Layer]:
    """The layers of each stream. Only its first page is decoded, to set the contrast."""
    return [layer for path in _listed(paths) for layer in _layers(path)]


def _listed(paths: str | Sequence[str]) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | Path) else list(map(Path, paths))


def _layers(path: Path) -> list[Layer]:
    reader = Reader(path)  # The file closes once no layer reads from it.
    reader.warn_of_other_stacks()
    array, axes = reader.array, _axes(reader)
    leading = tuple(axis.size for axis in axes[:-2])

    def page(number: int) -> np.ndarray:
        return np.asarray(array[number] if array.ndim == 3 else array[...])

    low, high = np.percentile(page(0), [0.01, 99.99]).tolist()
    keys = {
        "name": path.stem,
        "rgb": False,
        "multiscale": False,
        "contrast_limits": [low, high if high > low else low + 2**reader.bits - 1],
        "axis_labels": [axis.name for axis in axes],
        "scale": [axis.scale or 1.0 for axis in axes],
        "units": [_unit(axis) for axis in axes],
        "metadata": {"bits": reader.bits, "bayer": reader.bayer, "grid": reader.grid},
    }
    mosaic = LazyPictures(leading, reader.shape, array.dtype, lambda at: page(_number(at, leading)))
    layers: list[Layer] = [(mosaic, keys, "image")]
    if reader.grid is not None:
        try:
            layers.append(_views(path, Raster(reader.grid, reader.shape), page, leading, keys))
        except InputError as error:
            logging.getLogger(__name__).warning("%s: %s", path.name, error)
    return layers


def _axes(reader: Reader) -> tuple[Axis, ...]:
    """The source's own, if it named them."""
    stack = reader.stack
    if math.prod(axis.size for axis in stack.axes) == math.prod(stack.shape) and stack.axes[1:]:
        return stack.axes
    return tuple(map(Axis, ("page", "Y", "X")[-len(stack.shape) :], stack.shape))


def _unit(axis: Axis) -> str | None:
    """The axis's unit, unless napari would refuse the whole layer for it."""
    import pint

    if not (axis.scale and axis.unit):
        return None
    try:
        pint.get_application_registry().parse_units(axis.unit)
    except Exception:  # Its parser raises errors of many kinds.
        logging.getLogger(__name__).warning("napari knows no unit %r, so it is left out", axis.unit)
        return None
    return axis.unit


def _number(at: tuple[int, ...], leading: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(at, leading)) if leading else 0


def _views(
    path: Path,
    raster: Raster,
    page: Callable[[int], np.ndarray],
    leading: tuple[int, ...],
    keys: dict[str, Any],
) -> Layer:
    """A hidden layer that lies over the mosaic, with the central view at (0, 0)."""
    _ = raster.centres  # A frame that holds no whole lenslet is refused here, not while drawing.
    reach, colour = raster.reach, keys["metadata"]["bayer"] != "none"
    view = _developed(path, raster) if colour else _counts(page, raster)
    views = LazyPictures(
        (2 * reach + 1, 2 * reach + 1, *leading),
        (*raster.size, 3) if colour else raster.size,
        np.uint8 if colour else np.float32,
        lambda at: view(_number(at[2:], leading), (at[0] - reach, at[1] - reach)),
    )
    # The grid's slight rotation is left out: the two layers agree at the middle of the sensor.
    pixel, points = np.array(keys["scale"][-2:]), raster.points[..., ::-1]
    spacing = raster.grid.pitch if raster.is_square else raster.grid.row_pitch
    corner = points.mean(axis=(0, 1)) - spacing * (np.array(raster.size) - 1) / 2
    own = {
        "name": f"{keys['name']} views",
        "visible": False,
        "rgb": colour,
        "contrast_limits": [0, 255] if colour else keys["contrast_limits"],
        "axis_labels": ["down", "right", *keys["axis_labels"]],
        "scale": [1.0, 1.0, *keys["scale"][:-2], *(spacing * pixel).tolist()],
        "translate": [-reach, -reach, *[0] * len(leading), *(corner * pixel).tolist()],
        "units": [None, None, *keys["units"]],
    }
    return views, keys | own, "image"


def _counts(page: Callable[[int], np.ndarray], raster: Raster) -> _MakeView:
    """A mono view keeps the camera's counts, so that it can be measured."""
    mosaic = functools.lru_cache(1)(lambda number: page(number).astype(np.float32)[..., None])
    return lambda number, view: slice_views(mosaic(number), raster, [view])[0, ..., 0]


def _developed(path: Path, raster: Raster) -> _MakeView:
    """A colour view is the one that `lfgnn render` gives."""

    @functools.lru_cache(1)
    def developer(number: int) -> Callable[[Direction], np.ndarray]:
        subject = load_subject(path, Hints(page=number))
        light = light_of(subject.frame, raster, subject.flat, "malvar")
        return lambda view: Look()(light([view]), subject.frame.camera)[0]

    return lambda number, view: developer(number)(view)
