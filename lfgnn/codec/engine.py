"""What an engine takes and gives. The stream stores a `Coded` without looking inside."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lfgnn.optics.lattice import Lattice
from lfgnn.parallel import Progress

Tables = dict[str, np.ndarray]
"""Named integer arrays: all that an engine needs besides its chunks. Scalars have shape ()."""

ReadChunk = Callable[[int], bytes]
"""Gives the checked bytes of the chunk with this number, or raises StreamError. Thread-safe."""


@dataclass(frozen=True)
class Sensor:
    """What both ends know of a mosaic before any sample is coded."""

    shape: tuple[int, int]
    bits: int
    bayer: str
    lattice: Lattice | None
    """None where the frame shows no lenslets."""


@dataclass(frozen=True, eq=False)
class Coded:
    """One coded mosaic."""

    tables: Tables
    chunks: list[bytes]
    reconstruction: np.ndarray
    """What the decoder will give: uint16 `[height, width]`."""


class Decoder(Protocol):
    """Made as `Decoder(sensor, tables)`, which raises StreamError if the tables are senseless."""

    @property
    def chunk_count(self) -> int:
        """How many chunks the mosaic has."""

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
        """Write the samples of `chunks` into `out`, uint16 `[height, width]`.

        The chunks that they need are read too. Any bytes are safe to decode: senseless ones raise
        StreamError or give senseless samples.
        """


def quantiser_step(qp: float, bits: int) -> float:
    """HEVC's step for `qp`, in the units of `bits`-bit samples."""
    return float(2 ** ((qp - 4) / 6 + bits - 8))
