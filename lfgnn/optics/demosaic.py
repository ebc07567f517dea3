"""Gradient-corrected linear demosaicking (Malvar, He and Cutler, 2004)."""

import numpy as np

from lfgnn.io.frame import GREEN, colour_tile
from lfgnn.jit import inner, kernel
from lfgnn.parallel import thread_map

REACH = 2
"""How many samples away a pixel's colour still depends on."""
_BAND = 64


def malvar(mosaic: np.ndarray, bayer: str, threads: int | None = None) -> np.ndarray:
    """float32 `[height, width, 3]` from a mosaic, mirrored at its borders. Mono gets 1 channel."""
    if bayer == "none":
        return np.ascontiguousarray(mosaic, np.float32)[..., None]
    height, width = mosaic.shape
    image, tile = np.empty((height, width, 3), np.float32), colour_tile(bayer)
    rows = np.pad(np.arange(height), REACH, "reflect")

    def fill(top: int) -> None:
        band = mosaic[rows[top : top + _BAND + 2 * REACH]].astype(np.float32, copy=False)
        _fill(np.pad(band, ((0, 0), (REACH, REACH)), "reflect"), tile, image[top : top + _BAND])

    thread_map(fill, range(0, height, _BAND), threads)
    return image


@kernel
def _fill(padded: np.ndarray, tile: np.ndarray, image: np.ndarray) -> None:
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            own, beside = tile[y & 1, x & 1], tile[y & 1, ~x & 1]
            centre, near_x, near_y, far_x, far_y, corners = _rings(padded, y, x)
            image[y, x, own] = centre
            if own == GREEN:
                shared = 5 * centre - corners
                image[y, x, beside] = (shared + 4 * near_x - far_x + far_y / 2) / 8
                image[y, x, 2 - beside] = (shared + 4 * near_y - far_y + far_x / 2) / 8
            else:
                image[y, x, GREEN] = (4 * centre + 2 * (near_x + near_y) - far_x - far_y) / 8
                image[y, x, 2 - own] = (6 * centre + 2 * corners - 1.5 * (far_x + far_y)) / 8


@inner
def _rings(padded: np.ndarray, y: int, x: int) -> tuple[float, ...]:
    """The middle of the 5×5 window at (y, x), and the sums of the samples that share a weight."""
    return (
        padded[y + 2, x + 2],
        padded[y + 2, x + 1] + padded[y + 2, x + 3],
        padded[y + 1, x + 2] + padded[y + 3, x + 2],
        padded[y + 2, x] + padded[y + 2, x + 4],
        padded[y, x + 2] + padded[y + 4, x + 2],
        padded[y + 1, x + 1] + padded[y + 1, x + 3] + padded[y + 3, x + 1] + padded[y + 3, x + 3],
    )
