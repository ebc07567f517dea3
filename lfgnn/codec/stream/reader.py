"""Random access to a stream: each call reads the chunks that it needs and no others."""

import logging
import operator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lfgnn.codec.engine import ViewDecoder
from lfgnn.codec.stream.directory import Directory
from lfgnn.codec.stream.file import open_location
from lfgnn.codec.stream.kept import check_kept, open_kept
from lfgnn.codec.stream.pages.array import LazyArray, ViewArray
from lfgnn.codec.stream.pages.cache import TileCache
from lfgnn.codec.stream.pages.groups import OpenGroup
from lfgnn.codec.stream.pages.playback import Playback
from lfgnn.codec.stream.pages.run import Member, Run
from lfgnn.codec.stream.pages.track import TrackReader, open_tracks
from lfgnn.codec.stream.records import acquisition_of
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.io.acquisition import Acquisition
from lfgnn.io.frame import Frame
from lfgnn.io.stack import Axis, Stack
from lfgnn.support.parallel import Progress

if TYPE_CHECKING:
    from lfgnn.optics.geometry.viewmap import View
    from lfgnn.optics.rendering.shading import Shading

_log = logging.getLogger(__name__)
_NO_VIEWS = "the frame has no lenslet grid, and so no views; read a region"


class Reader:
    """An open stream. Close it, or use it in a `with` block.

    `codec`, `shape`, `bits`, `bayer`, `camera`, `domain`, `grid` and `lattice` are the header's.
    In a recording, `page` picks one mosaic. Up to `cache_bytes` of decoded tiles are kept, for the
    reader and all its arrays.
    """

    enhanced = False
    """It says whether the samples go through an enhancer; see `nn.enhance.streams`."""

    def __init__(self, stream: Any, cache_bytes: int = 0) -> None:
        self._cache, self._warned = TileCache(cache_bytes), set[str]()
        if isinstance(stream, Member):
            self._location, directory = stream.location, stream.open()
        else:
            self._location, file = open_location(stream)
            try:
                directory = Directory(file)
            except BaseException:
                file.close()
                raise
        self._take(directory)

    def _take(self, directory: Directory) -> None:
        self.directory, self.header, track = directory, directory.header, directory.header.frame
        self.codec, self.grid, self.lattice = self.header.codec, self.header.grid, track.lattice
        self.shape, self.bits, self.bayer = track.sensor().shape, track.bits, track.bayer
        self.camera, self.domain, self.pages = track.camera, track.domain, track.pages
        self.tracks = open_tracks(directory, self._cache)
        self.frame_track = self.tracks[0]
        self._run = Run([Member.of(self._location, directory)], self._cache)
        self._run.adopt(0, self.frame_track)
        self._forget()
        self._warn(directory.mended)

    def _forget(self) -> None:
        for name in ("acquisition", "view_array"):
            vars(self).pop(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (self._run.members[0], self._cache.limit)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file, and say if damage was mended on the way. An array opens it again."""
        self._warn(self.directory.mended)
        self.directory.file.close()
        self._run.close()
        self._forget()

    def refresh(self) -> int:
        """Take in the pages that a writer has added, and return how many there are.

        An array that was taken before keeps its shape.
        """
        before = self.pages
        if self.growing:
            self.directory.file.refresh()
            directory = Directory(self.directory.file, self.directory)
            if directory.is_complete:  # Or else the closing segment is being written.
                self._take(directory)
        self._warned.add("unfinished")  # The caller knows.
        return self.pages - before

    @property
    def growing(self) -> bool:
        """Tell whether this is a recording that its writer has not closed, or never did."""
        return self.header.growing and not (self.directory.closed and self.directory.is_complete)

    @property
    def path(self) -> Path | None:
        """Return the stream's file, if it is one."""
        return self._location if isinstance(self._location, Path) else None

    @property
    def size(self) -> int:
        """Return the stream's bytes."""
        return self.directory.file.size

    @property
    def bytes_read(self) -> int:
        """Return how much of the stream has been read so far."""
        return self.directory.file.bytes_read

    @property
    def views(self) -> tuple[tuple[int, int], ...]:
        """Return every view's (down, right). A frame with no lenslet grid has none."""
        return self.lattice.views if self.lattice else ()

    @property
    def array(self) -> LazyArray:
        """Return the source's numbers, `[height, width]` or `[pages, height, width]`, lazily."""
        self._warn_if_unfinished()
        return LazyArray(self._run)

    @cached_property
    def view_array(self) -> ViewArray:
        """Return the views in the source's numbers, `[pages, rows, columns, y, x]`, lazily."""
        if self.grid is None:
            raise InputError(_NO_VIEWS)
        self._warn_if_unfinished()
        return ViewArray(self._run, self.grid)

    @cached_property
    def acquisition(self) -> Acquisition:
        """Return what the writer or the source file says of the run."""
        return acquisition_of(self._run.reader(0).directory)

    @property
    def pixel_size(self) -> float | None:
        """Return the side of a pixel in micrometres, if it is known and pixels are square."""
        return self.acquisition.pixel_size

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Return the axes that the pages run through, the slowest first, and then Y and X."""
        return self.acquisition.axes or ()

    @property
    def metadata(self) -> dict[str, Any]:
        """Return the run's metadata."""
        return self.acquisition.metadata

    def page_metadata(self, page: int) -> dict[str, Any]:
        """Return a page's record, which is empty if it has none. −1 is the last page."""
        if not -self.pages <= page < self.pages:
            raise UsageError(f"page {page} is outside the stream's 0 to {self.pages - 1}")
        return self.acquisition.pages(operator.index(page) % self.pages)

    @property
    def stack(self) -> Stack:
        """Return the frame, with its pages decoded on demand."""
        self._warn_if_unfinished()
        rows, columns = map(range, self.shape)
        return self._run.track.stack(
            lambda start, stop: self._read(range(start, stop), rows, columns, None)
        )

    def frame(self, threads: int | None = None, progress: Progress | None = None) -> Frame:
        """Return all samples, checked against the stream's hash."""
        with Playback(self.frame_track, threads, progress) as playback:
            frame = playback.frame()
        self.warn_of_flaws()
        return frame

    def finished(self, stack: Stack, threads: int | None) -> Stack:
        """Return the frame's decoded `stack` as this reader gives it out, which is unchanged."""
        return stack

    def white(self, threads: int | None = None, progress: Progress | None = None) -> Frame | None:
        """Return the white image that the source had embedded, if any."""
        if self.header.white is None:
            return None
        with Playback(self.tracks[self.header.white], threads, progress) as playback:
            return playback.frame()

    def shading(self) -> "Shading | None":
        """Return the lenslets' response, if the encoder stored it."""
        if self.header.shading is None or self.grid is None:
            return None
        from lfgnn.optics.rendering.shading import Shading

        return Shading(self.grid, self.shape, self.header.shading)

    def wrapper(self) -> bytes:
        """Return all that the stream keeps of the source file besides its coded samples."""
        return open_kept(self.directory).read()

    def check_other_chunks(self) -> None:
        """Raise StreamError if a chunk that `frame` does not read is damaged."""
        check_kept(self.directory)
        for reader in self.tracks[1:] if self.header.coded else ():
            page = 0
            while page < reader.track.pages:
                group = reader.group(page)
                for chunk in range(group.decoder.chunk_count):
                    group.read(chunk)
                page = group.pages.stop

    def warn_of_flaws(self) -> None:
        """Say what damage there is outside the chunks."""
        self._warn(self.directory.flaws())

    def warn_of_other_stacks(self) -> None:
        """Say so if the source has more pages than the frame's."""
        warn_of_other_pages([track.pages for track in self.header.tracks], self.header.white)

    def view(self, down: int, right: int, *, page: int = 0, threads: int | None = None) -> "View":
        """Return the raw samples at offset (down, right) from every lenslet's centre."""
        from lfgnn.optics.geometry.viewmap import EMPTY, View, gather_view, view_sites

        if self.lattice is None:
            raise InputError(_NO_VIEWS)
        if (down, right) not in self.views:
            downs, rights = zip(*self.views, strict=True)
            raise UsageError(
                f"view [{down},{right}] is outside the lenslet; down runs from {min(downs)} to "
                f"{max(downs)} and right from {min(rights)} to {max(rights)}, less at the corners"
            )
        wanted, group = (int(down), int(right)), self._group(page)
        coded = group.track.lattice, group.track.offset
        if isinstance(group.decoder, ViewDecoder) and coded == (
            self.lattice,
            self._run.track.offset,
        ):
            view = group.decoder.decode_view(wanted, group.read, threads)
            return View(view.samples.astype(self._run.track.dtype, copy=False), view.colours)
        sites = view_sites(self.lattice, self.shape, self.bayer, wanted)
        index = sites.index[sites.index != EMPTY]
        return gather_view(self.samples_at(index, threads, page=page), sites)

    def region(
        self,
        top: int,
        left: int,
        height: int,
        width: int,
        *,
        page: int = 0,
        threads: int | None = None,
    ) -> np.ndarray:
        """Return a rectangle of the mosaic: `[height, width]`."""
        rows, columns = region_ranges((top, left, height, width), self.shape)
        return self._read(range(page, page + 1), rows, columns, threads)[0]

    def samples_at(
        self, index: np.ndarray, threads: int | None = None, *, page: int = 0
    ) -> np.ndarray:
        """Return a mosaic that is right at every `index` = y · width + x. Others may be zero."""
        index = np.asarray(index, np.int64).reshape(-1)
        if index.size and not 0 <= index.min() <= index.max() < self.shape[0] * self.shape[1]:
            raise UsageError("a sample's index is outside the frame")
        number, inside = self._run.locate(page)
        return self._run.shifted(number, self._member(number).samples_at(inside, index, threads))

    def preview(self, *, page: int = 0, threads: int | None = None) -> np.ndarray:
        """Decode only `layered`'s base layer, to each lenslet's raw RGB `[rows, columns, 3]`."""
        group = self._group(page)
        if not isinstance(group.decoder, ViewDecoder):
            raise UsageError("this stream has no base layer; codec=layered writes one")
        return group.decoder.preview(group.read, threads)

    def _member(self, number: int) -> TrackReader:
        return self.frame_track

    def _group(self, page: int) -> OpenGroup:
        number, inside = self._run.locate(page)
        return self._member(number).group(inside)

    def _read(self, pages: range, rows: range, columns: range, threads: int | None) -> np.ndarray:
        return self.frame_track.window(pages, rows, columns, threads)

    def _warn(self, flaws: list[str]) -> None:
        for flaw in flaws:
            if flaw not in self._warned:
                self._warned.add(flaw)
                _log.warning("%s; no sample is affected", flaw)

    def _warn_if_unfinished(self) -> None:
        try:
            self.directory.check_length()
        except StreamError as error:
            if "unfinished" not in self._warned:
                self._warned.add("unfinished")
                _log.warning("%s", error)


def region_ranges(region: tuple[int, int, int, int], shape: tuple[int, int]) -> tuple[range, range]:
    """Return the rows and columns of `[top, left, height, width]`, which must lie in the frame."""
    (top, left, height, width), (rows, columns) = region, shape
    if not (0 <= top < top + height <= rows and 0 <= left < left + width <= columns):
        raise UsageError(
            f"region [{top},{left},{height},{width}] is empty or outside the frame of height "
            f"{rows} and width {columns}; the order is [top,left,height,width]"
        )
    return range(top, top + height), range(left, left + width)


def warn_of_other_pages(pages: list[int], white: int | None) -> None:
    """Say that the frame is not all, given the pages of each stack and which one is white."""
    if others := sum(count for number, count in enumerate(pages) if number not in (0, white)):
        _log.warning(
            "%d of the source's pages differ in size or type from the frame, and are left out here",
            others,
        )
