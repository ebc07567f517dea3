"""A camera file or a stream, of which only the pages that are asked for are read."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from lfgnn.codec.pipeline.provenance import FileFrame
from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import StreamError
from lfgnn.io.frame import Frame
from lfgnn.io.labels import Labels, relabelled
from lfgnn.io.source import take_apart
from lfgnn.io.stack import Stack
from lfgnn.nn.enhance.streams import NOT_A_STREAM, Enhancement, open_stream
from lfgnn.optics.calibration.choice import reference_frame
from lfgnn.support.pages import page_range
from lfgnn.support.parallel import Progress

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Input:
    """An open input, and the page of it that is wanted."""

    stack: Stack
    number: int
    embedded_white: Callable[[], Frame | None]
    reader: Reader | None = None

    @cached_property
    def page(self) -> Frame:
        """Return the wanted page, `[height, width]`."""
        return self.stack.page(self.number)

    @cached_property
    def reference(self) -> Frame:
        """Return the pages on which everything is measured, whichever page is wanted."""
        if self.stack.pages == 1:
            return self.page
        try:
            return reference_frame(self.stack)
        except StreamError as error:
            page = self.page
            _log.warning("%s; so page %d is measured on its own", error, self.number)
            return page

    @property
    def is_read(self) -> bool:
        """Return whether the wanted page has been read already."""
        return "page" in vars(self)

    @property
    def blank(self) -> Frame:
        """Return a frame that tells all but the samples, for which nothing is read."""
        zero = np.zeros((), self.stack.dtype)
        return self.stack.like(np.broadcast_to(zero, self.stack.page_shape))


@contextmanager
def open_input(
    path: Path | Frame,
    labels: Labels,
    page: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    skims: bool = True,
    enhancement: Enhancement | None = None,
) -> Iterator[Input]:
    """Open a file or a frame, which can be read until the block ends.

    With `skims`, a recording of unknown depth counts as 16 bits, and is not searched for it.
    """
    if enhancement and (isinstance(path, Frame) or not is_stream(path)):
        _log.info(NOT_A_STREAM)
    if isinstance(path, Frame):
        stack = relabelled(Stack.of(path), labels)
        page_range(page, stack.pages)
        yield Input(stack, page, partial(_embedded_white, path))
        return
    if not is_stream(path):
        with take_apart(path, labels, skim=skims) as parts:
            white = None if parts.white is None else parts.stacks[parts.white]
            page_range(page, parts.stacks[0].pages)
            yield Input(parts.stacks[0], page, lambda: white.frame() if white else None)
        return
    with open_stream(path, enhancement, progress) as reader:
        page_range(page, reader.pages)

        def read(start: int, stop: int) -> np.ndarray:
            if reader.pages == 1:
                return reader.frame(threads, progress).pages
            rows, columns = map(range, reader.shape)
            return reader.frame_track.window(range(start, stop), rows, columns, threads)

        stack = relabelled(replace(reader.stack, read=read), labels)
        is_unknown = stack.dtype == "uint16" and stack.camera.saturation is None
        # A stream with a shading and no highlights is from a release that took its scale from bits.
        is_scaled = reader.header.shading is not None and stack.camera.peak is None
        if skims and stack.pages > 1 and is_unknown and not is_scaled:
            stack = replace(stack, bits=16)
        yield Input(stack, page, lambda: reader.white(threads), reader)


def _embedded_white(frame: Frame) -> Frame | None:
    """Return the white image of the file that `frame` was read from, if it still fits."""
    if not isinstance(frame, FileFrame) or frame.remembered.white is None:
        return None
    white = frame.remembered.frames[frame.remembered.white]
    return white if white.shape == frame.shape else None
