"""Measures chosen waves in a raster of tiles over a frame."""

from typing import NamedTuple

import numpy as np

from lfgnn.optics.calibration.patches import Patches, contrast

MIN_PERIODS, _PERIODS = 2.5, 7
_TILES, _MAX_STRIDE = 28, 320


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
    step = int(period / 16) | 1
    size = tuple(
        min(int(np.clip(side / 2, MIN_PERIODS * period, _PERIODS * period)), side)
        for side in patches.shape
    )
    tops, lefts = (_starts(side, part) for side, part in zip(patches.shape, size, strict=True))
    ys, xs = (np.arange(0, part, step) for part in size)
    down, right = (
        np.hanning(len(at) + 2)[1:-1, None] * np.exp(-2j * np.pi * np.outer(at, k)) / len(at)
        for at, k in ((ys, frequencies[:, 1]), (xs, frequencies[:, 0]))
    )
    across = right.astype(np.complex64).view(np.float32)
    sums, light = [], []
    for top in tops:
        cut = patches.cut(np.stack(np.broadcast_arrays(top, lefts), 1), size, step)
        sums.append(8 * ((contrast(cut) @ across).view(np.complex64) * down).sum(1))
        light.append(patches.light(cut) + 1e-9)
    corners = np.stack(np.meshgrid(lefts, tops), -1) - origin
    return Tiles(
        places=corners + np.array([xs.mean(), ys.mean()]),
        phasors=np.array(sums) * np.exp(-2j * np.pi * corners @ frequencies.T),
        light=np.array(light) / np.sum(light),
        independent=float(min(len(tops) * len(lefts), np.prod(patches.shape) / np.prod(size))),
    )


def _starts(side: int, part: int) -> np.ndarray:
    """Evenly spaced tiles, close enough that a rough frequency loses no cycle between two."""
    room = side - part
    count = max(min(-(-2 * room // part), _TILES), -(-room // _MAX_STRIDE), 2)
    stride = room // count
    return (room - count * stride) // 2 + stride * np.arange(count + 1)
