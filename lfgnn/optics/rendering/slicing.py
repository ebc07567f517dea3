"""Alignment and slicing: the same place under every lenslet of a demosaicked image is a view."""

from collections.abc import Sequence

import numpy as np

from lfgnn.optics.geometry.raster import Direction, Raster
from lfgnn.optics.geometry.subimages import Subimages
from lfgnn.optics.rendering.resample import light_to_pixels, to_pixels
from lfgnn.support.jit import inner, kernel


def slice_views(
    image: np.ndarray, raster: Raster, views: Sequence[Direction], is_light: bool = False
) -> np.ndarray:
    """Slice `[sensor rows, columns, channels]` into `[views, height, width, channels]`.

    Views that are not lit are black. `is_light` tells that the image is linear. A row of views at
    a time reads memory in order.
    """
    offsets = np.array([raster.offset(view) for view in views])
    values = np.empty((*raster.centres.shape[:2], len(views), image.shape[2]), np.float32)
    _sample(image, raster.centres, offsets, values)
    pictures = (light_to_pixels if is_light else to_pixels)(values, raster)
    pictures[[not raster.is_lit(view) for view in views]] = 0
    return pictures


def footprint(raster: Raster, views: Sequence[Direction], reach: int) -> np.ndarray:
    """List the samples `y · width + x` that `views` read, if demosaicking reaches `reach` far."""
    read = np.zeros(raster.shape, np.bool_)
    offsets = np.array([raster.offset(view) for view in views])
    _mark(raster.centres, offsets, reach, read)
    return np.flatnonzero(read)


@inner
def between(position: float, size: int) -> tuple[int, int, np.float32]:
    """Return the two indices around `position`, kept below `size`, and the second one's weight."""
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return low, min(low + 1, size - 1), np.float32(position - low)


@kernel
def _sample(
    image: np.ndarray, centres: np.ndarray, offsets: np.ndarray, values: np.ndarray
) -> None:
    height, width, channels = image.shape
    for row in range(centres.shape[0]):
        for column in range(centres.shape[1]):
            for view in range(len(offsets)):
                x0, x1, right = between(centres[row, column, 0] + offsets[view, 0], width)
                y0, y1, down = between(centres[row, column, 1] + offsets[view, 1], height)
                for c in range(channels):
                    top = image[y0, x0, c] + right * (image[y0, x1, c] - image[y0, x0, c])
                    bottom = image[y1, x0, c] + right * (image[y1, x1, c] - image[y1, x0, c])
                    values[row, column, view, c] = top + down * (bottom - top)


@kernel
def _mark(centres: np.ndarray, offsets: np.ndarray, reach: int, read: np.ndarray) -> None:
    height, width = read.shape
    for row in range(centres.shape[0]):
        for column in range(centres.shape[1]):
            for view in range(len(offsets)):
                x0, x1, _ = between(centres[row, column, 0] + offsets[view, 0], width)
                y0, y1, _ = between(centres[row, column, 1] + offsets[view, 1], height)
                # Malvar's filters reach only samples within a diamond around their pixel.
                for y in range(max(y0 - reach, 0), min(y1 + reach + 1, height)):
                    spare = reach - max(y0 - y, y - y1, 0)
                    read[y, max(x0 - spare, 0) : x1 + spare + 1] = True


def shift_and_add(
    pictures: np.ndarray, views: np.ndarray, weights: np.ndarray, focus: float
) -> np.ndarray:
    """Return Σ weight · picture(y − focus·down, x − focus·right): `[height, width, channels]`.

    `pictures` is `[views, height, width, channels]`, in linear light, and `views` holds each one's
    (down, right). What moves by −`focus` pixels from a view to the next becomes sharp, so a larger
    `focus` is nearer to the camera.
    """
    total = np.zeros(pictures.shape[1:], np.float32)
    for picture, (down, right), weight in zip(pictures, views, weights, strict=True):
        _add_shifted(picture, -focus * down, -focus * right, np.float32(weight), total)
    return total


@kernel
def _add_shifted(
    picture: np.ndarray, dy: float, dx: float, weight: np.float32, total: np.ndarray
) -> None:
    height, width, channels = picture.shape
    for y in range(height):
        y0, y1, down = between(y + dy, height)
        line = weight * (picture[y0] + down * (picture[y1] - picture[y0]))
        for x in range(width):
            x0, x1, right = between(x + dx, width)
            for c in range(channels):
                total[y, x, c] += line[x0, c] + right * (line[x1, c] - line[x0, c])


def cut_views(image: np.ndarray, subimages: Subimages, views: Sequence[Direction]) -> np.ndarray:
    """Cut `[views, side, side, channels]` from float32 `[sensor rows, columns, channels]`.

    Each has its lenslet's centre in its middle, and stands as the sensor does. What belongs to
    another lenslet or lies off the sensor is black.
    """
    side = subimages.side
    pictures = np.zeros((len(views), side, side, image.shape[2]), np.float32)
    for picture, view in zip(pictures, views, strict=True):
        if subimages.is_lit(view):
            corner = np.flip(subimages.centres[view]) - (side - 1) / 2
            (top, left), (down, right) = np.floor(corner).astype(int), (corner % 1).tolist()
            window = _window(image, top, left, side + 1)
            window = window[:-1] + down * (window[1:] - window[:-1])
            picture[:] = window[:, :-1] + right * (window[:, 1:] - window[:, :-1])
            picture[~subimages.inside] = 0
    return pictures


def _window(image: np.ndarray, top: int, left: int, side: int) -> np.ndarray:
    window = np.zeros((side, side, image.shape[2]), np.float32)
    part = image[max(top, 0) : top + side, max(left, 0) : left + side]
    window[max(-top, 0) :, max(-left, 0) :][: part.shape[0], : part.shape[1]] = part
    return window
