"""From a raw mosaic to pictures, after Dansereau, Pizarro and Williams (2013).

`tone.linear` does black level, devignetting and white balance; `malvar` the demosaicking;
`slice_views` alignment, slicing and resampling; `develop` the colour matrix and gamma.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lfgnn.io.frame import Camera, Frame
from lfgnn.optics.geometry.raster import Direction, Raster
from lfgnn.optics.geometry.subimages import Subimages
from lfgnn.optics.geometry.viewmap import EMPTY
from lfgnn.optics.rendering import hot_pixels
from lfgnn.optics.rendering.demosaic import REACH, malvar
from lfgnn.optics.rendering.develop import develop
from lfgnn.optics.rendering.resample import light_to_pixels
from lfgnn.optics.rendering.scale import linearised
from lfgnn.optics.rendering.shading import Shading
from lfgnn.optics.rendering.slicing import cut_views, footprint, shift_and_add, slice_views
from lfgnn.optics.rendering.tone import GAIN_FLOOR, Flat, linear
from lfgnn.optics.rendering.view_demosaic import demosaic_view, stored_sites
from lfgnn.support.parallel import Progress, thread_count, thread_map

_log = logging.getLogger(__name__)

Light = Callable[[Sequence[Direction]], np.ndarray]
"""Gives views in linear light: float32 `[views, height, width, channels]`. Thread-safe."""


@dataclass(frozen=True)
class Look:
    """How linear light becomes levels."""

    depth: int = 8
    gamma: bool = True
    exposure: float = 0.0
    """In stops, on top of the camera's own bias."""

    def __call__(self, light: np.ndarray, camera: Camera) -> np.ndarray:
        stops = self.exposure + (camera.exposure_bias or 0)
        light = light * np.float32(2**stops) if stops else light
        return develop(light, camera.colour_matrix, self.gamma, self.depth)


def needed_samples(raster: Raster, bayer: str, view: Direction, demosaic: str) -> np.ndarray:
    """Return the samples that `light_of` reads for `view`, as `y · width + x`."""
    if demosaic == "view":
        index = stored_sites(raster, bayer, view).index
        return index[index != EMPTY]
    return footprint(raster, [view], 0 if bayer == "none" else REACH)


def light_of(
    frame: Frame,
    raster: Raster,
    flat: Flat,
    demosaic: str,
    only: Direction | None = None,
    threads: int | None = None,
    fills_hot: bool = False,
) -> Light:
    """Return the views of one mosaic. With `only`, no other view is sure to be right.

    `fills_hot` replaces hot pixels, unless `demosaic` keeps each view to its own samples.
    """
    index = None if only is None else needed_samples(raster, frame.bayer, only, demosaic)
    mosaic = _linear_at(frame, flat, index, threads)
    if fills_hot and demosaic != "view":
        suspects = hot_pixels.suspects(mosaic, frame.bayer, index)
        if index is not None and isinstance(flat, Shading):
            more = np.setdiff1d(hot_pixels.neighbours(frame.shape, frame.bayer, suspects), index)
            mosaic.reshape(-1)[more] /= _response(flat, more)
        _fill_hot(mosaic, frame.bayer, suspects)
    np.minimum(mosaic, 1, out=mosaic)  # Or the balance would tint clipped highlights.
    if demosaic == "view":
        return lambda views: np.stack(
            [demosaic_view(mosaic, raster, frame.bayer, v) for v in views]
        )
    return partial(slice_views, malvar(mosaic, frame.bayer, threads), raster, is_light=True)


def doubtful_samples(frame: Frame, flat: Flat, index: np.ndarray) -> np.ndarray:
    """List what `fills_hot` reads besides the `needed_samples` of `index`, judging by those."""
    suspects = hot_pixels.suspects(_linear_at(frame, flat, index, None), frame.bayer, index)
    return np.setdiff1d(hot_pixels.neighbours(frame.shape, frame.bayer, suspects), index)


def light_of_subimages(
    frame: Frame, subimages: Subimages, flat: Flat, threads: int | None, fills_hot: bool
) -> Light:
    """Return the views of a Fourier microscope's mosaic."""
    mosaic = _linear_at(frame, flat, None, threads)
    if fills_hot:
        _fill_hot(mosaic, frame.bayer, hot_pixels.suspects(mosaic, frame.bayer))
    np.minimum(mosaic, 1, out=mosaic)
    return partial(cut_views, malvar(mosaic, frame.bayer, threads), subimages)


