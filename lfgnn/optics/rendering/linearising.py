"""Undoes the curve through which a DNG stores its samples."""

from dataclasses import replace

import numpy as np

from lfgnn.io.frame import Frame


def linearised(frame: Frame) -> Frame:
    """The frame with samples, and levels, that are linear in the light."""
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
