"""Refocusing: every view is shifted in step with its direction, and the light is added."""

import numpy as np

from lfgnn.optics.rendering.slicing import between
from lfgnn.support.jit import kernel


def shift_and_add(
    pictures: np.ndarray, views: np.ndarray, weights: np.ndarray, focus: float
) -> np.ndarray:
    """Σ weight · picture(y − focus·down, x − focus·right): float32 `[height, width, channels]`.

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
