"""How levels stand for light: a DNG's curve, and which level is white where no depth is stated."""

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
    """Return whether only the samples themselves can tell the frame's scale."""
    is_wide = frame.samples.dtype != np.uint8
    return is_wide and frame.domain == "sensor" and frame.camera.saturation is None


def highlights(frame: Frame) -> int:
    """Return the level that the brightest parts of the brightest page reach.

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
    """Return the frame's camera, with its highlights measured if the scale depends on them."""
    return replace(frame.camera, peak=highlights(frame) if is_guessed(frame) else None)


def white_level(frame: Frame) -> int:
    """Return the level that renders as white: the saturation, or else one above `Camera.peak`."""
    black, peak = frame.camera.black, frame.camera.peak
    if peak is None or not is_guessed(frame):
        return frame.saturation
    if peak >= max(255, black + 1) and not peak & (peak + 1):  # Such highlights are saturated.
        return peak
    return max(min(black + max(round(_HEADROOM * (peak - black)), _LEAST_RANGE), 65535), black + 1)


def linearised(frame: Frame) -> Frame:
    """Return the frame with samples, and levels, that are linear in the light."""
    camera = frame.camera
    if camera.linearisation is None or frame.domain == "display":
        return frame
    knots = camera.linearisation[::2], camera.linearisation[1::2]
    table = np.rint(np.interp(np.arange(1 << 16), *knots)).astype(np.uint16)
    camera = replace(
        camera,
        black=int(table[camera.black]),
        saturation=int(table[min(frame.saturation, 65535)]),
        dark=None if camera.dark is None else np.interp(camera.dark, *knots).astype(np.float32),
        linearisation=None,
    )
    return replace(frame, samples=table.take(frame.samples, mode="clip"), bits=16, camera=camera)
