"""Decompresses the images of a TIFF."""

import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import tifffile

from lfgnn.errors import InputError
from lfgnn.io.images import tiff_coding, tiff_image
from lfgnn.io.images.tiff_coding import Coding
from lfgnn.io.images.tiff_directory import Directory, Tiff
from lfgnn.io.images.tiff_image import Geometry
from lfgnn.io.kept.record import expect
from lfgnn.io.limits import MAX_SAMPLES, check_limit

# Its complaints about a damaged file would stand on standard error beside our own.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class Unpacker:
    """Decompresses a file's images with tifffile, one directory at a time."""

    def __init__(self, tiff: Tiff) -> None:
        self.tiff, self._lock = tiff, threading.Lock()
        self._file: tifffile.TiffFile | None = None

    def decoder(self, directory: Directory, geometry: Geometry) -> "Decoder":
        """Return what stands for this image in a layout."""
        samples = geometry.pages * geometry.plane.rows * geometry.plane.columns
        check_limit(samples, MAX_SAMPLES, "samples in one compressed image")
        return Decoder(self, geometry)

    def values(self, at: int, geometry: Geometry, pieces: Iterator[bytes]) -> np.ndarray:
        """Decompress the image at `at` to `[sheets, depth, height, width, channels]`."""
        with self._lock:
            if self._file is None:  # No dialect is followed: some point to other files.
                flags: Any = dict.fromkeys(("is_ome", "is_lsm", "is_ndpi", "is_scanimage"), False)
                self._file = tifffile.TiffFile(self.tiff.file.opened(), name="source", **flags)
            self._file.filehandle.seek(at)
            page = tifffile.TiffPage(self._file, index=0)
            decode, tables = page.decode, page.jpegtables
        plane = geometry.plane
        shape = geometry.sheets, geometry.depth, plane.rows, plane.columns, plane.channels
        if page.shaped != shape or page.dtype != plane.dtype:
            raise InputError("is damaged: the tags of a page contradict one another")
        values = np.zeros(shape, plane.dtype)
        for number, (sheet, *corner) in enumerate(geometry.corners()):
            if not (data := next(pieces)):
                continue
            piece = cast(np.ndarray, decode(data, number, jpegtables=tables)[0])
            target = values[sheet][tiff_coding.window(corner, geometry.piece)]
            piece = piece[tiff_coding.window((0, 0, 0), target.shape[:3])]
            expect(piece.shape == target.shape, "a strip or tile is too small")
            target[:] = piece
        if plane.packed and int(values.max()) >> plane.packed:
            raise InputError(
                f"is damaged: its samples exceed the {plane.packed} bits that it names"
            )
        return values


@dataclass(frozen=True)
class Decoder:
    """Stands for a compressed image in a layout."""

    unpacker: Unpacker
    geometry: Geometry

    @property
    def pages(self) -> int:
        """Return how many pages the image makes."""
        return self.geometry.pages

    def decode(self, at: int) -> np.ndarray:
        """Return the pages of the image whose directory is at `at`."""
        offsets, counts = tiff_image.pieces(Directory(self.unpacker.tiff, at), self.geometry)
        pieces = map(self.unpacker.tiff.file.read, offsets.tolist(), counts.tolist())
        return self._pages(at, pieces)

    def agrees_with(self, coding: Coding, at: int) -> bool:
        """Tell whether what `coding` makes of a pattern is decoded to it under the tags at `at`."""
        plane = self.geometry.plane
        ramp = np.arange(251) * min(plane.highest(False), 65535) // 250
        pattern = np.resize(ramp.astype(plane.dtype), (self.pages, plane.rows, plane.columns))
        try:
            return np.array_equal(self._pages(at, iter(coding.compress(pattern))), pattern)
        except Exception:  # The libraries raise every kind for what they cannot do.
            return False

    def _pages(self, at: int, pieces: Iterator[bytes]) -> np.ndarray:
        return tiff_coding.pages_of(self.unpacker.values(at, self.geometry, pieces), self.geometry)
