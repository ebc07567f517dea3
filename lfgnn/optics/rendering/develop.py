"""The last step of rendering: colour matrix, gamma and whole numbers."""

from collections.abc import Sequence

import numpy as np

from lfgnn.optics.rendering.tone import encode_gamma
from lfgnn.support.jit import kernel

_KNOTS = 1 << 14


def develop(
    pictures: np.ndarray, matrix: Sequence[float] | None, gamma: bool, depth: int
) -> np.ndarray:
    """Turn balanced linear light `[..., channels]`, with white at 1, into `depth`-bit levels."""
    channels = pictures.shape[-1]
    mix = np.eye(channels) if matrix is None or channels == 1 else np.reshape(matrix, (3, 3))
    light = np.arange(_KNOTS + 2) / _KNOTS
    curve = (encode_gamma(light.clip(0, 1)) if gamma else light) * (2**depth - 1) + 0.5
    levels = np.empty(pictures.shape, np.uint16)
    pixels = np.ascontiguousarray(pictures, np.float32).reshape(-1, channels)
    _develop(pixels, mix.astype(np.float32), curve.astype(np.float32), levels.reshape(pixels.shape))
    return levels.astype(np.uint8) if depth <= 8 else levels


@kernel
def _develop(pixels: np.ndarray, mix: np.ndarray, curve: np.ndarray, levels: np.ndarray) -> None:
    for pixel in range(pixels.shape[0]):
        for channel in range(pixels.shape[1]):
            light = np.float32(0)
            for source in range(pixels.shape[1]):
                light += mix[channel, source] * pixels[pixel, source]
            place = min(light, np.float32(1)) * np.float32(_KNOTS) if light > 0 else np.float32(0)
            knot = np.uint32(place)
            rise = curve[knot + 1] - curve[knot]
            levels[pixel, channel] = curve[knot] + (place - np.float32(knot)) * rise
