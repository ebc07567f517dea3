"""Gradient-corrected linear demosaicking (Malvar, He and Cutler, 2004)."""

import numpy as np

from lfgnn.io.frame import GREEN, colour_tile
from lfgnn.support.jit import inner, kernel
from lfgnn.support.parallel import thread_map

REACH = 2
"""How many samples away a pixel's colour still depends on."""
_BAND = 64
_OWN, _GREEN, _ALONG_ROW, _ALONG_COLUMN, _OPPOSITE = range(5)


def malvar(mosaic: np.ndarray, bayer: str, threads: int | None = None) -> np.ndarray:
    """Demosaic to float32 `[height, width, 3]`, with mirrored borders. Mono gets 1 channel."""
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
    width = image.shape[1]
    filtered = np.empty((5, width), np.float32)
    for y in range(image.shape[0]):
        _filter(padded[y : y + 5], filtered)
        for phase in range(2):
            own, beside = tile[y & 1, phase], tile[y & 1, 1 - phase]
            for colour in range(3):
                source, target = filtered[_choose(colour, own, beside)], image[y, :, colour]
                for pair in range((width + 1 - phase) // 2):
                    x = np.uint64(2 * pair + phase)
                    target[x] = source[x]


@inner
def _choose(colour: int, own: int, beside: int) -> int:
    """Choose the filter for `colour` at a sample of colour `own`, whose row also has `beside`."""
    if colour == own:
        return _OWN
    if own == GREEN:
        return _ALONG_ROW if colour == beside else _ALONG_COLUMN
    return _GREEN if colour == GREEN else _OPPOSITE


@inner
def _filter(rows: np.ndarray, filtered: np.ndarray) -> None:
    """Apply every filter at every sample of the middle one of five padded rows."""
    for x in range(filtered.shape[1]):
        centre = rows[2, x + 2]
        near_x, near_y = rows[2, x + 1] + rows[2, x + 3], rows[1, x + 2] + rows[3, x + 2]
        far_x, far_y = rows[2, x] + rows[2, x + 4], rows[0, x + 2] + rows[4, x + 2]
        corners = rows[1, x + 1] + rows[1, x + 3] + rows[3, x + 1] + rows[3, x + 3]
        filtered[_OWN, x] = centre
        filtered[_GREEN, x] = (4 * centre + 2 * (near_x + near_y) - far_x - far_y) / 8
        filtered[_ALONG_ROW, x] = (5 * centre - corners + 4 * near_x - far_x + far_y / 2) / 8
        filtered[_ALONG_COLUMN, x] = (5 * centre - corners + 4 * near_y - far_y + far_x / 2) / 8
        filtered[_OPPOSITE, x] = (6 * centre + 2 * corners - 1.5 * (far_x + far_y)) / 8
