"""A picture in which a person can check a grid: its centres, marked on nine parts of the frame."""

import itertools

import numpy as np
from PIL import Image, ImageDraw

from lfgnn.io.frame import Frame
from lfgnn.optics.calibration.patches import Patches, contrast
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.subimages import is_fourier

_PANEL, _GUTTER, _LENSLETS = 400, 6, 8


def overlay(frame: Frame, grid: Grid) -> Image.Image:
    """Draw the corners, edges and middle, enlarged, with a red cross on each lenslet centre.

    A Fourier microscope's frame is shown whole.
    """
    if is_fourier(grid, frame.shape):
        whole = Patches(frame).resolving(max(frame.shape), 2 * _PANEL)
        return _panel(whole, grid, np.zeros(2, int), whole.shape, 1)
    side = min(round(_LENSLETS * grid.pitch), *frame.shape)
    zoom = max(_PANEL // side, 1)
    step = side * zoom + _GUTTER
    sheet = Image.new("RGB", (3 * step - _GUTTER,) * 2, "white")
    patches = Patches(frame)
    for place in itertools.product(range(3), repeat=2):
        corner = (np.array(frame.shape) - side) * place // 2
        panel = _panel(patches, grid, corner, (side, side), zoom)
        sheet.paste(panel, (place[1] * step, place[0] * step))
    return sheet


def _panel(
    patches: Patches, grid: Grid, corner: np.ndarray, size: tuple[int, int], zoom: int
) -> Image.Image:
    panel = _enlarged(contrast(patches.cut(corner[None], size))[0], zoom)
    low, high = (patches.to_sensor(np.flip(at) - 0.5) for at in (corner, corner + size))
    draw = ImageDraw.Draw(panel)
    for x, y in (patches.from_sensor(grid.centres_within(low, high)) - corner[::-1] + 0.5) * zoom:
        draw.line([(x - 4, y), (x + 4, y)], "red")
        draw.line([(x, y - 4), (x, y + 4)], "red")
    return panel


def _enlarged(patch: np.ndarray, zoom: int) -> Image.Image:
    grey = np.interp(patch, np.percentile(patch, [1, 99]), [0, 255]).astype(np.uint8)
    return Image.fromarray(grey.repeat(zoom, 0).repeat(zoom, 1)).convert("RGB")