def _fill_hot(mosaic: np.ndarray, bayer: str, suspects: np.ndarray) -> None:
    if count := hot_pixels.repair(mosaic, bayer, suspects):
        _log.info("hot pixels filled from their neighbours: %d; hot_pixels=keep shows them", count)


def _linear_at(
    frame: Frame, flat: Flat, index: np.ndarray | None, threads: int | None
) -> np.ndarray:
    """Return the mosaic's light. With `index`, a model of the shading applies only there."""
    if index is not None and isinstance(flat, Shading):
        mosaic = linear(frame, None)
        mosaic.reshape(-1)[index] /= _response(flat, index)
        return mosaic
    frame = linearised(frame)
    mosaic, rows = np.empty(frame.shape, np.float32), -(-frame.shape[0] // thread_count(threads))

    def fill(top: int) -> None:
        mosaic[top : top + rows] = linear(frame, flat, slice(top, top + rows))

    thread_map(fill, range(0, len(mosaic), rows), threads)
    return mosaic


def _response(shading: Shading, index: np.ndarray) -> np.ndarray:
    return shading.at(index).clip(GAIN_FLOOR)


def light_of_lenslets(
    levels: np.ndarray, like: Frame, raster: Raster, shading: Shading | None
) -> np.ndarray:
    """Make one picture from the raw red, green and blue at the centre of each lenslet.

    `like` gives their depth, camera and domain.
    """
    picked = raster.from_lattice(levels)
    rows, columns, _ = picked.shape
    cells = picked[..., [0, 1, 1, 2]].reshape(rows, columns, 2, 2).swapaxes(1, 2)
    is_mono = like.bayer == "none"
    like = replace(like, camera=replace(like.camera, dark=None))
    mosaic = replace(like, samples=cells.reshape(2 * rows, -1), bayer="none" if is_mono else "rggb")
    light = linear(mosaic, None)
    light = np.stack([light[::2, ::2], light[::2, 1::2], light[1::2, 1::2]], -1)
    if shading is not None:
        x, y = np.moveaxis(np.rint(raster.centres).astype(np.int64), -1, 0)
        light /= _response(shading, y * raster.shape[1] + x)[..., None]
    light = np.minimum(light[..., 1:2] if is_mono else light, 1)
    return light_to_pixels(light[:, :, None], raster)[0]


def fill_views(
    pictures: Callable[[Sequence[Direction]], np.ndarray],
    directions: Sequence[Sequence[Direction]],
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Return `pictures` of each row of `directions`: `[rows, columns, height, width, channels]`."""
    first = pictures(directions[0][:1])
    if len(directions) == len(directions[0]) == 1:
        return first[None]
    views = np.empty((len(directions), len(directions[0]), *first.shape[1:]), first.dtype)

    def fill(row: int) -> None:
        views[row] = pictures(directions[row])

    thread_map(fill, range(len(directions)), threads, progress)
    return views


def illumination(frame: Frame, raster: Raster) -> np.ndarray:
    """Return each view's mean light on the sensor, over the brightest view's: `[rows, columns]`."""
    frame, centres = linearised(frame), raster.centres.reshape(-1, 2)
    centres = centres[:: max(len(centres) // 4000, 1)]
    light = np.zeros((2 * raster.reach + 1,) * 2)
    for row, views in enumerate(raster.directions()):
        for column, view in enumerate(views):
            places = np.rint(centres + raster.offset(view)).astype(np.int64)
            x, y = places.clip(0, np.flip(frame.shape) - 1).T
            level = frame.samples[y, x].mean() - frame.camera.black
            light[row, column] = max(level, 1e-3) * raster.is_lit(view)
    return light / light.max()


def refocus(
    light: Light,
    raster: Raster | Subimages,
    weights: np.ndarray,
    focus: float,
    threads: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Average all views, weighted and shifted for `focus`: float32 `[height, width, channels]`."""
    directions, shares = raster.directions(), weights / weights.sum()

    def add(row: int) -> np.ndarray:
        views = directions[row]
        steps = [raster.baseline(v) for v in views] if isinstance(raster, Subimages) else views
        return shift_and_add(light(views), np.array(steps, float), shares[row], focus)

    return np.sum(thread_map(add, range(len(directions)), threads, progress), axis=0)
