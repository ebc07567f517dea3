"""Codes a mosaic in bands of quantised, deflated samples, until the network takes over."""

import zlib
from typing import Any

import numpy as np

from lfgnn.codec.engine import Coded, Sensor, Tables
from lfgnn.parallel import Progress


def encode(
    samples: np.ndarray,
    sensor: Sensor,
    model: Any = None,
    *,
    effort: str = "default",
    max_error: int | None = None,
    noise: float | None = None,
    step: float | None = None,
    fitted: Tables | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Coded:
    """Code `samples`."""
    width = max(step or 2 * (max_error or 0) + 1, 1)
    coarse = np.rint(np.rint(samples / width) * width).clip(0, 2**sensor.bits - 1).astype("<u2")
    bands = range(0, sensor.shape[0], 256)
    return Coded({}, [zlib.compress(coarse[y : y + 256].tobytes(), 1) for y in bands], coarse)
