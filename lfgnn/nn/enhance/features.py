"""The features of each sample of a tile.

Everything is measured in quantiser steps, so one network serves every depth and quality. With y a
decoded sample and m the mean of its own colour around it,

    contrast = √(1 + mean((y − m)²) / 4)        detail = (y − m) / contrast

and the enhanced sample is y + output / contrast. A Wiener filter has that form: where the samples
vary by many steps, little can be known of an error, and the correction fades by construction.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lfgnn.nn.enhance.decoded import FAMILIES, Decoded, mirrored
from lfgnn.nn.host import upload
from lfgnn.optics.geometry.offsets import sensor_offsets

OF_SAMPLES = (
    *("detail", "shading_detail", "clipping", "level"),
    *("contrast", "shading", "right", "down", "red", "blue"),
)
OF_THE_FRAME = ("step", "rounding", "pitch", "mono", "hex", "display", "shaded", *FAMILIES)
FEATURES = (*OF_SAMPLES, *OF_THE_FRAME)
"""These are the columns of `x`."""
BORDER = 8
"""A tile's features read so many rows and columns around it."""
_KNEE = 2.0
"""The contrast grows from this deviation on, in steps."""


def tile_features(
    decoded: Decoded, rows: range, columns: range, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the features `[rows · columns, len(FEATURES)]`, and the contrast `[rows, columns]`.

    The tile starts at a red sample and has even sides. The frame is mirrored at its edges. The
    results have the device and the type of `like`.
    """
    mono, (height, width) = decoded.bayer == "none", decoded.samples.shape
    ys = mirrored(range(rows.start - BORDER, rows.stop + BORDER), height)
    xs = mirrored(range(columns.start - BORDER, columns.stop + BORDER), width)
    window = decoded.samples.take(ys, 0).take(xs, 1).astype(np.float32)
    values = (upload(window, like) - decoded.black) / decoded.step
    mean = _local_mean(values, mono)
    detail = trimmed(values, 4) - mean
    contrast = _contrast(detail)
    values, level = trimmed(values, BORDER), trimmed(mean, 4).clamp(min=0)
    floor, ceiling = -decoded.black / decoded.step, (decoded.top - decoded.black) / decoded.step
    x, y = decoded.grid.centre
    grid = replace(decoded.grid, centre=(x - columns.start, y))
    right, down = upload(sensor_offsets(grid, rows, len(columns)), like) * (2 / grid.pitch)
    known = {
        "detail": trimmed(detail, 4) / contrast,
        "clipping": (values + (1 - ceiling)).relu() - (floor + 1 - values).relu(),
        "level": (level + 1).log() / 2 - 1,
        "contrast": contrast.log(),
        "right": right,
        "down": down,
    }
    if decoded.shading is not None:
        response = upload(decoded.shading.at(ys[4:-4, None] * width + xs[4:-4]), like)
        usual, known["shading"] = _local_mean(response, mono), trimmed(response, 4)
        ratio = (known["shading"] - usual) / (usual + 0.02)
        known["shading_detail"] = (ratio * level / contrast).clamp(-6, 6)
    shared = upload(_frame_features(decoded), like)
    planes = torch.stack(
        [known.get(name, shared[at].expand_as(level)) for at, name in enumerate(FEATURES)]
    )
    if not mono:
        planes[FEATURES.index("red"), ::2, ::2] = 1
        planes[FEATURES.index("blue"), 1::2, 1::2] = 1
    return planes.flatten(1).T, contrast


def _frame_features(decoded: Decoded) -> np.ndarray:
    """Return the features that all samples share, and zeros for the rest: `[len(FEATURES)]`."""
    display = decoded.domain == "display"
    features = {
        # A sensor's depth does not say how much of its range the picture uses.
        "step": math.log2(decoded.step / 8) / 2 if display else 0,
        "rounding": min(2 * decoded.spacing / decoded.step, 2),
        "pitch": min(max(math.log2(decoded.grid.pitch / 16), -1.5), 1.75),
        "mono": decoded.bayer == "none",
        "hex": decoded.grid.tiling == "hex",
        "display": display,
        "shaded": decoded.shading is not None,
        decoded.family: 1,
    }
    return np.array([features.get(name, 0) for name in FEATURES], np.float32)


def trimmed(planes: Tensor, by: int) -> Tensor:
    """Return `planes [..., height, width]` without `by` rows and columns on each side."""
    return planes[..., by : planes.shape[-2] - by, by : planes.shape[-1] - by]


def _local_mean(plane: Tensor, mono: bool) -> Tensor:
    """Return the mean of each sample's colour within about 5×5 samples, trimmed by 4."""
    if mono:
        return trimmed(_box(plane, 5, 1), 2)
    means = _box(plane, 3, 2)
    diagonal = trimmed(_box(means, 2, 2), 1)
    means = trimmed(means, 2).clone()
    for green in (np.s_[::2, 1::2], np.s_[1::2, ::2]):
        means[green] = (means[green] + diagonal[green]) / 2
    return means


def _contrast(detail: Tensor) -> Tensor:
    """Return one value for each 2×2 samples, from the 10×10 around them, trimmed by 4."""
    squares = detail.square()
    squares = squares[::2] + squares[1::2]
    energy = _box(_box(squares[:, ::2] + squares[:, 1::2], 3, 1), 3, 1) / 4
    contrast = (1 + energy / _KNEE**2).sqrt()
    return torch.stack([torch.stack([contrast] * 2, 2).flatten(1)] * 2, 1).flatten(0, 1)


def _box(plane: Tensor, taps: int, spacing: int) -> Tensor:
    """Return the mean of `taps × taps` values, `spacing` apart, wherever all of them exist."""
    for axis in (0, 1):
        length = plane.shape[axis] - (taps - 1) * spacing
        first, *others = (plane.narrow(axis, tap * spacing, length) for tap in range(taps))
        plane = sum(others, first)
    return plane / taps**2
