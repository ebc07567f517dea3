"""The decoder reads the base layer and the sectors of a mosaic."""

import threading
from collections.abc import Sequence

import numpy as np

from lfgnn.codec.engine import ReadChunk, Sensor, Tables
from lfgnn.codec.sectors.chunks import (
    Base,
    base_coder,
    lenslet_levels,
    place_samples,
    sector_coder,
    split_chunk,
)
from lfgnn.codec.sectors.header import read_header
from lfgnn.codec.sectors.sectors import Pair
from lfgnn.errors import UsageError
from lfgnn.optics.geometry.viewmap import View, gather_view, view_sites
from lfgnn.support.parallel import Progress, thread_map

BASE_CHUNK = 0


class LayeredDecoder:
    """It is an `engine.ViewDecoder`. Chunk 0 is the base layer, which it keeps once it is read.

    Each further chunk is a sector, and needs the base layer alone.
    """

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        self._sensor, self._header = sensor, read_header(sensor, tables)
        self._chunk_of_site = self._header.sector_map() + 1
        self._base: Base | None = None
        self._lock = threading.Lock()

    @property
    def chunk_count(self) -> int:
        """Count the base layer and the sectors."""
        return 1 + len(self._header.sectors)

    def name(self, chunk: int) -> str:
        """Name the base layer, or a sector by the views at its corners."""
        if chunk == BASE_CHUNK:
            return "base layer"
        sector, (height, width) = self._header.sectors[chunk - 1], self._header.footprints.sites
        down, right = sector.top - height // 2, sector.left - width // 2
        last = f"[{down + sector.height - 1},{right + sector.width - 1}]"
        return f"the sector from view [{down},{right}] to {last}"

    def needs(self, chunk: int) -> Sequence[int]:
        """A sector needs the base layer."""
        return () if chunk == BASE_CHUNK else (BASE_CHUNK,)

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        """Return the sectors that hold the samples `wanted`, given as `y · width + x`."""
        places = np.divmod(np.asarray(wanted, np.int64), self._sensor.shape[1])
        _, _, down, right = self._header.footprints.locate(*places)
        return np.flatnonzero(np.bincount(self._chunk_of_site[down, right])).tolist()

    def chunks_for_view(self, view: Pair) -> list[int]:
        """Return all that must be read for one view. Its sector comes last."""
        footprints = self._header.footprints
        rows, down = divmod(view[0], footprints.lattice.height)
        if footprints.lattice.nearest_view(
            down, view[1] + rows * footprints.lattice.shift
        ) != tuple(view):
            raise UsageError(f"there is no view [{view[0]},{view[1]}]: it is outside the lenslet")
        return [BASE_CHUNK, int(self._chunk_of_site[footprints.site_of_view(view)])]

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write the samples of the sectors among `chunks` into `out`."""
        sectors = [chunk for chunk in chunks if chunk != BASE_CHUNK]
        thread_map(lambda chunk: self._read_sector(chunk, read, out), sectors, threads, progress)

    def decode_view(self, view: Pair, read: ReadChunk, threads: int | None = None) -> View:
        """Return the view at (down, right), from the base layer and one sector."""
        sensor, view = self._sensor, (int(view[0]), int(view[1]))
        mosaic = np.zeros(sensor.shape, np.uint16)
        self._read_sector(self.chunks_for_view(view)[-1], read, mosaic)
        sites = view_sites(self._header.footprints.lattice, sensor.shape, sensor.bayer, view)
        return gather_view(mosaic, sites)

    def preview(self, read: ReadChunk, threads: int | None = None) -> np.ndarray:
        """Return the level at each lenslet's centre, three times: uint16 `[rows, columns, 3]`."""
        footprints, levels = (
            self._header.footprints,
            lenslet_levels(self._header, self._read_base(read)),
        )
        rows = (np.arange(footprints.lattice.rows) - footprints.first[0]).clip(
            0, footprints.count[0] - 1
        )
        columns = (np.arange(footprints.lattice.columns) - footprints.first[1]).clip(
            0, footprints.count[1] - 1
        )
        return np.repeat(levels[rows][:, columns, None], 3, axis=2)

    def _read_base(self, read: ReadChunk) -> Base:
        with self._lock:
            if self._base is None:
                step, channel = split_chunk(read(BASE_CHUNK), lossless=False)
                coder = base_coder(self._header, channel)
                coder.read()
                self._base = Base(coder.stack, step)
            return self._base

    def _read_sector(self, chunk: int, read: ReadChunk, out: np.ndarray) -> None:
        header, base, sector = self._header, self._read_base(read), self._header.sectors[chunk - 1]
        step, channel = split_chunk(read(chunk), lossless=header.ranks > 0)
        blocks = header.footprints.blocks(sector)
        coder = sector_coder(header, sector, blocks, base, channel)
        coder.read()
        place_samples(header, blocks, coder.stack, step, out)
