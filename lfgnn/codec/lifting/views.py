"""A mosaic as pictures: what the encoder and the decoder share."""

import math
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import TABLE, read_program
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.core.table_checks import checked, require, scalar
from lfgnn.codec.engine import Sensor, Tables
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.base.layer import base_index, code_strip, lenslet_colours, strips
from lfgnn.codec.lifting.base.warp import base_planes, warp
from lfgnn.codec.lifting.context import correction
from lfgnn.codec.lifting.layout import GUIDES
from lfgnn.codec.lifting.picture import LARGEST_STEP, Picture, PictureCoder
from lfgnn.errors import StreamError
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.geometry.viewmap import EMPTY, Sites, gather_view, view_sites
from lfgnn.support.jit import kernel
from lfgnn.support.parallel import thread_map

Offset = tuple[int, int]
"""A view's (down, right)."""
_BASE_REACH = 4
"""Views further from the centre than this are not searched for samples of the base layer."""


@dataclass(frozen=True, eq=False)
class Base:
    """The decoded base layer."""

    index: np.ndarray
    values: np.ndarray
    """Both `[4, rows, columns]`."""
    planes: np.ndarray


@dataclass(frozen=True, eq=False)
class Parallax:
    """How the views differ from the base layer."""

    disparity: np.ndarray
    """int8, one for each square of `2**coarseness` lenslets."""
    coarseness: int
    gains: dict[Offset, int]
    """Each view's brightness against the base layer, Q7."""

    def tables(self) -> Tables:
        return {
            "disparity": np.diff(self.disparity, axis=1, prepend=np.int8(0)),
            "coarseness": np.array(self.coarseness, np.uint8),
            "gains": np.array(list(self.gains.values()), np.uint8),
        }

    @classmethod
    def from_tables(cls, tables: Tables, lattice: Lattice) -> "Parallax":
        coarseness = scalar(tables, "coarseness", 0, 8)
        shape = (-(-lattice.rows >> coarseness), -(-lattice.columns >> coarseness))
        disparity = checked(tables, "disparity", shape, -128, 127).cumsum(1).astype(np.int8)
        gains = checked(tables, "gains", (lattice.width * lattice.height,), 0, 255)
        return cls(disparity, coarseness, dict(zip(lattice.views, gains.tolist(), strict=True)))


