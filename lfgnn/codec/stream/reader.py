"""Random access to a stream: each call reads the chunks that it needs and no others."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lfgnn.codec.engine import ViewDecoder
from lfgnn.codec.stream.header import MAX_WRAPPER_BYTES, from_document
from lfgnn.codec.stream.layout import Container
from lfgnn.codec.stream.packing import expand
from lfgnn.codec.stream.track import TrackReader
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.io.frame import Frame
from lfgnn.support.parallel import Progress

if TYPE_CHECKING:
    from lfgnn.optics.geometry.viewmap import View
    from lfgnn.optics.rendering.shading import Shading

_BAND = 1 << 22
"""How many samples of a region are looked up at a time."""


class Reader:
    """An open stream. Close it, or use it in a `with` block.

    `codec`, `shape`, `bits`, `bayer`, `camera`, `domain`, `grid` and `lattice` are the header's.
    In a stack of mosaics, `page` picks one.
    """

    def __init__(self, stream: str | os.PathLike[str] | bytes | bytearray | memoryview) -> None:
        if isinstance(stream, bytes | bytearray | memoryview):
            file: Any = bytes(stream)
        else:
            file = Path(stream).open("rb", buffering=0)  # noqa: SIM115 - `close` closes it
        try:
            self.container = Container(file)
            self.header = from_document(self.container.document, self.container.chunk_count)
        except BaseException:
            if not isinstance(file, bytes):
                file.close()
            raise
        track, white = self.header.frame, self.header.white
        self.codec, self.grid, self.lattice = self.header.codec, self.header.grid, track.lattice
        self.shape, self.bits, self.bayer = track.sensor.shape, track.bits, track.bayer
        self.camera, self.domain, self.pages = track.camera, track.domain, len(track.pages)
        self.frame_track = TrackReader(self.container, track, 1)
        self.white_track = white and TrackReader(
            self.container, white, 1 + track.chunks, "white image"
        )
        _warn(self.container.mended)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self.container.close()

    @property
    def bytes_read(self) -> int:
        """How much of the stream has been read so far."""
        return self.container.bytes_read

    @property
    def views(self) -> tuple[tuple[int, int], ...]:
        """Every view's (down, right). A frame with no lenslet grid has none."""
        return self.lattice.views if self.lattice else ()

    def frame(self, threads: int | None = None, progress: Progress | None = None) -> Frame:
        """All samples, checked against the stream's hash."""
        frame = self.frame_track.frame(threads, progress)
        _warn(self.container.tail_flaws())
        return frame

    def white(self, threads: int | None = None, progress: Progress | None = None) -> Frame | None:
        """The white image that the source had embedded, if any."""
        return self.white_track.frame(threads, progress) if self.white_track else None

    def shading(self) -> "Shading | None":
        """The lenslets' response, if the encoder stored it."""
        if self.header.shading is None or self.grid is None:
            return None
        from lfgnn.optics.rendering.shading import Shading

        return Shading(self.grid, self.shape, self.header.shading)

    def wrapper(self) -> bytes:
        """All of the source file but its samples."""
        data = self.container.chunk(0)
        if data is None:
            self.container.check_length()
            raise StreamError(
                "the source's metadata is damaged; "
                "use another copy, or decode with salvage=true to recover the samples"
            )
        return expand(data, MAX_WRAPPER_BYTES) if data else b""

    def check_other_chunks(self) -> None:
        """Raise StreamError if a chunk that `frame` does not read is damaged."""
        self.wrapper()
        white = range(1 + self.header.frame.chunks, self.container.chunk_count)
        if not self.container.chunks_are_whole(white):
            raise StreamError("the embedded white image is damaged or cut off; use another copy")

    def view(self, down: int, right: int, *, page: int = 0, threads: int | None = None) -> "View":
        """The raw samples at offset (down, right) from every lenslet's centre."""
        from lfgnn.optics.geometry.viewmap import EMPTY, View, gather_view, view_sites

        if self.lattice is None:
            raise InputError("the frame has no lenslet grid, and so no views; read a region")
        if (down, right) not in self.views:
            downs, rights = zip(*self.views, strict=True)
            raise UsageError(
                f"view [{down},{right}] is outside the lenslet; down runs from {min(downs)} to "
                f"{max(downs)} and right from {min(rights)} to {max(rights)}, less at the corners"
            )
        wanted = int(down), int(right)
        if isinstance(decoder := self.frame_track.decoder(page), ViewDecoder):
            read = self.frame_track.chunk_reader(page)
            view = decoder.decode_view(wanted, read, threads)
            return View(view.samples.astype(self.header.frame.dtype, copy=False), view.colours)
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
        """A rectangle of the mosaic: `[height, width]`."""
        rows, columns = self.shape
        if not (0 <= top < top + height <= rows and 0 <= left < left + width <= columns):
            raise UsageError(
                f"region [{top},{left},{height},{width}] is empty or outside the frame of height "
                f"{rows} and width {columns}; the order is [top,left,height,width]"
            )
        decoder, chunks = self.frame_track.decoder(page), set()
        for y in range(top, top + height, step := max(_BAND // width, 1)):
            band = np.arange(y, min(y + step, top + height), dtype=np.int64)[:, None]
            index = band * columns + np.arange(left, left + width)
            chunks.update(decoder.chunks_holding(index.reshape(-1)))
        mosaic = self.frame_track.part(page, sorted(chunks), threads)
        return mosaic[top : top + height, left : left + width].copy()

    def samples_at(
        self, index: np.ndarray, threads: int | None = None, *, page: int = 0
    ) -> np.ndarray:
        """A mosaic that is right at every `index` = y · width + x. Chunks with none stay zero."""
        index = np.asarray(index, np.int64).reshape(-1)
        if index.size and not 0 <= index.min() <= index.max() < self.shape[0] * self.shape[1]:
            raise UsageError("a sample's index is outside the frame")
        chunks = self.frame_track.decoder(page).chunks_holding(index)
        return self.frame_track.part(page, chunks, threads)

    def preview(self, *, page: int = 0, threads: int | None = None) -> np.ndarray:
        """From the base layer of `layered` alone, each lenslet's raw RGB: `[rows, columns, 3]`."""
        if not isinstance(decoder := self.frame_track.decoder(page), ViewDecoder):
            raise UsageError("this stream has no base layer; codec=layered writes one")
        return decoder.preview(self.frame_track.chunk_reader(page), threads)


def _warn(flaws: list[str]) -> None:
    for flaw in flaws:
        logging.getLogger(__name__).warning("%s; no sample is affected", flaw)
