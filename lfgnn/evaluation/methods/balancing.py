"""White-balances a Bayer mosaic for a codec that takes it as a grey picture, and undoes that.

To such a codec the colours' unequal responses are a chequered pattern, which costs bits.
"""

import numpy as np

from lfgnn.evaluation.methods.method import NotRun
from lfgnn.io.frame import Frame
from lfgnn.optics.rendering.tone import balance
from lfgnn.optics.statistics import colour_map

BITS = 12
"""The depth of a balanced mosaic. Bits beyond the frame's keep it from being rounded."""


class Balance:
    """y = 2^(BITS − bits) · (black + (x − black) · gain / largest gain), so that nothing clips."""

    def __init__(self, frame: Frame) -> None:
        gains = np.array(balance(frame), np.float32)
        if np.ptp(gains) == 0:
            raise NotRun("the frame is mono or balanced already")
        height, width = frame.shape
        scale = 2.0 ** (BITS - frame.bits)
        self._gain = (scale * gains / gains.max())[colour_map(frame.bayer, range(height), width)]
        self._offset = frame.camera.black * (scale - self._gain)

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """The balanced mosaic: uint16 `[height, width]`."""
        return np.rint(samples * self._gain + self._offset).clip(0, 2**BITS - 1).astype(np.uint16)

    def undo(self, balanced: np.ndarray) -> np.ndarray:
        """Back in the frame's own levels, where errors are measured: float `[height, width]`."""
        return (balanced - self._offset) / self._gain
