"""A stream's samples and its views, as arrays that decode what is indexed, and nothing else."""

import itertools
from typing import Any

import numpy as np

from lfgnn.codec.stream.pages.run import Run
from lfgnn.io.kept.supply import source_values
from lfgnn.optics.geometry.grid import Grid
from lfgnn.support.lazy import Lazy, Numbers, taken


class LazyArray(Lazy):
    """The numbers that the source holds, in its own type."""

    def __init__(self, run: Run) -> None:
        super().__init__(run.track.shape, run.track.word or run.track.dtype)
        self._run = run

    @property
    def chunks(self) -> tuple[int, ...]:
        """Return the shape of a group. Dask aligns its own chunks with this."""
        return (self._run.group_pages, *self.shape[-2:])[-self.ndim :]

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyArray, (self._run,)

    def __dask_tokenize__(self) -> tuple[str, ...]:
        return "lfgnn.array", *(member.identity for member in self._run.members)

    def read(self, wanted: list[Numbers]) -> np.ndarray:
        pages, rows, columns = [range(1), *wanted][-3:]
        samples = self._run.window(pages, rows, columns, None)
        values = source_values(samples, self.dtype, self._run.track.offset)
        return values.reshape(tuple(map(len, wanted)))


class ViewArray(Lazy):
    """The views in the source's numbers: float32 `[pages, view rows, view columns, y, x]`.

    A single frame has no axis of pages, and a colour mosaic has a last one of red, green and blue.
    """

    def __init__(self, run: Run, grid: Grid) -> None:
        from lfgnn.optics.geometry.raster import Raster
        from lfgnn.optics.geometry.subimages import Subimages, is_fourier

        self._run, self._grid, track = run, grid, run.track
        sensor = track.shape[-2], track.shape[-1]
        self.geometry = (Subimages if is_fourier(grid, sensor) else Raster)(grid, sensor)
        _ = self.geometry.centres  # A frame that holds no lenslet is refused here.
        size = self.geometry.size if isinstance(self.geometry, Raster) else [self.geometry.side] * 2
        self._picture = (*size, 3) if track.bayer != "none" else tuple(size)
        side = 2 * self.geometry.reach + 1
        super().__init__((*track.shape[:-2], side, side, *self._picture), np.float32)
        self._latest: tuple[int, np.ndarray] | None = None

    @property
    def chunks(self) -> tuple[int, ...]:
        """Return the shape of one page's views, for Dask."""
        return (1, *self.shape[1:]) if len(self._run.track.shape) == 3 else self.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return ViewArray, (self._run, self._grid)

    def __dask_tokenize__(self) -> tuple[str, ...]:
        return "lfgnn.view_array", *(member.identity for member in self._run.members)

    def read(self, wanted: list[Numbers]) -> np.ndarray:
        from lfgnn.optics.geometry.raster import Raster
        from lfgnn.optics.rendering.slicing import cut_views, slice_views

        pages, downs, rights = [range(1), *wanted[: -len(self._picture)]][-3:]
        inside, geometry = wanted[-len(self._picture) :], self.geometry
        out = np.empty(tuple(map(len, (pages, downs, rights, *inside))), np.float32)
        for (at, page), (row, down) in itertools.product(enumerate(pages), enumerate(downs)):
            views = [(int(down) - geometry.reach, int(right) - geometry.reach) for right in rights]
            if isinstance(geometry, Raster):
                pictures = slice_views(self._image(int(page)), geometry, views)
            else:
                pictures = cut_views(self._image(int(page)), geometry, views)
            out[at, row] = taken(pictures.reshape(len(views), *self._picture), inside)
        return out.reshape(tuple(map(len, wanted)))

    def _image(self, page: int) -> np.ndarray:
        """Return a page with all its colours: float32 `[height, width, channels]`."""
        from lfgnn.optics.rendering.demosaic import malvar

        latest, mosaics = self._latest, LazyArray(self._run)
        if latest is None or latest[0] != page:
            mosaic = mosaics[page] if mosaics.ndim == 3 else mosaics[...]
            latest = self._latest = page, malvar(mosaic, self._run.track.bayer)
        return latest[1]
