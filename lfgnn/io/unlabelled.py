"""What can be told about a plain mosaic, whose file says nothing of its camera."""

from dataclasses import replace

import numpy as np

from lfgnn.io.frame import Camera, Frame

_F01 = Camera(
    gains=(1.0, 1.0, 1.27),
    colour_matrix=(3.11, -1.94, -0.17, -0.36, 1.64, -0.28, 0.08, -1.16, 2.08),
)
_ILLUM = Camera(
    gains=(1.38, 1.0, 1.15),
    colour_matrix=(2.23, -1.06, -0.17, -0.43, 1.75, -0.32, -0.2, -0.75, 1.95),
)
_LYTRO_SENSORS = {
    ((3280, 3280), "bggr"): (_F01, 168 / 4096),
    ((5368, 7728), "grbg"): (_ILLUM, 64 / 1024),
}
"""By size and phase: a sensor's typical colours in daylight, and its black level."""


def _sample(frame: Frame) -> np.ndarray:
    """An odd step keeps the Bayer phase."""
    step = int(np.sqrt(frame.pages[0].size) / 400) | 1
    return frame.pages[0, ::step, ::step]


def with_usual_camera(frame: Frame) -> Frame:
    """A mosaic that is exactly a Lytro sensor gets that sensor's usual levels and colours."""
    usual = _LYTRO_SENSORS.get((frame.shape, frame.bayer))
    if usual is None or frame.camera != Camera():
        return frame
    camera, share = usual
    return with_black(replace(frame, camera=camera), share)


def with_black(frame: Frame, share: float) -> Frame:
    """Set the black level to `share` of the frame's range, unless that was taken off before."""
    black = round(share * (1 << frame.bits))
    # Noise and compression take a few samples well below the black level, but hardly any to zero.
    lowest, low = np.percentile(_sample(frame), [0.1, 5])
    if lowest < 0.25 * black or low < 0.75 * black:
        return frame
    return replace(frame, camera=replace(frame.camera, black=black))


def looks_like_bayer(frame: Frame) -> bool:
    """Tell whether the four phases of a frame differ in brightness as under a colour filter."""
    sample = _sample(frame)
    if min(sample.shape) < 64:
        return False
    a, b, c, d = (sample[down::2, right::2].mean() for down, right in np.ndindex(2, 2))
    greens = min(abs(a - d), abs(b - c))
    return bool(np.ptp([a, b, c, d]) > 0.08 * (a + b + c + d) / 4 + 4 * greens)