class Views:
    """Lays out the pictures of one mosaic. Chunks are the base layer's strips, then the views."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        if sensor.lattice is None:
            raise StreamError("a lifting codec needs a lenslet lattice, and there is none")
        self.sensor, self.lattice = sensor, sensor.lattice
        self.hexagonal = bool(self.lattice.shift)
        self.lenslets = self.lattice.rows * self.lattice.columns
        self.coder = PictureCoder(tables, self.hexagonal)
        if self.coder.peak >> sensor.bits:
            raise StreamError("the table `peak` exceeds the sensor's depth")
        self.step = scalar(tables, "step", 0, LARGEST_STEP)
        self.corrector = self._corrector(tables, TABLE, correction.INPUTS)
        self.refiner = self._corrector(tables, refining.TABLE, refining.INPUTS)
        self.strips: list[slice] = []
        if "base_step" in tables:
            self.strips = strips(self.lattice)
            self.base_step = -(-self.step * scalar(tables, "base_step", 16, 256) >> 8)

    def _corrector(self, tables: Tables, name: str, inputs: int) -> Corrector:
        require(name not in tables or self.coder.networks is not None, name)
        return Corrector.of(read_program(tables, inputs, name), inputs)

    def code_view(
        self,
        view: Offset,
        channel: Channel,
        base: Base | None,
        parallax: Parallax | None,
        mosaic: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Sites]:
        """Write a view of `mosaic`, or read one. Return its decoded samples and their sites."""
        sites = self.sites(view)
        picture = self.picture(view, sites, base, parallax)
        samples = None if mosaic is None else gather_view(mosaic, sites).samples
        canvas = self.coder.code(picture, channel, samples, self.corrector)
        samples = refining.refined(canvas, self.refiner)
        if base is not None:
            for number, shared in enumerate(_shared_with_base(view, sites, base)):
                samples[shared] = base.values[number][shared]
        return samples, sites

    def code_base(
        self, channels: list[Channel], threads: int | None, mosaic: np.ndarray | None = None
    ) -> Base:
        """Write the base layer of `mosaic`, or read it. Each strip has one of the `channels`."""
        index, values = self.base_samples(mosaic)
        strips = list(zip(channels, self.strips, strict=True))
        thread_map(lambda pair: self.code_strip(pair[0], index, values, pair[1]), strips, threads)
        return self.base(index, values)

    def sites(self, view: Offset) -> Sites:
        return view_sites(self.lattice, self.sensor.shape, self.sensor.bayer, view)

    def base_samples(self, samples: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the base layer's index, and its values in `samples`, or zeros."""
        index = base_index(self.lattice, self.sensor)
        if samples is None:
            return index, np.zeros(index.shape, np.uint16)
        return index, samples.reshape(-1)[index] * (index != EMPTY)

    def code_strip(
        self,
        channel: Channel,
        index: np.ndarray,
        values: np.ndarray,
        rows: slice,
        corrector: Corrector | None = None,
    ) -> list[Picture]:
        present, corrector = index[:, rows] != EMPTY, corrector or self.corrector
        return code_strip(self.coder, channel, present, values[:, rows], self.base_step, corrector)

    def base(self, index: np.ndarray, values: np.ndarray) -> Base:
        mono = self.sensor.bayer == "none"
        colours = lenslet_colours(values, index != EMPTY, self.coder.depth, mono)
        return Base(index, values, base_planes(colours, self.hexagonal))

    def guides(self, view: Offset, sites: Sites, base: Base, parallax: Parallax) -> np.ndarray:
        guides = np.zeros((*sites.colours.shape, GUIDES), np.int16)
        cell = (self.lattice.width, self.lattice.height, int(self.hexagonal), parallax.coarseness)
        pose = (*view, *_direction(view), parallax.gains[view])
        warp(base.planes, parallax.disparity, cell, pose, sites.colours, sites.subpixel, guides)
        return guides

    def picture(
        self, view: Offset, sites: Sites, base: Base | None, parallax: Parallax | None
    ) -> Picture:
        """Lay out the sites that a view's own chunk codes, with all that is known of them."""
        if self.coder.networks is None and base is None:
            return Picture(sites.colours, self.step)
        rotated = np.empty_like(sites.subpixel)
        _rotate_offsets(sites.subpixel.reshape(-1), *_direction(view), rotated.reshape(-1))
        reach = (256 * view[0] // self.lattice.height, 256 * view[1] // self.lattice.width)
        radius = 32 + math.isqrt(reach[0] ** 2 + reach[1] ** 2)
        if base is None or parallax is None:
            return Picture(sites.colours, self.step, radius, rotated)
        colours = sites.colours.copy()
        for shared in _shared_with_base(view, sites, base):
            colours[shared] = EMPTY
        return Picture(
            colours, self.step, radius, rotated, self.guides(view, sites, base, parallax)
        )


def _direction(view: Offset) -> Offset:
    """Return the unit vector towards a view, Q8."""
    length = max(math.isqrt((view[0] ** 2 + view[1] ** 2) << 16), 1)
    return (view[0] << 16) // length, (view[1] << 16) // length


@kernel
def _rotate_offsets(offsets: np.ndarray, down: int, right: int, rotated: np.ndarray) -> None:
    """Turn pairs of (down, right) into pairs of (radial, tangential)."""
    for site in range(len(offsets) // 2):
        y, x = offsets[2 * site], offsets[2 * site + 1]
        rotated[2 * site] = (y * down + x * right) >> 8
        rotated[2 * site + 1] = (y * right - x * down) >> 8


def _shared_with_base(view: Offset, sites: Sites, base: Base) -> list[np.ndarray]:
    if max(map(abs, view)) > _BASE_REACH:
        return []
    return list(base.index == np.where(sites.index == EMPTY, EMPTY - 1, sites.index))
