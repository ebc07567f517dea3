"""A sensor's samples, with what their file says about them."""

from dataclasses import dataclass, field

import numpy as np

RED, GREEN, BLUE = 0, 1, 2
BAYER_PHASES = ("rggb", "bggr", "grbg", "gbrg", "none")


def colour_tile(bayer: str) -> np.ndarray:
    """The colours of the top-left 2×2 samples, int8. A mono sensor counts as all green."""
    letters = "gggg" if bayer == "none" else bayer
    return np.array(["rgb".index(letter) for letter in letters], np.int8).reshape(2, 2)


@dataclass(frozen=True)
class Camera:
    """What the metadata tells. None stands for a field that it lacks."""

    black: int = 0
    saturation: int | None = None
    gains: tuple[float, float, float] | None = None
    """White balance of red, green and blue."""
    colour_matrix: tuple[float, ...] | None = None
    """Balanced camera RGB to linear sRGB: nine numbers, row by row."""
    serial: str | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """One raw mosaic `[height, width]`, or a stack of them `[pages, height, width]`."""

    samples: np.ndarray
    """uint8 or uint16, as the source has them, each below `2**bits`."""
    bits: int
    bayer: str = "none"
    camera: Camera = field(default_factory=Camera)
    domain: str = "sensor"
    """`sensor` as captured, or `display`: devignetted, balanced and gamma-mapped to 8 bits."""
