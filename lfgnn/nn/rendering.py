"""`lfgnn.render` in torch, so that a loss can be on the pictures.

Each step follows its namesake in `optics.rendering`, and takes its geometry from there. Nothing is
rounded to levels, and hot pixels are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.errors import UsageError
from lfgnn.io.frame import GREEN, Frame
from lfgnn.nn.arithmetic import with_gradient_of
from lfgnn.nn.host import upload
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.raster import MARGIN, Direction, Raster
from lfgnn.optics.rendering import tone
from lfgnn.optics.rendering.render import illumination
from lfgnn.optics.rendering.resample import kriging_taps
from lfgnn.optics.rendering.scale import linearised
from lfgnn.optics.statistics import colour_map

_DARKEST = 1e-4
"""The square root is steeper below this light than a gradient can bear, so there it passes none."""


def render(
    batch: Data,
    x: Tensor | None = None,
    view: Direction | None = None,
    *,
    focus: float | None = None,
    gamma: bool = True,
) -> list[Tensor]:
    """Render the samples `x [nodes, 1]` of graphs from a `LightFieldDataset`, by default their own.

    Each graph gives `[view row, view column, y, x, colour]` from 0 to 1, or with `view` or `focus`
    one picture `[y, x, colour]`. The keys are those of `lfgnn.render`.
    """
    renderers = batch.renderer if isinstance(batch.renderer, list) else [batch.renderer]
    x = batch.x if x is None else x
    if x.numel() != batch.num_nodes:
        raise UsageError(f"x must have one number for each node, not the shape {tuple(x.shape)}")
    mosaics = x.flatten().split([each.raster.shape[0] * each.raster.shape[1] for each in renderers])
    return [
        renderer(mosaic.view(renderer.raster.shape), view, focus, gamma)
        for renderer, mosaic in zip(renderers, mosaics, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Renderer:
    """Renders one crop of a sensor, with the white balance and the shading of its whole frame."""

    crop: Frame
    raster: Raster
    gain: np.ndarray
    offset: np.ndarray
    """In the sensor domain, light is `gain · sample + offset`. Both are `[height, width]`."""

    @classmethod
    def of(
        cls, frame: Frame, grid: Grid, flat: tone.Flat, rows: slice, columns: slice
    ) -> "Renderer":
        """Cut a crop, at even places, out of one page whose camera is a `measured_camera`."""
        crop = replace(frame, samples=frame.samples[rows, columns].copy())
        crop = replace(crop, camera=replace(frame.camera, dark=None))
        x, y = grid.centre
        raster = Raster(replace(grid, centre=(x - columns.start, y - rows.start)), crop.shape)
        like = linearised(replace(frame, samples=frame.samples[:1, :1]))

        def light_at(level: int) -> np.ndarray:
            even = np.broadcast_to(np.array(level, like.samples.dtype), frame.shape)
            return tone.linear(replace(like, samples=even), flat, rows)[:, columns].copy()

        offset = light_at(0)
        return cls(crop, raster, (light_at(255) - offset) / 255, offset)

    def __call__(
        self, mosaic: Tensor, view: Direction | None, focus: float | None, gamma: bool
    ) -> Tensor:
        """Render a `mosaic [height, width]` whose samples run from 0 to 1."""
        raster, square = self.raster, self.raster.directions()
        if view is not None and (focus is not None or max(map(abs, view)) > raster.reach):
            raise UsageError(f"give focus or a view, from -{raster.reach} to {raster.reach}")
        views = [each for row in square for each in row] if view is None else [view]
        image = demosaic(self._light(mosaic).clamp(max=1), self.crop.bayer)
        pictures = slice_views(image, raster, views)
        if focus is not None:
            weights = illumination(self.crop, raster).ravel()
            light = refocus(pictures, views, weights / weights.sum(), focus)
        else:
            light = pictures.unflatten(0, (len(square), -1)) if view is None else pictures[0]
        return self._developed(light, gamma)

    def _light(self, mosaic: Tensor) -> Tensor:
        if self.crop.domain == "display":
            curved = ((mosaic.clamp(0.04045, 1) + 0.055) / 1.055) ** 2.4
            return torch.where(mosaic <= 0.04045, mosaic.clamp(min=0) / 12.92, curved)
        samples = mosaic * (2**self.crop.bits - 1)
        if self.crop.camera.linearisation is not None:
            levels = np.arange(2**self.crop.bits, dtype=np.uint16)
            samples = look_up(linearised(replace(self.crop, samples=levels)).samples, samples)
        return samples * upload(self.gain, mosaic) + upload(self.offset, mosaic)

    def _developed(self, light: Tensor, gamma: bool) -> Tensor:
        camera = self.crop.camera
        light = light * 2 ** (camera.exposure_bias or 0)
        if camera.colour_matrix is not None and light.shape[-1] == 3:
            light = light @ upload(np.reshape(camera.colour_matrix, (3, 3)).T, light, as_float=True)
        light = light.clamp(0, 1)
        if not gamma:
            return light
        curved = 1.055 * light.clamp(min=0.0031308) ** (1 / 2.4) - 0.055
        return torch.where(light <= 0.0031308, 12.92 * light, curved)


def demosaic(mosaic: Tensor, bayer: str) -> Tensor:
    """Filter as Malvar, He and Cutler do: `[height, width]` → `[height, width, colours]`."""
    if bayer == "none":
        return mosaic[..., None]
    height, width = mosaic.shape
    padded = torch.nn.functional.pad(mosaic[None], (2, 2, 2, 2), "reflect")[0]

    def pair(down: int, right: int) -> Tensor:
        before, after = padded[2 - down :, 2 - right :], padded[2 + down :, 2 + right :]
        return before[:height, :width] + after[:height, :width]

    near_x, near_y, far_x, far_y = pair(0, 1), pair(1, 0), pair(0, 2), pair(2, 0)
    corners = pair(1, 1) + pair(1, -1)
    green = (4 * mosaic + 2 * (near_x + near_y) - far_x - far_y) / 8
    along_row = (5 * mosaic - corners + 4 * near_x - far_x + far_y / 2) / 8
    along_column = (5 * mosaic - corners + 4 * near_y - far_y + far_x / 2) / 8
    opposite = (6 * mosaic + 2 * corners - 1.5 * (far_x + far_y)) / 8

    colours = colour_map(bayer, range(height), width + 1)[..., None]
    own, beside, wanted = colours[:, :-1], colours[:, 1:], np.arange(3)
    cases = [wanted == own, wanted == GREEN, own != GREEN, wanted == beside]
    choice = upload(np.select(cases, [0, 1, 2, 3], 4), mosaic)
    return torch.stack([mosaic, green, opposite, along_row, along_column], -1).gather(-1, choice)


def slice_views(image: Tensor, raster: Raster, views: Sequence[Direction]) -> Tensor:
    """Make pictures `[views, y, x, colours]` of a demosaicked image in linear light."""
    offsets = np.array([raster.offset(view) for view in views])
    x, y = np.moveaxis(raster.centres + offsets[:, None, None], -1, 0)
    light = _bilinear(image, y, x)
    roots = with_gradient_of(light.clamp(min=_DARKEST).sqrt(), light.detach().clamp(min=0).sqrt())
    pictures = _to_pixels(roots, raster).clamp(min=0).square().rot90(-raster.turns, (1, 2))
    return pictures * upload(np.array([raster.is_lit(v) for v in views]), image).view(-1, 1, 1, 1)


def refocus(
    pictures: Tensor, views: Sequence[Direction], weights: np.ndarray, focus: float
) -> Tensor:
    """Return Σ weight · picture(y − focus·down, x − focus·right), as `[y, x, colours]`."""
    y, x = np.indices(pictures.shape[1:3])
    shifted = [
        float(weight) * _bilinear(picture, y - focus * down, x - focus * right)
        for picture, (down, right), weight in zip(pictures, views, weights, strict=True)
    ]
    return torch.stack(shifted).sum(0)


def look_up(table: np.ndarray, places: Tensor) -> Tensor:
    """Read `table` at `places`, linearly between its entries."""
    values = upload(np.append(table, table[-1]).astype(np.float64), places)
    below = places.detach().floor().clamp(0, max(len(table) - 2, 0))
    return torch.lerp(values[below.long()], values[below.long() + 1], places - below)


def _bilinear(image: Tensor, y: np.ndarray, x: np.ndarray) -> Tensor:
    """Sample `image [height, width, colours]`, whose edges repeat: `[..., colours]`."""
    height, width, _ = image.shape
    y, x = y.clip(0, height - 1), x.clip(0, width - 1)
    top, left = y.astype(np.int64), x.astype(np.int64)
    bottom, right = np.minimum(top + 1, height - 1), np.minimum(left + 1, width - 1)
    pixels, across = image.flatten(0, 1), upload((x - left)[..., None], image, as_float=True)
    upper, lower = (
        torch.lerp(_take(pixels, row * width + left), _take(pixels, row * width + right), across)
        for row in (top, bottom)
    )
    return torch.lerp(upper, lower, upload((y - top)[..., None], image, as_float=True))


def _to_pixels(values: Tensor, raster: Raster) -> Tensor:
    """Resample `[views, rows, columns, colours]` from the lenslets to square pixels."""
    if raster.is_square:
        start = round(raster.along[0] / raster.grid.pitch) - raster.columns[0]
        return values[:, MARGIN:-MARGIN, start : start + len(raster.along)]
    first, weights = kriging_taps(raster)
    y, lenslets = np.arange(len(raster.rows)), values.flatten(1, 2).transpose(0, 1)
    pixels = values.new_zeros(())
    for row, column in np.ndindex(weights.shape[2:]):
        index = (y[:, None] + MARGIN - 1 + row) * values.shape[2] + first[y % 2, :, row] + column
        weight = upload(weights[y % 2, :, row, column, None, None], values)
        pixels = pixels + weight * _take(lenslets, index)
    return pixels.permute(2, 0, 1, 3)


def _take(rows: Tensor, index: np.ndarray) -> Tensor:
    return rows.index_select(0, upload(index.ravel(), rows)).unflatten(0, index.shape)
