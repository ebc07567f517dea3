"""The contract between an engine and the stream, which stores a `Coded` without looking inside.

An engine codes one group at a time: a mosaic `[height, width]`, or, if it codes recordings, some
successive pages `[pages, height, width]`. A group decodes without any other.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.support.parallel import Progress

if TYPE_CHECKING:
    from lfgnn.codec.model import Model
    from lfgnn.optics.geometry.viewmap import View

Tables = dict[str, np.ndarray]
"""Named integer arrays: all that an engine needs besides its chunks. Scalars have shape ()."""

ReadChunk = Callable[[int], bytes]
"""Gives the checked bytes of the chunk with this number, or raises StreamError. Thread-safe."""

BITS_A_SQUARED_STEP = 6 / math.log(2)
"""What an error of one step is worth: the slope of a uniform quantiser's curve at high rates."""


@dataclass(frozen=True)
class Sensor:
    """What both ends know of a mosaic before any sample is coded."""

    shape: tuple[int, int]
    bits: int
    bayer: str
    lattice: Lattice | None
    """None where the frame shows no lenslets."""
    pages: int = 1
    """Of the group."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """How to code a group: losslessly, unless one of `max_error`, `noise` and `step` is given."""

    codec: str
    model: "Model | None" = None
    """The user's own model. By default the engine takes the one that ships."""
    effort: str = "default"
    max_error: int | None = None
    noise: float | None = None
    step: float | None = None
    """The quantiser's step, in sample values."""
    fitted: Tables | None = None
    """The tables of these same samples at another step, whose fit is to be used as it is."""
    previous: Tables | None = None
    """The tables of the group before, whose fit may still serve."""
    first_page: int = 0
    """Where the group starts in its recording."""
    overhead: int = 0
    """About how many bytes a reader reads besides the group's tables, index entries and chunks."""
    threads: int | None = None
    progress: Progress | None = None


@dataclass(frozen=True, eq=False)
class Coded:
    """One coded group."""

    tables: Tables
    chunks: list[bytes]
    reconstruction: np.ndarray
    """What the decoder will give: uint16, in the shape of the samples."""
    engine: str | None = None
    """The engine that decodes it, if the one that was asked has passed the group on."""


class Decoder(Protocol):
    """Decodes the chunks of one group. A chunk holds the same places of all its pages."""

    @property
    def chunk_count(self) -> int:
        """How many chunks the group has."""

    def name(self, chunk: int) -> str:
        """The chunk as a person would call it, such as `view [0,-3]`."""

    def needs(self, chunk: int) -> Sequence[int]:
        """The other chunks without which this one does not decode."""

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        """The chunks that hold the samples `wanted`, given as `y · width + x`: int64 `[count]`."""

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
        to decode: senseless ones raise StreamError or give senseless samples.
        """


@runtime_checkable
class ViewDecoder(Protocol):
    """What a `Decoder` has in addition if its chunks are views, or groups of views."""

    def decode_view(
        self, view: tuple[int, int], read: ReadChunk, threads: int | None = None
    ) -> "View":
        """The view at (down, right), from the chunks that it needs."""

    def preview(self, read: ReadChunk, threads: int | None = None) -> np.ndarray:
        """Each lenslet's raw RGB, uint16 `[rows, columns, 3]`; UsageError with no base layer."""


@dataclass(frozen=True, kw_only=True)
class Engine:
    """What the rest of lfgnn knows of an engine. Its code is imported on first use."""

    name: str
    encoder: str
    """`module:function`, which is called as `encode` is."""
    decoder: str
    """`module:class`, which is called as `open` is."""
    finest_step: float = 1.0
    by_views: bool = False
    """Whether it needs a lattice, and has a `ViewDecoder`."""
    bounds_errors: bool = False
    """Whether it takes `max_error` and `noise`."""
    fits: bool = False
    """Whether it fits itself to the samples at any effort, and not only at `max`."""
    records: bool = False
    """Whether it codes recordings, so that its samples always have an axis of pages."""

    def encode(self, samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
        """Code one group of C-contiguous uint8 or uint16 samples."""
        coded: Coded = _load(self.encoder)(samples, sensor, options)
        return coded

    def open(self, sensor: Sensor, tables: Tables) -> Decoder:
        """The decoder of one group. Senseless tables raise StreamError."""
        decoder: Decoder = _load(self.decoder)(sensor, tables)
        return decoder


def _load(path: str) -> Any:
    module, name = path.split(":")
    return getattr(importlib.import_module(module), name)


def quantiser_step(qp: float, bits: int) -> float:
    """HEVC's step for `qp`, in the units of `bits`-bit samples."""
    return float(2 ** ((qp - 4) / 6 + bits - 8))
