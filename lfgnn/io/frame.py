"""A sensor's samples, with what their file says about them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfgnn.errors import InputError, UsageError
from lfgnn.io.jsontext import as_number, as_numbers
from lfgnn.io.limits import MAX_PAGES, MAX_SAMPLES, check_limit

RED, GREEN, BLUE = 0, 1, 2
BAYER_PHASES = ("rggb", "bggr", "grbg", "gbrg", "none")
MAX_KNOTS = 256
"""The most points of `Camera.linearisation`."""


def colour_tile(bayer: str) -> np.ndarray:
    """The colours of the top-left 2×2 samples, int8. A mono sensor counts as all green."""
    letters = "gggg" if bayer == "none" else bayer
    return np.array(["rgb".index(letter) for letter in letters], np.int8).reshape(2, 2)


WORDS = (*(f"{u}int{size}" for u in ("u", "") for size in (8, 16, 32, 64)), "float32", "float64")
"""The types of number in which a source may hold whole counts."""


def number_range(dtype: np.dtype) -> tuple[int, int]:
    """Return the lowest and highest count of this type. A float32 holds each up to 2²⁴."""
    if dtype.kind == "f":
        return -(1 << 24), 1 << 24
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


@dataclass(frozen=True)
class Headerless:
    """The keys `shape=`, `dtype=` and `skip=`, which describe a file with no header."""

    shape: tuple[int, int]
    dtype: np.dtype | None = None
    skip: int = 0

    @classmethod
    def of(cls, shape: Any, dtype: Any, skip: Any) -> "Headerless | None":
        """Check the keys as the user gave them. Return None if there are none."""
        if shape is None:
            if dtype is not None or skip:
                raise UsageError("dtype= and skip= need shape=[HEIGHT,WIDTH], the size of a page")
            return None
        sides = list(shape) if isinstance(shape, list | tuple | np.ndarray) else []
        if len(sides) != 2 or not all(isinstance(n, int | np.integer) and n > 0 for n in sides):
            raise UsageError(f"shape must be the height and width of one page, not {shape}")
        height, width = map(int, sides)
        if height * width > MAX_SAMPLES:
            raise UsageError(f"shape={shape} is over the limit of {MAX_SAMPLES:,} samples a page")
        if not isinstance(skip, int | np.integer | None) or (skip or 0) < 0:
            raise UsageError(f"skip must be a number of bytes, 0 or more, not {skip}")
        return cls((height, width), None if dtype is None else _word(dtype), int(skip or 0))

    @property
    def word(self) -> np.dtype:
        """Return the type of the file's numbers, with its byte order."""
        return np.dtype("<u2") if self.dtype is None else self.dtype

    @property
    def page_bytes(self) -> int:
        """Return the bytes that one page takes."""
        return self.shape[0] * self.shape[1] * self.word.itemsize

    def fits(self, size: int) -> bool:
        """Tell whether a file of `size` bytes ends with a whole page."""
        return size > self.skip and (size - self.skip) % self.page_bytes == 0


