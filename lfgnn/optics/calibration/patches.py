"""Cuts patches from a frame, and brings out the lenslets in them whatever the scene."""

import numpy as np

from lfgnn.io.frame import Frame
from lfgnn.optics.statistics import sampled_rows

_PAGES = 8
PHASES = [np.s_[:, down::2, right::2] for down, right in np.ndindex(2, 2)]


class Patches:
    """A frame as calibration looks at it. A stack counts as the mean of some of its pages."""

    def __init__(self, frame: Frame) -> None:
        self.shape = frame.shape
        self._pages = frame.pages[:: -(-len(frame.pages) // _PAGES)]
        # Measured, since most plain images have a black level and do not state it.
        dark, bright = np.percentile(sampled_rows(frame), [0.1, 100])
        self._dark = np.float32(frame.camera.black + max(dark, 0))
        self._clipped = np.float32(frame.camera.black + bright) - self._dark

    def cut(self, corners: np.ndarray, size: tuple[int, ...], step: int = 1) -> np.ndarray:
        """Every `step`th sample from each (top, left), above black: float32 `[count, h, w]`."""
        windows = np.lib.stride_tricks.sliding_window_view(self._pages, size, (1, 2))
        picked = windows[..., ::step, ::step][:, corners[:, 0], corners[:, 1]]
        patches = picked.mean(0, np.float32) if len(picked) > 1 else picked[0].astype(np.float32)
        patches -= self._dark
        return np.maximum(patches, 0, out=patches)

    def light(self, patches: np.ndarray) -> np.ndarray:
        """How much each patch has to show `[count]`: its mean, less so where it is clipped."""
        return patches.mean((1, 2)) * (patches < self._clipped).mean((1, 2), np.float32) ** 2


def contrast(patches: np.ndarray) -> np.ndarray:
    """The logarithm, in which scene and vignetting add.

    Each Bayer phase loses its mean, so that a colour filter, known or not, leaves no wave.
    """
    logarithm = np.log(patches + (0.1 * patches.mean((1, 2), keepdims=True) + 0.5))
    for phase in PHASES:
        logarithm[phase] -= logarithm[phase].mean((1, 2), keepdims=True)
    return logarithm
