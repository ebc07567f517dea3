"""A light field's views as a few JPEG sheets, which a browser decodes for WebGL."""

import base64
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from lfgnn.optics.geometry.subimages import Subimages
from lfgnn.support.parallel import thread_map

_SIDE = 2048
"""WebGL 2 promises textures this large."""
_BLOCK = 16
"""Views start on JPEG's blocks, so that none bleeds into the next."""
_QUALITIES = (95, 92, 88, 84, 80, 74, 66, 56, 44, 30, 15)
_DIMMEST = 0.01
"""Views with less of the brightest one's light add nothing but noise, and are left out."""
_TRIED = 5


@dataclass(frozen=True, eq=False)
class Sheets:
    """Where each view lies. `views` is `[count, 2]`: rows and columns in the square of views."""

    views: np.ndarray
    size: tuple[int, int]
    """A view's (height, width)."""

    @classmethod
    def of(cls, weights: np.ndarray, size: tuple[int, int]) -> "Sheets":
        """Return the sheets for the views that have light."""
        return cls(np.argwhere(weights >= _DIMMEST * weights.max()), size)

    @property
    def cell(self) -> tuple[int, int]:
        """Return the (height, width) that a view takes on a sheet."""
        height, width = (-(-side // _BLOCK) * _BLOCK for side in self.size)
        return height, width

    @property
    def cells(self) -> tuple[int, int]:
        """Return how many a sheet has, down and across."""
        across = min(max(_SIDE // self.cell[1], 1), math.isqrt(len(self.views) - 1) + 1)
        return min(max(_SIDE // self.cell[0], 1), -(-len(self.views) // across)), across

    def description(self, weights: np.ndarray, subimages: Subimages | None) -> dict[str, Any]:
        """Return what the page's script needs to find the views, ready for JSON."""
        views, reach = [], len(weights) // 2
        for row, column in self.views.tolist():
            view = row - reach, column - reach
            down, right = subimages.baseline(view).tolist() if subimages else view
            views.append([round(value, 4) for value in (down, right, float(weights[row, column]))])
        return {"size": self.size, "cell": self.cell, "cells": self.cells, "views": views}

    def encode(self, pixels: np.ndarray, most: int, threads: int | None) -> list[str]:
        """Return the sheets of uint8 `pixels`, in base 64, as fine as fits in `most` characters."""
        count = math.prod(self.cells)
        parts = [self.views[at : at + count] for at in range(0, len(self.views), count)]
        for quality in _QUALITIES[self._first_quality(pixels, most) :]:
            sheets = thread_map(partial(self._jpeg, pixels, quality), parts, threads)
            if sum(map(len, sheets)) <= most:
                break
        return sheets

    def _first_quality(self, pixels: np.ndarray, most: int) -> int:
        """Return the place of the best quality that a few views say will fit."""
        some = self.views[np.linspace(0, len(self.views) - 1, 2 * _TRIED + 1)[1::2].astype(int)]
        strip = np.concatenate(pixels[tuple(some.T)])
        low, high = 0, len(_QUALITIES) - 1
        while low < high:
            middle = (low + high) // 2
            size = len(jpeg_text(strip, _QUALITIES[middle])) * len(self.views) / _TRIED
            low, high = (low, middle) if size < 0.95 * most else (middle + 1, high)
        return low

    def _jpeg(self, pixels: np.ndarray, quality: int, views: np.ndarray) -> str:
        (down, across), (tall, wide), (height, width) = self.cells, self.cell, self.size
        sheet = np.zeros((down, tall, across, wide, pixels.shape[-1]), np.uint8)
        for number, (row, column) in enumerate(views):
            cell = sheet[number // across, :, number % across]
            cell[:height, :width] = pixels[row, column]
            cell[height:], cell[:, width:] = cell[height - 1], cell[:, width - 1 : width]
        return jpeg_text(sheet.reshape(down * tall, across * wide, -1), quality)


def jpeg_text(picture: np.ndarray, quality: int) -> str:
    """Return a JPEG of uint8 `[height, width, colours]`, in base 64.

    Colour keeps its full resolution: a blur that all views share would not average out.
    """
    picture = np.ascontiguousarray(picture[..., 0] if picture.shape[-1] == 1 else picture)
    jpeg = imagecodecs.jpeg8_encode(picture, level=quality, optimize=True, subsampling="444")
    return base64.b64encode(jpeg).decode()
