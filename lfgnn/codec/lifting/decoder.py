"""Decodes views of a mosaic that the lifting engine coded."""

import threading
from collections.abc import Sequence

import numpy as np

from lfgnn.codec.core.program.steps import TABLE
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.engine import ReadChunk, Sensor, Tables
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.base.layer import lenslet_colours
from lfgnn.codec.lifting.layout import LEVEL_BITS
from lfgnn.codec.lifting.sparse import read_values, restored
from lfgnn.codec.lifting.views import Base, Offset, Parallax, Views
from lfgnn.errors import UsageError
from lfgnn.optics.geometry.lattice import FRACTION
from lfgnn.optics.geometry.viewmap import EMPTY, Sites, View, scatter_view
from lfgnn.support.parallel import Progress, thread_map


class LiftingDecoder:
    """An `engine.Decoder` whose chunks are views. It keeps the base layer once it has read it."""

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        self._views = Views(sensor, tables)
        self._lattice, self._strips = self._views.lattice, len(self._views.strips)
        self._parallax = Parallax.from_tables(tables, self._lattice) if self._strips else None
        self._values = read_values(tables, self._views.coder.peak, sensor.bits)
        self.fitted = TABLE in tables or refining.TABLE in tables
        self._base: Base | None = None
        self._lock = threading.Lock()

    @property
    def chunk_count(self) -> int:
        return self._strips + self._lattice.width * self._lattice.height

    @property
    def family(self) -> str:
        plain = self._views.coder.networks is None
        return "layered" if self._strips else "paper" if plain else "tuned"

    @property
    def spacing(self) -> float:
        """Return the usual gap between the values of two ranks."""
        values = self._values
        return 1 if values is None or len(values) < 2 else float(np.ptp(values)) / (len(values) - 1)

    def step(self, read: ReadChunk) -> float:
        return self._views.step / 256 * self.spacing

    def name(self, chunk: int) -> str:
        if chunk < self._strips:
            return f"base layer strip {chunk}"
        return "view [{},{}]".format(*self._lattice.views[chunk - self._strips])

    def needs(self, chunk: int) -> Sequence[int]:
        return range(self._strips if chunk >= self._strips else 0)

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        lattice = self._lattice
        (a, b, c, d), (tx, ty) = lattice.matrix, lattice.offset
        y, x = np.divmod(np.asarray(wanted, np.int64), self._views.sensor.shape[1])
        row, down = np.divmod((c * x + d * y + ty) >> FRACTION, lattice.height)
        right = (((a * x + b * y + tx) >> FRACTION) - row % 2 * lattice.shift) % lattice.width
        places = np.flatnonzero(np.bincount(down * lattice.width + right)).tolist()
        views = {lattice.nearest_view(*divmod(place, lattice.width)) for place in places}
        return [self._strips + number for number, v in enumerate(lattice.views) if v in views]

    def chunks_for_view(self, view: Offset) -> list[int]:
        """List all that must be read for one view. Its own chunk comes last."""
        if view not in self._lattice.views:
            downs, rights = zip(*self._lattice.views, strict=True)
            raise UsageError(
                f"there is no view [{view[0]},{view[1]}]: views fill the lenslet, with down from "
                f"{min(downs)} to {max(downs)} and right from {min(rights)} to {max(rights)}"
            )
        return [*range(self._strips), self._strips + self._lattice.views.index(view)]

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        wanted = [chunk for chunk in chunks if chunk >= self._strips]
        base = self._read_base(read, threads) if wanted else None
        thread_map(
            lambda chunk: scatter_view(*self._read_view(chunk, read, base), out),
            wanted,
            threads,
            progress,
        )

    def decode_view(self, view: Offset, read: ReadChunk, threads: int | None = None) -> View:
        chunk = self.chunks_for_view((int(view[0]), int(view[1])))[-1]
        samples, sites = self._read_view(chunk, read, self._read_base(read, threads))
        return View(samples * (sites.colours != EMPTY), sites.colours)

    def preview(self, read: ReadChunk, threads: int | None = None) -> np.ndarray:
        """Return each lenslet's RGB in the base layer: uint16 `[rows, columns, 3]`."""
        base, depth = self._read_base(read, threads), self._views.coder.depth
        if base is None:
            raise UsageError("this stream has no base layer; codec=layered writes one")
        mono = self._views.sensor.bayer == "none"
        levels = lenslet_colours(base.values, base.index != EMPTY, depth, mono)
        return restored(((levels << depth) >> LEVEL_BITS).astype(np.uint16), self._values)

    def _read_view(
        self, chunk: int, read: ReadChunk, base: Base | None
    ) -> tuple[np.ndarray, Sites]:
        view = self._lattice.views[chunk - self._strips]
        channel = Channel(bytes(read(chunk)))
        samples, sites = self._views.code_view(view, channel, base, self._parallax)
        return restored(samples, self._values), sites

    def _read_base(self, read: ReadChunk, threads: int | None) -> Base | None:
        with self._lock:
            if self._strips and self._base is None:
                channels = [Channel(bytes(read(chunk))) for chunk in range(self._strips)]
                self._base = self._views.code_base(channels, threads)
        return self._base
