"""One picture of sparse samples, such as a view, on its way into or out of the kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.core.table_checks import scalar
from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.context.correction import INPUTS, Correction
from lfgnn.codec.lifting.context.modelled import Context
from lfgnn.codec.lifting.context.trellis import empty_search
from lfgnn.codec.lifting.layout import CODING_ORDER, LEVEL_BITS, SIDE, SITES
from lfgnn.codec.lifting.model_tables import unpack
from lfgnn.codec.lifting.paper.agp import starting_models
from lfgnn.codec.lifting.paper.filter_cache import cache_for
from lfgnn.codec.lifting.preface import choose_preface, code_preface, flat_distributions
from lfgnn.codec.lifting.state import BLOCK, GUIDED, JOB, PATCH, WORK
from lfgnn.codec.lifting.wavefront import code_picture
from lfgnn.support.jit import kernel
from lfgnn.support.simd import load, store

_COLOUR_INDICES = np.array([*np.argsort(CODING_ORDER), -1], np.int8)
LARGEST_STEP = 1 << 30
_IDLE = Corrector.of(None, INPUTS)


@dataclass(frozen=True, eq=False)
class Picture:
    """What both ends know of a picture before it is coded."""

    colours: np.ndarray
    """As in `Sites`: int8 `[rows, columns]`."""
    step: int
    """In 256ths of a sample. 0 is lossless."""
    radius: int = 1
    """1 in the base layer, else 32 at the lenslet's centre and 160 half a lenslet from it."""
    subpixel: np.ndarray | None = None
    """Radial and tangential offsets, in 64ths of a site: int8 `[rows, columns, 2]`."""
    guides: np.ndarray | None = None
    """From the base layer: int16 `[rows, columns, 8]`."""


class Canvas(NamedTuple):
    """A coded picture's blocks, with their border: `[block rows + 1, block columns + 2]` each."""

    blocks: np.ndarray
    guided: np.ndarray | None
    job: np.ndarray
    shape: tuple[int, ...]

    @property
    def samples(self) -> np.ndarray:
        """Return the reconstruction: uint16 `[rows, columns]`."""
        inside = self.blocks["samples"][1:, 1:-1]
        tiles = inside.reshape(*inside.shape[:2], SIDE, SIDE).swapaxes(1, 2)
        return tiles.reshape(len(inside) * SIDE, -1)[: self.shape[0], : self.shape[1]]


def to_blocks(plane: np.ndarray, blocks: np.ndarray) -> None:
    """Copy `plane [rows, columns, ...]` into a canvas's field `[.., .., 64, ...]`."""
    inside = blocks[1:, 1:-1]
    tiles = inside.reshape(*inside.shape[:2], SIDE, -1).view(np.uint8)
    lines = np.ascontiguousarray(plane, blocks.dtype).reshape(len(plane), -1).view(np.uint8)
    _copy_lines(lines, tiles)


@kernel
def _copy_lines(lines: np.ndarray, tiles: np.ndarray) -> None:
    """Cut lines of bytes into the rows of `tiles [.., .., 8, bytes]`, eight bytes at a time."""
    width = tiles.shape[3]
    for row in range(lines.shape[0]):
        for column in range(tiles.shape[1]):
            target, source = tiles[row >> 3, column, row & 7], lines[row, column * width :]
            if len(source) >= width:
                for first in range(0, width, 8):
                    store(target, first, load(source, first, 8))
            else:
                for place in range(len(source)):
                    target[place] = source[place]


class PictureCoder:
    """Codes the pictures of one mosaic, from any number of threads."""

    def __init__(self, tables: Tables, hexagonal: bool) -> None:
        self.settings, self.networks = unpack(tables, hexagonal)
        self.hexagonal = hexagonal
        self.peak = scalar(tables, "peak", 0, 65535)
        self.black = scalar(tables, "black", 0, self.peak)
        self.depth = max(self.peak.bit_length(), 8)
        self.prefaced, self.starts = (
            name in tables and bool(scalar(tables, name, 0, 1)) for name in ("preface", "starts")
        )
        decisive = ("positions", "levels", "learned", "links", "loops", "tap_gains")
        self._graphs = b"".join(self.settings[name].tobytes() for name in decisive)

    def code(
        self,
        picture: Picture,
        channel: Channel,
        samples: np.ndarray | None = None,
        corrector: Corrector | None = None,
    ) -> Canvas:
        """Write `samples [rows, columns]` to the channel, or read them from it."""
        canvas = self.lay_out(picture, samples if channel.coder["writing"][0] else None)
        rows, columns = canvas.job["rows"][0], canvas.job["columns"][0]
        patches = np.zeros(min(rows, columns // 2 + 1), PATCH)
        context, models = None, None
        if self.networks is None or canvas.guided is None:
            models = starting_models().copy()
        else:
            search = empty_search(len(patches) * SITES)
            correction = Correction.of(corrector or _IDLE, len(patches) * SITES)
            context = Context(self.networks, canvas.guided.ravel(), search, correction)
        records = (self.settings, canvas.job, np.zeros(1, WORK), channel.coder)
        blocks = canvas.blocks.ravel()
        if self.prefaced:
            code_preface(blocks, canvas.job, channel.coder, channel.data, flat_distributions())
        code_picture(
            blocks, context, models, cache_for(self._graphs), records, patches, channel.data
        )
        return canvas

    def lay_out(self, picture: Picture, samples: np.ndarray | None) -> Canvas:
        """Return the canvas before any block is coded. Given `samples`, it has its preface too."""
        rows, columns = (-(-side // SIDE) for side in picture.colours.shape)
        blocks = np.zeros((rows + 1, columns + 2), BLOCK)
        blocks["colours"] = -1
        to_blocks(_COLOUR_INDICES.take(picture.colours), blocks["colours"])
        if samples is not None:
            to_blocks(samples, blocks["samples"])
        guided = None if self.networks is None else np.zeros(blocks.shape, GUIDED)
        for name, plane in (("subpixel", picture.subpixel), ("guides", picture.guides)):
            if guided is not None and plane is not None:
                to_blocks(plane, guided[name])
        step, fraction = (picture.step, 8) if picture.step else (256, 0)
        job = np.zeros(1, JOB)
        job["rows"], job["columns"], job["step"], job["fraction"] = rows, columns, step, fraction
        job["depth"], job["peak"], job["radius"] = self.depth, self.peak, picture.radius
        job["black"] = (self.black << LEVEL_BITS) >> self.depth
        job["levels"] = self.settings["levels"]
        job["starts"] = self.starts and self.settings["predicts"][0] and picture.guides is None
        if self.prefaced and samples is not None:
            choose_preface(blocks.ravel(), job)
        return Canvas(blocks, guided, job, picture.colours.shape)
