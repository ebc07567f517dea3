"""This is the contract between an engine and the stream, which stores a `Coded` unopened.

An engine codes one group at a time: a mosaic `[height, width]`, or, if it codes recordings, some
successive pages `[pages, height, width]`. A group decodes without any other.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from lfgnn.codec.core.table_checks import Tables
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.support.parallel import Progress

if TYPE_CHECKING:
    from lfgnn.codec.model import Model
    from lfgnn.optics.geometry.viewmap import View

ReadChunk = Callable[[int], bytes]
"""It gives a numbered chunk's checked bytes, or raises StreamError. Threads may share it."""

BITS_A_SQUARED_STEP = 6 / math.log(2)
"""An error of one step is worth this: the slope of a uniform quantiser's curve at high rates."""


@dataclass(frozen=True)
class Sensor:
    """It holds what both ends know of a mosaic before any sample is coded."""

    shape: tuple[int, int]
    bits: int
    bayer: str
    lattice: Lattice | None
    """It is None where the frame shows no lenslets."""
    pages: int = 1
    """The group has this many pages."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """It says how to code a group: losslessly, unless `max_error`, `noise` or `step` is given."""

    codec: str
    model: "Model | None" = None
    """It is the user's own model. By default the engine takes the one that ships."""
    effort: str = "default"
    max_error: int | None = None
    noise: float | None = None
    step: float | None = None
    """It is the quantiser's step, in sample values."""
    uniform: bool = False
    """Whether all of a transform's coefficients take that same step."""
    fitted: Tables | None = None
    """These are the tables of the same samples at another step, whose fit is used as it is."""
    previous: Tables | None = None
    """These are the tables of the group before, whose fit may still serve."""
    first_page: int = 0
    """It says where the group starts in its recording."""
    overhead: int = 0
    """A reader reads about this many bytes besides the group's tables, index entries and chunks."""
    threads: int | None = None
    progress: Progress | None = None


@dataclass(frozen=True, eq=False)
class Coded:
    """It is one coded group."""

    tables: Tables
    chunks: list[bytes]
    reconstruction: np.ndarray
    """It is what the decoder will give: uint16, in the shape of the samples."""
    engine: str | None = None
    """This engine decodes it, if the one that was asked has passed the group on."""


class Decoder(Protocol):
    """It decodes the chunks of one group. A chunk holds the same places of all its pages."""

    @property
    def chunk_count(self) -> int:
        """Return how many chunks the group has."""

    def name(self, chunk: int) -> str:
        """Return the chunk as a person would call it, such as `view [0,-3]`."""

    def needs(self, chunk: int) -> Sequence[int]:
        """Return the other chunks without which this one does not decode."""

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        """List the chunks with the samples `wanted`, given as `y · width + x`: int64 `[count]`."""

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write the samples of `chunks` into `out`, which is uint16 and C-contiguous.

        An engine of recordings gets `[count, height, width]`, for the group's first `count` pages,
        and any other `[height, width]`. The chunks that they need are read too. Any bytes are safe
        to decode: invalid ones raise StreamError or give wrong samples.
        """


@runtime_checkable
class ViewDecoder(Protocol):
    """A `Decoder` has these methods too if its chunks are views, or groups of views."""

    def decode_view(
        self, view: tuple[int, int], read: ReadChunk, threads: int | None = None
    ) -> "View":
        """Return the view at (down, right), from the chunks that it needs."""

    def preview(self, read: ReadChunk, threads: int | None = None) -> np.ndarray:
        """Return raw RGB, uint16 `[rows, columns, 3]`. With no base layer, raise UsageError."""


@runtime_checkable
class SteppedDecoder(Protocol):
    """A `Decoder` has these too if an enhancer can serve its samples."""

    @property
    def family(self) -> str:
        """Name the kind of errors that it leaves: one of `nn.enhance.decoded.FAMILIES`."""

    def step(self, read: ReadChunk) -> float:
        """Return about the `Options.step` that it was coded with, or 0 if it is lossless."""


@dataclass(frozen=True, kw_only=True)
class Engine:
    """It holds what the rest of lfgnn knows of an engine. Its code is imported on first use."""

    name: str
    encoder: str
    """This `module:function` is called as `encode` is. It gives None to pass a group on."""
    decoder: str
    """This `module:class` is called as `open` is."""
    finest_step: float = 1.0
    by_views: bool = False
    """It says whether it needs a lattice, and has a `ViewDecoder`."""
    bounds_errors: bool = False
    """It says whether it takes `max_error` and `noise`."""
    fits: bool = False
    """It says whether it fits itself to the samples at any effort, and not only at `max`."""
    records: bool = False
    """It says whether it codes recordings, so that its samples always have an axis of pages."""
    fallback: "Engine | None" = None
    """This engine codes the groups that the encoder passes on."""

    def encode(self, samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
        """Code one group of C-contiguous uint8 or uint16 samples."""
        coded: Coded | None = _load(self.encoder)(samples, sensor, options)
        if coded is None:
            assert self.fallback is not None
            return replace(
                self.fallback.encode(samples, sensor, options), engine=self.fallback.name
            )
        return coded

    def open(self, sensor: Sensor, tables: Tables) -> Decoder:
        """Return the decoder of one group. Invalid tables raise StreamError."""
        decoder: Decoder = _load(self.decoder)(sensor, tables)
        return decoder


def _load(path: str) -> Any:
    module, name = path.split(":")
    return getattr(importlib.import_module(module), name)


def quantiser_step(qp: float, bits: int) -> float:
    """Return HEVC's step for `qp`, in the units of `bits`-bit samples."""
    return float(2 ** ((qp - 4) / 6 + bits - 8))
