"""What an enhancer is given: a decoded mosaic with all that its decoder knows, and a model."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lfgnn.codec.model import ENHANCER, load_model
from lfgnn.errors import InputError
from lfgnn.optics.geometry.grid import Grid

if TYPE_CHECKING:
    from lfgnn.optics.rendering.shading import Shading

FAMILIES = ("paper", "tuned", "layered", "sectors", "archive", "hevc")
"""Each stands for codecs whose errors are alike. `sectors` is `layered` on a mono sensor."""
_SHIPPED = Path(__file__).parents[2] / "models" / ENHANCER


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoded:
    """One page of a lossy stream."""

    samples: np.ndarray
    """uint8 or uint16 `[height, width]`."""
    step: float
    """The quantiser's step, in sample values."""
    family: str
    """One of `FAMILIES`."""
    grid: Grid
    bits: int
    bayer: str = "none"
    domain: str = "sensor"
    black: int = 0
    shading: "Shading | None" = None
    spacing: float = 1
    """It is the gap between the levels in use, where the stream codes their ranks."""
    fitted: bool = False
    """It says whether the stream has networks of its own, as those of `effort=max` have."""

    @property
    def top(self) -> int:
        """Return the largest value of a sample."""
        return (1 << self.bits) - 1

    @property
    def first_red(self) -> tuple[int, int]:
        """Return the row and the column of the first red sample, or (0, 0) on a mono sensor."""
        return divmod(max(self.bayer.find("r"), 0), 2)


def mirrored(places: range, size: int) -> np.ndarray:
    """Reflect `places` into `range(size)` about its ends. Each keeps its parity, or colour."""
    period = max(2 * size - 2, 1)
    folded = np.arange(places.start, places.stop) % period
    return np.minimum(folded, period - folded)


def model_file(model: str | PathLike[str] | None) -> Path:
    """Return the file of a trained enhancer, or of the shipped one. It is checked without torch."""
    path = Path(model or _SHIPPED)
    if (codec := load_model(path).codec) != ENHANCER:
        raise InputError(f"{path} is a model of {codec}, and no enhancer; task=enhance trains one")
    return path / "model.pt" if path.is_dir() else path
