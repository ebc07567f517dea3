"""The views of a Fourier light field microscope, cut from its demosaicked frame."""

from collections.abc import Sequence

import numpy as np

from lfgnn.optics.geometry.raster import Direction
from lfgnn.optics.geometry.subimages import Subimages


def cut_views(image: np.ndarray, subimages: Subimages, views: Sequence[Direction]) -> np.ndarray:
    """Pictures `[views, side, side, channels]` from float32 `[sensor rows, columns, channels]`.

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
