"""Which level is white, where a file does not say how deep its samples are."""

from dataclasses import replace

import numpy as np

from lfgnn.io.frame import Camera, Frame

_HEADROOM = 1.25
"""White lies that many times as far above black as the highlights do."""
_HIGHLIGHTS, _FEWEST = 1e-4, 32
"""The share of a page's samples that are highlights, and their least number."""
_LEAST_RANGE = 64
"""Levels from black to white, so that an unlit frame is not rendered as bright noise."""
_BUDGET = 1 << 20


def is_guessed(frame: Frame) -> bool:
    """Whether only the samples themselves can tell the frame's scale."""
    is_wide = frame.samples.dtype != np.uint8
    return is_wide and frame.domain == "sensor" and frame.camera.saturation is None


def highlights(frame: Frame) -> int:
    """The level that the brightest parts of the brightest page reach.

    Each sample counts as the lesser of itself and a sample of its colour diagonally beside it,
    so hot pixels, rows and columns do not count, however many there are.
    """
    reach = (1 if frame.bayer == "none" else 2) * (min(frame.shape) > 2)
    step = int(np.sqrt(frame.pages[0].size / _BUDGET)) | 1
    height, width = (side - reach for side in frame.shape)
    parts = np.s_[:height:step, :width:step], np.s_[reach::step, reach::step]
    dark, levels = frame.camera.dark, []
    for page in frame.pages:
        pair = [page[at] if dark is None else page[at] - dark[at] for at in parts]
        lesser = np.minimum(*pair).ravel()
        rank = min(max(round(_HIGHLIGHTS * lesser.size), _FEWEST), lesser.size)
        levels.append(np.partition(lesser, -rank)[-rank])
    return int(
        np.clip(round(float(max(levels))) + (dark is not None) * frame.camera.black, 0, 65535)
    )


def with_peak(frame: Frame) -> Camera:
    """The frame's camera, with its highlights measured if the scale depends on them."""
    return replace(frame.camera, peak=highlights(frame) if is_guessed(frame) else None)


def white_level(frame: Frame) -> int:
    """The level that is rendered as white: the sensor's saturation, or else above `Camera.peak`."""
    black, peak = frame.camera.black, frame.camera.peak
    if peak is None or not is_guessed(frame):
        return frame.saturation
    if peak >= max(255, black + 1) and not peak & (peak + 1):  # Such highlights are saturated.
        return peak
    return max(min(black + max(round(_HEADROOM * (peak - black)), _LEAST_RANGE), 65535), black + 1)
