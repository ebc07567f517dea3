"""Pages of one size that are read on demand, so that a recording need not fit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lfgnn.io.frame import Camera, Frame


@dataclass(frozen=True)
class Axis:
    """One axis of a source's array, as its metadata names it."""

    name: str
    """A letter of tifffile's, such as `T`, `Z`, `C`, `Y` or `X`."""
    size: int
    scale: float | None = None
    unit: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack:
    """A `Frame` whose samples stay where they are until `read` is called."""

    shape: tuple[int, ...]
    """(height, width) or (pages, height, width)."""
    dtype: str
    """`uint8` or `uint16`."""
    bits: int
    read: Callable[[int, int], np.ndarray]
    """The pages from `start` up to `stop`: `[stop − start, height, width]`. Thread-safe."""
    bayer: str = "none"
    camera: Camera = field(default_factory=Camera)
    domain: str = "sensor"
    word: str | None = None
    offset: int = 0
    axes: tuple[Axis, ...] = ()
    """Where the source names them: the axes that the pages run through, then down and across."""

    @classmethod
    def of(cls, frame: Frame) -> "Stack":
        """Return the stack of a frame that is in memory."""
        return cls(
            shape=frame.samples.shape,
            dtype=frame.samples.dtype.name,
            read=lambda start, stop: frame.pages[start:stop],
            **{name: getattr(frame, name) for name in _SHARED},
        )

    @property
    def pages(self) -> int:
        """Return how many pages there are."""
        return math.prod(self.shape[:-2])

    @property
    def page_shape(self) -> tuple[int, int]:
        """Return the sensor's (height, width)."""
        return self.shape[-2], self.shape[-1]

    def frame(self) -> Frame:
        """Return all pages, in memory."""
        return self.like(self.read(0, self.pages).reshape(self.shape))

    def page(self, number: int) -> Frame:
        """Return one page, `[height, width]`."""
        return self.like(self.read(number, number + 1)[0])

    def like(self, samples: np.ndarray) -> Frame:
        """Return `samples`, with all that is known of this stack."""
        return Frame(samples, **{name: getattr(self, name) for name in _SHARED})


_SHARED = ("bits", "bayer", "camera", "domain", "word", "offset")
