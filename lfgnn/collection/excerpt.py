"""The part of a file that `decode` is asked for: a page, a region, a view, or all its samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.stream.reader import Reader, region_ranges
from lfgnn.errors import InputError
from lfgnn.io.stack import Stack

Read = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Excerpt:
    """`page` goes with either of the others. Without it they are taken from every page."""

    view: tuple[int, int] | None = None
    region: tuple[int, int, int, int] | None = None
    page: int | None = None

    @property
    def kind(self) -> str | None:
        """This is its name, or None if it is the whole."""
        return next((key for key, value in vars(self).items() if value is not None), None)

    @property
    def tag(self) -> str:
        """This tells its output's name from the source's."""
        page = "" if self.page is None else f".page_{self.page}"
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

            first = self._first(whole)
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

    def _window(self, whole: Stack) -> tuple[range, range]:
        return region_ranges(self.region or (0, 0, *whole.page_shape), whole.page_shape)

    def _first(self, whole: Stack) -> int:
        if not 0 <= (first := self.page or 0) < whole.pages:
            raise InputError(
                f"page={first} is outside the file, whose pages run from 0 to {whole.pages - 1}"
            )
        return first

    def _paged(self, whole: Stack, shape: tuple[int, ...], read: Read) -> Stack:
        first, pages = self._first(whole), whole.shape[:-2] if self.page is None else ()
        return replace(
            whole,
            shape=(*pages, *shape),
            axes=(),
            read=lambda start, stop: read(first + start, first + stop),
        )