def _word(dtype: Any) -> np.dtype:
    with suppress(TypeError, ValueError, SyntaxError):
        if (word := np.dtype(dtype)).name in WORDS:
            return word
    raise UsageError(f"dtype={dtype} is none of {', '.join(WORDS)}; '>u2' is a big-endian uint16")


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
    model: str | None = None
    zoom_step: int | None = None
    focus_step: int | None = None
    lenslets: tuple[float, ...] | None = None
    """A first guess at a hex grid: pitch, row pitch, rotation, and the x and y of a centre."""
    exposure_bias: float | None = None
    """The stops by which the maker wants a devignetted picture brightened."""
    linearisation: tuple[float, ...] | None = None
    """For samples that are not linear in light: sample, linear level, sample, linear level...
    The samples rise, and straight lines join them. `black` and `saturation` count in samples."""
    peak: int | None = field(default=None, compare=False)
    """Where `saturation` is unknown, the level of the frame's highlights, if it was measured."""
    dark: np.ndarray | None = field(default=None, compare=False, repr=False)
    """From `dark=`: each pixel's own black level, float32 `[height, width]`. No stream holds it."""
    headerless: Headerless | None = field(default=None, compare=False, repr=False)
    """From `shape=`: how to read its white image, if that has no header. No stream holds it."""

    def to_dict(self) -> dict[str, Any]:
        """The known fields, ready for JSON."""
        known = {key: value for key, value in vars(self).items() if value is not None}
        return {key: value for key, value in known.items() if key not in ("dark", "headerless")}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Camera":
        """The inverse of `to_dict`. A field that makes no sense counts as absent."""
        if not isinstance(fields, Mapping):
            raise InputError("the camera's description is not a table of fields")
        black, saturation = (_whole(fields.get(key), 0, 65535) for key in ("black", "saturation"))
        gains = as_numbers(fields.get("gains"), 3)
        lenslets = as_numbers(fields.get("lenslets"), 5)
        bias = as_number(fields.get("exposure_bias"))
        return cls(
            black=black or 0,
            saturation=saturation if saturation and saturation > (black or 0) else None,
            gains=(gains[0], gains[1], gains[2]) if gains and _within(gains, 1e-3, 1e3) else None,
            colour_matrix=as_numbers(fields.get("colour_matrix"), 9),
            serial=_text(fields.get("serial")),
            model=_text(fields.get("model")),
            zoom_step=_whole(fields.get("zoom_step"), -(10**9), 10**9),
            focus_step=_whole(fields.get("focus_step"), -(10**9), 10**9),
            lenslets=lenslets if lenslets and _within(lenslets[:2], 2, 500) else None,
            exposure_bias=bias if bias and abs(bias) <= 8 else None,
            linearisation=_curve(fields.get("linearisation")),
            peak=_whole(fields.get("peak"), 0, 65535),
        )


def _curve(value: Any) -> tuple[float, ...] | None:
    if not isinstance(value, list | tuple) or len(value) not in range(4, 2 * MAX_KNOTS + 1, 2):
        return None
    knots = as_numbers(value, len(value))
    return knots if knots and _within(knots, 0, 65535) and min(np.diff(knots[::2])) > 0 else None


def _within(values: tuple[float, ...], low: float, high: float) -> bool:
    return low <= min(values) and max(values) <= high


def _whole(value: Any, low: int, high: int) -> int | None:
    number = as_number(value)
    return round(number) if number is not None and low <= number <= high else None


def _text(value: Any) -> str | None:
    if not isinstance(value, str | int):
        return None
    return "".join(filter(str.isprintable, str(value)[:200])).strip() or None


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
    word: str | None = None
    """The source's type of number, such as `int16`, where it is not that of `samples`."""
    offset: int = 0
    """What is added to a sample to give the source's number. Not 0 if 16 bits cannot hold those."""
    enhanced: bool = False
    """It says whether an enhancer has changed the decoded samples."""

    @property
    def shape(self) -> tuple[int, int]:
        """The sensor's (height, width)."""
        return self.samples.shape[-2], self.samples.shape[-1]

    @property
    def pages(self) -> np.ndarray:
        """The samples as `[pages, height, width]`, even where there is one page."""
        return self.samples.reshape(-1, *self.shape)

    @property
    def saturation(self) -> int:
        """The level of a full sample, which is always above the black level."""
        return max(self.camera.saturation or (1 << self.bits) - 1, self.camera.black + 1)


def check_frame(frame: Frame) -> None:
    """Refuse a frame that breaks what `Frame` promises."""
    samples = frame.samples
    if not isinstance(samples, np.ndarray) or samples.dtype not in (np.uint8, np.uint16):
        kind = getattr(samples, "dtype", type(samples).__name__)
        raise InputError(f"samples must be a uint8 or uint16 array, not {kind}")
    if samples.ndim not in (2, 3) or samples.size == 0:
        raise InputError(f"samples of shape {samples.shape} are no mosaic [height, width] or stack")
    check_limit(frame.pages[0].size, MAX_SAMPLES, "samples in a page")
    check_limit(len(frame.pages), MAX_PAGES, "pages")
    if frame.bayer not in BAYER_PHASES:
        raise InputError(f"bayer is {frame.bayer!r}; it must be one of {', '.join(BAYER_PHASES)}")
    if not 1 <= frame.bits <= 8 * samples.itemsize:
        raise InputError(f"{samples.dtype} samples cannot have {frame.bits} bits")
    if int(samples.max()) >> frame.bits:
        raise InputError(f"a sample is {samples.max()}, which {frame.bits} bits cannot hold")
