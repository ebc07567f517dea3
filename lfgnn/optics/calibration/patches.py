"""Cuts patches from a frame, and brings out the lenslets in them whatever the scene."""

import copy
from functools import cached_property

import numpy as np

from lfgnn.io.frame import Frame
from lfgnn.optics.statistics import sampled_rows

_PAGES = 8
_LARGE = 1 << 24
"""Samples from which on it is cheaper to cut patches than to halve the whole frame once."""
PHASES = [np.s_[:, down::2, right::2] for down, right in np.ndindex(2, 2)]


class Patches:
    """A frame as calibration looks at it. A stack counts as the mean of some of its pages.

    Each of its pixels is the mean of `scale` × `scale` samples.
    """

    def __init__(self, frame: Frame) -> None:
        self.sensor = self.shape = frame.shape
        self.scale = 1
        pages = frame.pages[:: -(-len(frame.pages) // _PAGES)]
        image = pages[0] if len(pages) == 1 else pages.mean(0, np.float32)
        if frame.camera.dark is not None:
            image = image - frame.camera.dark
        self._image = image
        # Measured, since most plain images have a black level and do not state it.
        rows = sampled_rows(Frame(image, frame.bits))
        stated = frame.camera.black if frame.camera.dark is None else 0
        self._dark = np.float32(max(np.quantile(rows.ravel()[::3], 0.001), stated))
        self._clipped = np.float32(rows.max()) - self._dark

    @cached_property
    def halved(self) -> "Patches":
        """Return the same frame with half as many pixels each way. It has no Bayer pattern."""
        half = copy.copy(self)
        height, width = half.shape = self.shape[0] // 2, self.shape[1] // 2
        half.scale, half._image = 2 * self.scale, np.empty(half.shape, np.float32)
        for top in range(0, height, 32):
            band = self._image[2 * top : 2 * min(top + 32, height), : 2 * width]
            pairs = np.add(band[::2], band[1::2], dtype=np.float32)
            np.add(pairs[:, ::2], pairs[:, 1::2], out=half._image[top : top + 32])
        half._image *= np.float32(0.25)
        return half

    def resolving(self, length: float, pixels: float) -> "Patches":
        """Return the coarsest halving in which `length` samples still span that many pixels."""
        level = self
        if self.shape[0] * self.shape[1] >= _LARGE and length < 4 * pixels * self.scale:
            return self
        while length >= 2 * level.scale * pixels and min(level.shape) >= 2:
            level = level.halved
        return level

    def to_sensor(self, points: np.ndarray) -> np.ndarray:
        """Convert places among these pixels to places among the sensor's samples."""
        return (points + 0.5) * self.scale - 0.5

    def from_sensor(self, points: np.ndarray) -> np.ndarray:
        """Convert places among the sensor's samples to places among these pixels."""
        return (points + 0.5) / self.scale - 0.5

    def cut(self, corners: np.ndarray, size: tuple[int, ...], step: int = 1) -> np.ndarray:
        """Cut every `step`th pixel from each (top, left), above black: `[count, h, w]`."""
        windows = np.lib.stride_tricks.sliding_window_view(self._image, size)
        picked = windows[..., ::step, ::step][corners[:, 0], corners[:, 1]]
        patches = np.subtract(picked, self._dark, dtype=np.float32)
        return np.maximum(patches, 0, out=patches)

    def light(self, patches: np.ndarray) -> np.ndarray:
        """Weigh each patch by its mean, and by less where it is clipped: `[count]`."""
        flat = patches.reshape(len(patches), -1)
        unclipped = np.count_nonzero(flat[:, ::3] < self._clipped, axis=1) / flat[0, ::3].size
        return flat.mean(1) * unclipped**2


def contrast(patches: np.ndarray, lift: float = 0.1) -> np.ndarray:
    """Return the logarithm, in which scene and vignetting add.

    `lift` times each patch's mean is added first, which keeps the noise of its gaps down.
    Each Bayer phase loses its mean, so that a colour filter, known or not, leaves no wave.
    """
    count, height, width = patches.shape
    logarithm = patches + (lift * patches.reshape(count, -1).mean(1)[:, None, None] + 0.5)
    np.log(logarithm, out=logarithm)
    down, right = (np.eye(2, dtype=np.float32)[np.arange(side) % 2] for side in (height, width))
    sizes = np.outer(down.sum(0), right.sum(0)).clip(1)
    logarithm -= down @ (down.T @ logarithm @ right / sizes) @ right.T
    return logarithm
