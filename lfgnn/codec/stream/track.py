"""Decodes the pages of one track from a container."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from lfgnn.codec.engine import Decoder, ReadChunk
from lfgnn.codec.registry import ENGINES
from lfgnn.codec.stream.header import Track, samples_hash
from lfgnn.codec.stream.layout import Container
from lfgnn.codec.stream.packing import senseless
from lfgnn.errors import StreamError, UsageError
from lfgnn.io.frame import Frame
from lfgnn.support.parallel import Progress


class TrackReader:
    """The frame, or the embedded white image, whose chunks start at number `first`."""

    def __init__(self, container: Container, track: Track, first: int, name: str = "") -> None:
        self._container, self._track, self._name = container, track, name
        self._firsts = list(accumulate((page.chunks for page in track.pages), initial=first))
        self._latest: tuple[int, Decoder] | None = None

    def decoder(self, page: int) -> Decoder:
        """The engine's decoder for `page`. The latest is kept, with the filters it has derived."""
        track, latest = self._track, self._latest
        if not 0 <= page < len(track.pages):
            raise UsageError(f"page {page} is outside the stream's 0 to {len(track.pages) - 1}")
        if latest is None or latest[0] != page:
            decoder = ENGINES[track.engine].open(track.sensor, track.pages[page].tables)
            if decoder.chunk_count != track.pages[page].chunks:
                raise senseless("entries in its index")
            latest = self._latest = page, decoder
        return latest[1]

    def chunk_reader(self, page: int) -> ReadChunk:
        """What the engine reads the chunks of `page` with."""
        return partial(self._read, page)

    def part(self, page: int, chunks: Sequence[int], threads: int | None) -> np.ndarray:
        """The mosaic `[height, width]` with only `chunks` decoded, and zero elsewhere."""
        out = np.zeros(self._track.shape[-2:], np.uint16)
        self.decoder(page).decode(chunks, self.chunk_reader(page), out, threads)
        return out.astype(self._track.dtype, copy=False)

    def frame(self, threads: int | None, progress: Progress | None) -> Frame:
        """Every sample, checked against the hash."""
        self._container.check_length()
        return self._decode([range(page.chunks) for page in self._track.pages], threads, progress)

    def salvage(self, threads: int | None, progress: Progress | None) -> tuple[Frame, list[str]]:
        """All that the undamaged chunks give, zero elsewhere, and the names of the other chunks."""
        usable, lost = [], []
        for page, first in enumerate(self._firsts[:-1]):
            decoder = self.decoder(page)
            chunks = range(decoder.chunk_count)
            whole = {c for c in chunks if self._container.chunk(first + c) is not None}
            good = {c for c in whole if whole.issuperset(decoder.needs(c))}
            usable.append(sorted(good))
            lost += [self._chunk_name(page, chunk) for chunk in chunks if chunk not in good]
        return self._decode(usable, threads, progress), lost

    def _decode(
        self, chunks: Sequence[Sequence[int]], threads: int | None, progress: Progress | None
    ) -> Frame:
        track = self._track
        self.decoder(0)  # Senseless tables are refused before the samples are allocated.
        out = np.zeros((len(chunks), *track.shape[-2:]), np.uint16)
        for page, wanted in enumerate(chunks):
            if wanted:
                share = page_progress(progress, page, len(chunks))
                self.decoder(page).decode(
                    list(wanted), self.chunk_reader(page), out[page], threads, share
                )
        complete = sum(map(len, chunks)) == track.chunks
        if complete and not np.array_equal(samples_hash(out), track.sha256):
            raise StreamError("the decoded samples do not match the stream's hash")
        if out.max() >> track.bits:
            raise senseless("samples")
        samples = out.reshape(track.shape).astype(track.dtype, copy=False)
        return Frame(samples, track.bits, track.bayer, track.camera, track.domain)

    def _read(self, page: int, chunk: int) -> bytes:
        data = self._container.chunk(self._firsts[page] + chunk)
        if data is None:
            self._container.check_length()
            raise StreamError(
                f"{self._chunk_name(page, chunk)} is damaged; "
                "use another copy, or decode with salvage=true to recover the rest"
            )
        return data

    def _chunk_name(self, page: int, chunk: int) -> str:
        of_page = f" of page {page}" if len(self._track.pages) > 1 else ""
        of_track = f" of the {self._name}" if self._name else ""
        return self.decoder(page).name(chunk) + of_page + of_track


def page_progress(progress: Progress | None, page: int, pages: int) -> Progress | None:
    """Reports one page's progress as its share of all pages."""
    if progress is None:
        return None
    return lambda done, total: progress(page * total + done, pages * total)
