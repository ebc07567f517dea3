"""Finds hot pixels in a devignetted mosaic, and fills them from their neighbours.

No lens puts light on one pixel alone. A sample is hot if it stands above the brightest of the eight
nearest samples of its colour by

    excess > _LEAST + _SHARE · brightest + _CONTRAST · (brightest − darkest)

and, under a colour filter, well above the four samples that it touches. Leaving a neighbour out
only makes this easier to meet, so a part of the mosaic is enough to clear most of its samples.
"""

import numpy as np

_LEAST, _SHARE, _CONTRAST, _OVER_TOUCHING = 0.02, 0.25, 4, 1.5
_AROUND = np.array([(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right])
_TOUCHING = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
_BAND = 1 << 17


def suspects(light: np.ndarray, bayer: str, known: np.ndarray | None = None) -> np.ndarray:
    """List the samples that may be hot, as `y · width + x`, in a mosaic right at `known`."""
    if known is not None:
        part = np.full(light.shape, np.nan, np.float32)
        part.flat[known] = light.flat[known]
        return known[_stand_out(part, bayer, known)]
    reach, width, found = _reach(bayer), light.shape[1], []
    step = max(_BAND // width, 1)
    for top in range(0, len(light), step):
        band = light[top : top + step]
        beside = np.full(band.shape, -np.inf, np.float32)
        beside[:, reach:] = band[:, :-reach]
        np.maximum(beside[:, :-reach], band[:, reach:], out=beside[:, :-reach])
        found.append(top * width + np.flatnonzero(band > beside + _margin(beside)))
    return np.concatenate(found)


def neighbours(shape: tuple[int, ...], bayer: str, index: np.ndarray) -> np.ndarray:
    """Return the samples that `repair` reads around those of `index`."""
    places, inside = _places(shape, index, np.concatenate([_reach(bayer) * _AROUND, _TOUCHING]))
    return np.unique(places[inside])


def repair(light: np.ndarray, bayer: str, index: np.ndarray) -> int:
    """Give the hot ones among the samples of `index` their neighbours' median; count them."""
    hot = index[_stand_out(light, bayer, index)]
    around = _values(light, hot, _reach(bayer) * _AROUND)
    is_alone = np.isnan(around).all(0)
    if len(hot := hot[~is_alone]):
        light.flat[hot] = np.nanmedian(around[:, ~is_alone], 0)
    return len(hot)


def _reach(bayer: str) -> int:
    return 1 if bayer == "none" else 2


def _margin(brightest: np.ndarray) -> np.ndarray:
    return np.float32(_LEAST) + np.float32(_SHARE) * np.maximum(brightest, 0)


def _stand_out(light: np.ndarray, bayer: str, index: np.ndarray) -> np.ndarray:
    """Mark those of `index` that no neighbour clears. A neighbour that is NaN is unknown."""
    own, around = light.take(index), _values(light, index, _reach(bayer) * _AROUND)
    brightest, darkest = np.fmax.reduce(around), np.fmin.reduce(around)
    is_cleared = own <= brightest + _margin(brightest) + _CONTRAST * (brightest - darkest)
    if bayer != "none":
        is_cleared |= own <= _OVER_TOUCHING * np.fmax.reduce(_values(light, index, _TOUCHING))
    return ~is_cleared


def _values(light: np.ndarray, index: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the light `[steps, index]` at each step from each sample, or NaN off the sensor."""
    places, inside = _places(light.shape, index, steps)
    return np.where(inside, light.take(places, mode="clip"), np.float32(np.nan))


def _places(
    shape: tuple[int, ...], index: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    y, x = np.divmod(index, shape[1])
    y, x = y + steps[:, :1], x + steps[:, 1:]
    return y * shape[1] + x, (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])
