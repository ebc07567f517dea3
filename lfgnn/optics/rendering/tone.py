"""From sensor samples to linear light, and on to the 8-bit display domain.

light = gain(colour) · (sample − black) / (white − black) / max(response, GAIN_FLOOR)
display = round(255 · sRGB(light))

Here black is one level or a dark frame, and white is `scale.white_level`.
"""

from dataclasses import replace

import numpy as np

from lfgnn.io.frame import Camera, Frame
from lfgnn.io.whites import check_white
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.subimages import is_fourier
from lfgnn.optics.rendering.scale import is_guessed, linearised, white_level, with_peak
from lfgnn.optics.rendering.shading import Shading, fit_shading
from lfgnn.optics.statistics import colour_map, grey_world, sampled_rows

Flat = Frame | Shading | None
"""What tells the vignetting: a white image, a model, or nothing."""

GAIN_FLOOR = 1 / 8
"""The gaps between lenslets get less light than this. They stay dark, or noise would fill them."""

_BAND = 1 << 18


def encode_gamma(light: np.ndarray) -> np.ndarray:
    """Return the sRGB curve of light that is first clipped to 0..1."""
    light = np.clip(light, 0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def decode_gamma(values: np.ndarray) -> np.ndarray:
    """Undo `encode_gamma`."""
    values = np.clip(values, 0, 1)
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def balance(frame: Frame) -> tuple[float, float, float]:
    """Return the camera's white balance, or else the one that makes the frame grey on average."""
    if frame.bayer == "none" or frame.domain == "display":
        return 1.0, 1.0, 1.0
    red, green, blue = frame.camera.gains or grey_world(
        sampled_rows(linearised(frame)), frame.bayer
    )
    return float(red), float(green), float(blue)


def measured_camera(frame: Frame) -> Camera:
    """Return the frame's camera, with the white balance and the highlights that it leaves unsaid.

    With these, one page or one view can be rendered as it would be among all the others.
    """
    camera = with_peak(frame)
    return camera if frame.bayer == "none" else replace(camera, gains=balance(frame))


def linear(frame: Frame, flat: Flat, rows: slice = slice(None)) -> np.ndarray:
    """Return the light on these rows of a one-page frame, not clipped: float32 `[rows, width]`."""
    if frame.domain == "display":
        return decode_gamma(np.arange(256, dtype=np.float32) / 255)[frame.samples[rows]]
    wanted = range(frame.shape[0])[rows]
    light = np.empty((len(wanted), frame.shape[1]), np.float32)
    frame = linearised(frame)
    develop = _Developer(frame, flat)
    for band in _bands(len(wanted), frame.shape[1]):
        light[band] = develop(frame.samples, wanted[band])
    return light


def to_display(frame: Frame, grid: Grid | None, white: Frame | None = None) -> Frame:
    """Return the frame devignetted, balanced and gamma-mapped to 8 bits, which loses information.

    Without `white` the shading is estimated from the frame; without `grid` too, it is kept.
    """
    if frame.domain == "display":
        return frame
    frame = linearised(frame)
    if is_guessed(frame) and frame.camera.peak is None:
        frame = replace(frame, camera=with_peak(frame))
    # The picture that a Fourier microscope's lenslets share is the specimen, and no shading.
    flat = white or (
        fit_shading(frame, grid) if grid and not is_fourier(grid, frame.shape) else None
    )
    develop = _Developer(frame, flat)
    display = np.empty(frame.pages.shape, np.uint8)
    for page, out in zip(frame.pages, display, strict=True):
        for band in _bands(*frame.shape):
            out[band] = np.rint(255 * encode_gamma(develop(page, range(len(page))[band])))
    camera = replace(
        frame.camera, black=0, saturation=255, gains=(1.0, 1.0, 1.0), peak=None, dark=None
    )
    return Frame(display.reshape(frame.samples.shape), 8, frame.bayer, camera, "display")


def _bands(height: int, width: int) -> list[slice]:
    step = max(_BAND // width, 1)
    return [slice(top, top + step) for top in range(0, height, step)]


class _Developer:
    """The first equation above, with its constants measured once."""

    def __init__(self, frame: Frame, flat: Flat) -> None:
        self.frame, self.flat = frame, flat
        self.gains = np.array(balance(frame), np.float32) / (
            white_level(frame) - frame.camera.black
        )
        if isinstance(flat, Frame):
            check_white(flat, frame)
            self.flat = flat = linearised(flat)
            self.white_gains = _neutral_gains(flat, frame.bayer)

    def __call__(self, page: np.ndarray, rows: range) -> np.ndarray:
        colours = colour_map(self.frame.bayer, rows, page.shape[1])
        camera = self.frame.camera
        black = np.float32(camera.black) if camera.dark is None else camera.dark[rows]
        light = (page[rows] - black) * self.gains.take(colours)
        if self.flat is not None:
            light /= self._response(self.flat, rows, colours).clip(GAIN_FLOOR)
        return light

    def _response(self, flat: Frame | Shading, rows: range, colours: np.ndarray) -> np.ndarray:
        width = colours.shape[1]
        if isinstance(flat, Shading):
            return flat.at(np.array(rows)[:, None] * width + np.arange(width))
        white = flat.pages[:, rows].mean(0, np.float32) - flat.camera.black
        return white * self.white_gains.take(colours)


def _neutral_gains(white: Frame, bayer: str) -> np.ndarray:
    """Find the gains that make a white image colourless, with its best-lit samples at 1: `[3]`."""
    rows = sampled_rows(white)
    gains = grey_world(rows, bayer)
    grey = rows * gains.take(colour_map(bayer, range(len(rows)), rows.shape[1]))
    return gains / np.float32(max(np.percentile(grey, 99), 1))
