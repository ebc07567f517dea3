"""What every compared codec provides."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from lfgnn.errors import LfgnnError
from lfgnn.evaluation.scene import Scene

Result = TypeVar("Result")


class NotRun(LfgnnError):
    """A codec is absent, or cannot take this frame. That is listed, and is no failure."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What one codec made of one scene. One of `mosaic`, `image` and `views` is what it decoded."""

    size: int
    seconds: tuple[float, float]
    """Encoding and decoding took this long."""
    stream: bytes | None = None
    """This is the `.lfg` stream, where there is one."""
    mosaic: np.ndarray | None = None
    image: np.ndarray | None = None
    """This is the demosaicked lenslet image."""
    views: np.ndarray | None = None
    coded: Sequence[int] | None = None
    """These are the places of `views` in `Scene.order`."""
    needs: Sequence[int] | None = None
    """Each view needs so many others to be decoded first. None means all of them."""
    malvar_needs: int | None = None
    """The central view is demosaicked from so many stored views, besides itself."""
    note: str = ""


class Method(Protocol):
    """A codec with its settings. It is pickled to reach a cluster."""

    @property
    def name(self) -> str:
        """Return its word in the `codec` column."""

    @property
    def label(self) -> str:
        """Return its name in the report."""

    @property
    def kind(self) -> str:
        """Return `ours`, `jpeg`, or what another anchor codes: `mosaic`, `lenslet` or `views`."""

    def identity(self) -> str:
        """Return a text that changes whenever its output might. Raise NotRun if it is absent."""

    def code(self, scene: Scene, qp: float | None, threads: int) -> Outcome:
        """Encode and decode `scene`; with no `qp`, losslessly."""


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Return the result of `work`, and the seconds that it took."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start
