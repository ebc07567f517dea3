"""Demosaicking inside one view, from that view's sparse samples and no others.

A view's colours fall in an irregular pattern with gaps of several lenslets. So each sample is read
as sharp brightness, common to all colours, plus a smooth offset for its own colour. The two are
estimated in turn, on square roots, where shadows and highlights weigh alike.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from lfgnn.io.frame import BLUE, GREEN, RED
from lfgnn.optics.geometry.raster import Direction, Raster
from lfgnn.optics.geometry.viewmap import EMPTY, Sites, view_sites
from lfgnn.optics.rendering.resample import light_to_pixels

_COLOUR_WIDTH, _SHARP_WIDTH, _GAP_WIDTH = 2.5, 0.55, 6.0
"""Standard deviations of the Gaussian windows, in lenslets."""
_ROUNDS = 3


def stored_sites(raster: Raster, bayer: str, view: Direction) -> Sites:
    """Return where the samples of the one stored view behind `view` lie."""
    return view_sites(raster.lattice, raster.shape, bayer, raster.stored(view))


def demosaic_view(mosaic: np.ndarray, raster: Raster, bayer: str, view: Direction) -> np.ndarray:
    """Return the picture `[height, width, channels]` of `view`, from a mosaic in linear light."""
    sites = stored_sites(raster, bayer, view)
    roots = np.sqrt(np.maximum(mosaic.reshape(-1)[sites.index], 0))
    colours = (GREEN,) if bayer == "none" else (RED, GREEN, BLUE)
    filled = _fill(roots, sites.colours, colours, raster.lattice.shift > 0)
    light = np.square(raster.from_lattice(filled).clip(0), dtype=np.float32)
    return light_to_pixels(light[:, :, None], raster)[0] * np.float32(raster.is_lit(view))


def _fill(
    samples: np.ndarray, own: np.ndarray, colours: tuple[int, ...], hexagonal: bool
) -> np.ndarray:
    """Fill in all colours, `[rows, columns, colours]`, given each site's `own` colour."""
    masks = np.stack([own == colour for colour in colours], -1)
    known = (own != EMPTY)[..., None]
    samples = samples[..., None]
    by_colour = _Average(masks, _COLOUR_WIDTH, hexagonal)
    sharp = _Average(known, _SHARP_WIDTH, hexagonal)
    means = _Average(masks, _GAP_WIDTH, hexagonal=False)(samples)
    offsets = means - means.mean(-1, keepdims=True)
    for _ in range(_ROUNDS):
        brightness = sharp(samples - (offsets * masks).sum(-1, keepdims=True))
        offsets = by_colour(samples - brightness)
    common = samples - (offsets * masks).sum(-1, keepdims=True)
    return np.where(known, common, brightness) + offsets


class _Average:
    """The Gaussian-weighted mean of the sites in a mask; a wider window bridges its gaps."""

    def __init__(self, mask: np.ndarray, width: float, hexagonal: bool) -> None:
        self.mask, self.width, self.hexagonal = mask.astype(np.float32), width, hexagonal
        self.mass = np.maximum(self._sum(self.mask), np.float32(1e-20))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._sum(values * self.mask) / self.mass

    def _sum(self, values: np.ndarray) -> np.ndarray:
        wide = gaussian_filter(values, _GAP_WIDTH, axes=(0, 1), truncate=2.5) / 1000
        if not self.hexagonal:
            return gaussian_filter(values, self.width, axes=(0, 1)) + wide
        # With twice the columns, odd rows sit where they really are: half a site to the right.
        spread = np.zeros((values.shape[0], 2 * values.shape[1], values.shape[2]), np.float32)
        spread[::2, ::2], spread[1::2, 1::2] = values[::2], values[1::2]
        spread = gaussian_filter(spread, (self.width * 2 / 3**0.5, self.width * 2), axes=(0, 1))
        wide[::2] += spread[::2, ::2]
        wide[1::2] += spread[1::2, 1::2]
        return wide
