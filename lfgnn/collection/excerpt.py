"""The part of a file that `decode` is asked for: a page, a region, a view, or all its samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.stream.reader import Reader, region_ranges
from lfgnn.errors import InputError
from lfgnn.io.acquisition import Acquisition
from lfgnn.io.axes import of_pages
from lfgnn.io.stack import Stack
from lfgnn.optics.geometry.grid import Grid
from lfgnn.support.pages import page_range

Read = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Excerpt:
    """`page` goes with either of the others. Without it they are taken from every page."""

    view: tuple[int, int] | None = None
    region: tuple[int, int, int, int] | None = None
    page: int | str | None = None
    """One page, or a range `A:B`."""

    @property
    def kind(self) -> str | None:
        """This is its name, or None if it is the whole."""
        return next((key for key, value in vars(self).items() if value is not None), None)

    @property
    def tag(self) -> str:
        """This tells its output's name from the source's."""
        page = "" if self.page is None else f".page_{self.page}".replace(":", "-")
        if self.view:
            return page + ".view_{}_{}".format(*self.view)
        return page + (".region_{}_{}_{}_{}".format(*self.region) if self.region else "")

    def of_stream(self, reader: Reader, threads: int | None) -> Stack:
        """Decode only the groups and chunks that hold the excerpt."""
        whole = reader.stack
        if view := self.view:

            def read(start: int, stop: int) -> np.ndarray:
                views = (reader.view(*view, page=n, threads=threads) for n in range(start, stop))
                return np.stack([each.samples for each in views])

            first = self._pages(whole.pages).start
            return self._paged(whole, read(first, first + 1).shape[1:], read)
        rows, columns = self._window(whole)
        return self._paged(
            whole,
            (len(rows), len(columns)),
            lambda start, stop: reader.frame_track.window(
                range(start, stop), rows, columns, threads
            ),
        )

    def of_stack(self, whole: Stack) -> Stack:
        """Cut the excerpt from a camera file."""
        if self.view:
            raise InputError("view= needs a stream; encode the file first, or render its views")
        if self.kind is None:
            return whole
        rows, columns = self._window(whole)
        window = slice(rows.start, rows.stop), slice(columns.start, columns.stop)

        def read(start: int, stop: int) -> np.ndarray:
            return np.stack([whole.page(n).samples[window].copy() for n in range(start, stop)])

        return self._paged(whole, (len(rows), len(columns)), read)

    def described(self, whole: Acquisition, part: Stack, grid: Grid | None = None) -> Acquisition:
        """Return what holds for `part` of all that was acquired. A view's pixel is a lenslet."""
        assert whole.axes is not None
        leading, steps = (
            whole.axes[:-2],
            (grid.row_pitch, grid.pitch) if self.view and grid else (1, 1),
        )
        pages = self._pages(math.prod(axis.size for axis in leading))
        plane = (
            replace(axis, size=size, scale=axis.scale and axis.scale * step)
            for axis, size, step in zip(whole.axes[-2:], part.page_shape, steps, strict=True)
        )
        return Acquisition(
            metadata=whole.metadata,
            pages=lambda page: whole.pages(pages[page]),
            axes=(*of_pages(leading, pages), *plane),
        )

    def _window(self, whole: Stack) -> tuple[range, range]:
        return region_ranges(self.region or (0, 0, *whole.page_shape), whole.page_shape)

    def _pages(self, count: int) -> range:
        return range(count) if self.page is None else page_range(self.page, count)

    def _paged(self, whole: Stack, shape: tuple[int, ...], read: Read) -> Stack:
        pages = self._pages(whole.pages)
        leading = (len(pages),) if isinstance(self.page, str) else ()
        return replace(
            whole,
            shape=(*(whole.shape[:-2] if self.page is None else leading), *shape),
            axes=(),
            read=lambda start, stop: read(pages.start + start, pages.start + stop),
        )
