"""Measures chosen waves in a raster of tiles over a frame."""

import math
from typing import NamedTuple

import numpy as np

from lfgnn.optics.calibration.patches import Patches, contrast

MIN_PERIODS, _PERIODS = 2.5, 6
_PIXELS_A_PERIOD = 5
_BUDGET = 600_000
"""The pixels of all tiles together, unless `_MAX_STRIDE` takes more."""
_MAX_STRIDE, _MOST_TILES = 400, 20


class Tiles(NamedTuple):
    """Waves, as each tile shows them."""

    places: np.ndarray
    """The tiles' middles, as (x, y) from the origin: `[rows, columns, 2]`."""
    phasors: np.ndarray
    """a·exp(iφ) for the wave a·cos(2πk·(p − origin) + φ): `[rows, columns, waves]`."""
    light: np.ndarray
    """Each tile's share of the light: `[rows, columns]`."""
    independent: float
    """How many tiles there would be without overlap."""


def demodulate(patches: Patches, frequencies: np.ndarray, origin: np.ndarray) -> Tiles:
    """The waves k = `frequencies` `[waves, 2]`, in tiles of a few periods of the first."""
    period = 1 / np.hypot(*frequencies[0])
    level = patches.resolving(period, _PIXELS_A_PERIOD)
    period /= level.scale
    size = tuple(
        min(int(np.clip(side / 2, MIN_PERIODS * period, _PERIODS * period)), side)
        for side in level.shape
    )
    density = min(math.sqrt(_BUDGET / math.prod(level.shape)), 2)
    tops, lefts = (
        _starts(
            side,
            part,
            min(max(part / density, side / _MOST_TILES), max(_MAX_STRIDE / level.scale, part)),
        )
        for side, part in zip(level.shape, size, strict=True)
    )
    down, right = (
        np.hanning(part + 2)[1:-1, None] * np.exp(-2j * np.pi * np.outer(range(part), k)) / part
        for part, k in zip(size, level.scale * frequencies.T[::-1], strict=True)
    )
    across = right.astype(np.complex64).view(np.float32)
    sums, light = [], []
    for top in tops:
        cut = level.cut(np.stack(np.broadcast_arrays(top, lefts), 1), size)
        sums.append(8 * ((contrast(cut) @ across).view(np.complex64) * down).sum(1))
        light.append(level.light(cut) + 1e-9)
    corners = level.to_sensor(np.stack(np.meshgrid(lefts, tops), -1)) - origin
    return Tiles(
        places=corners + level.scale * (np.array(size[::-1]) - 1) / 2,
        phasors=np.array(sums) * np.exp(-2j * np.pi * corners @ frequencies.T),
        light=np.array(light) / np.sum(light),
        independent=float(min(len(tops) * len(lefts), np.prod(level.shape) / np.prod(size))),
    )


def _starts(side: int, part: int, most: float) -> np.ndarray:
    """Tiles at most `most` apart: close enough that a rough frequency loses no cycle between."""
    room = side - part
    count = max(math.ceil(room / most), 2)
    stride = room // count
    return (room - count * stride) // 2 + stride * np.arange(count + 1)
