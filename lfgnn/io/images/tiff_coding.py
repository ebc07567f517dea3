"""Compresses the pages of one TIFF image again, in the way that its tags name."""

import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from lfgnn.io.formats import colour_picture
from lfgnn.io.images.tiff_directory import WORDS
from lfgnn.io.images.tiff_image import Geometry
from lfgnn.io.kept.form import MIRRORED, Form
from lfgnn.io.kept.record import expect
from lfgnn.io.limits import MAX_PADDING_BYTES, MAX_SAMPLES

_NONE, _LZW, _JPEG, _DEFLATE, _PACKBITS, _LZMA, _ZSTD = 1, 5, 7, 8, 32773, 34925, 50000
_ALIASES = {32946: _DEFLATE, 34926: _ZSTD}
_DISTANCES = {1: 0, 2: 1, 34892: 2, 34893: 4}
"""For each predictor, how far to the left the pixel lies that is taken off."""
_FLOATING = 3
"""This predictor works on the bytes of floating-point numbers."""
_LOSSLESS_JPEG = re.compile(rb"\xff\xc3\0[\x0b\x0e\x11\x14](.)(..)(..)(.)", re.DOTALL)
"""The header of such a frame, with its precision, height, width and components."""


def _libtiff(name: str, rows: np.ndarray) -> bytes:
    """Compress the bytes `[rows, width]` with libtiff, which is how most files were made."""
    from PIL import Image, TiffImagePlugin

    Image.fromarray(rows).save(file := io.BytesIO(), "TIFF", compression=name, strip_size=rows.size)
    file.seek(0)
    tags = TiffImagePlugin.TiffImageFile(file).tag_v2
    (at,), (size,) = tags[273], tags[279]
    return file.getvalue()[at : at + size]


_Encoder = Callable[[np.ndarray], Any]


def _at_levels(name: str, *levels: int) -> tuple[_Encoder, ...]:
    def encode(level: int, rows: np.ndarray) -> Any:
        return getattr(imagecodecs, f"{name}_encode")(rows, level)

    return tuple(partial(encode, level) for level in levels)


_ENCODERS: dict[int, tuple[_Encoder, ...]] = {
    _NONE: (np.ndarray.tobytes,),
    _LZW: (lambda rows: imagecodecs.lzw_encode(rows), partial(_libtiff, "tiff_lzw")),
    _PACKBITS: (
        lambda rows: imagecodecs.packbits_encode(rows, axis=-1),
        partial(_libtiff, "packbits"),
    ),
    _DEFLATE: _at_levels("deflate", 6, 10, 12, 9),
    _ZSTD: _at_levels("zstd", 3, 17, 19, 9, 1, 5, 13, 22),
    _LZMA: _at_levels("lzma", 6, 1),
}
"""For each compression of bytes, the usual encoder, and those to try if that takes too much room.

A higher level is not always smaller, so the levels that files are made with are all there.
"""


def window(corner: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the index of the box of `shape` that starts at `corner`."""
    return tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))


def pages_of(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Turn `[sheets, depth, height, width, channels]` into `[pages, height, width]`."""
    plane = geometry.plane
    if geometry.equal_sheets:
        if (values[1:3] != values[0]).any() or (values[3:] != plane.highest(False)).any():
            raise colour_picture(f"{geometry.sheets} channels")
        values = values[:1]
    planes = [plane.pages_of(pixels) for pixels in values.reshape(-1, *values.shape[2:])]
    return planes[0] if len(planes) == 1 else np.concatenate(planes)


def _values_of(pages: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Invert `pages_of`."""
    plane = geometry.plane
    groups = pages.reshape(-1, plane.pages, plane.rows, plane.columns)
    values = np.stack([plane.pixels_of(group) for group in groups])
    if geometry.equal_sheets:
        opaque = np.full_like(values, plane.highest(False))
        values = np.stack([values, values, values, opaque][: geometry.sheets])
    return values.reshape(geometry.sheets, geometry.depth, *values.shape[-3:])


@dataclass(frozen=True)
class Coding:
    """How to make the strips or tiles of an image."""

    geometry: Geometry
    kinds: tuple[int, ...]
    """The types of the tags that hold the offsets and the byte counts."""
    components: int = 0
    """A lossless JPEG codes this many neighbours in a row as the components of one pixel."""

    @classmethod
    def again(cls, geometry: Geometry, start: bytes, kinds: list[int]) -> "Coding":
        """Choose the coding of an image whose first piece starts so. A lossy one is replaced."""
        _, _, columns = geometry.piece
        plane, frame = geometry.plane, _LOSSLESS_JPEG.search(start)
        if geometry.compression == _JPEG and frame and geometry.piece[0] == plane.channels == 1:
            components = 2 if frame[4] == b"\2" and columns % 2 == 0 else 1
            if plane.dtype.kind == "u" and plane.bits <= 16 and geometry.predictor == 1:
                return cls(geometry, tuple(kinds), components)
        if _ALIASES.get(geometry.compression, geometry.compression) not in _ENCODERS:
            geometry = replace(geometry, compression=_NONE if geometry.predictor == 1 else _DEFLATE)
        return cls(geometry, tuple(kinds))

    def to_notes(self) -> dict[str, Any]:
        """Return the fields, ready for JSON."""
        names = ("sheets", "depth", "piece", "tiled", "equal_sheets", "compression", "predictor")
        notes = {name: getattr(self.geometry, name) for name in names}
        plane = self.geometry.plane.to_notes()
        return notes | {"plane": plane, "kinds": self.kinds, "components": self.components}

    @classmethod
    def from_notes(cls, notes: dict[str, Any]) -> "Coding":
        """Invert `to_notes`, for notes that are not trusted."""
        notes = notes | {"plane": Form.from_notes(notes["plane"]), "piece": tuple(notes["piece"])}
        kinds, components = tuple(notes.pop("kinds")), notes.pop("components")
        coding = cls(Geometry(**notes), kinds, components)
        expect(coding.is_sound(), "a coding is invalid")
        return coding

    def is_sound(self) -> bool:
        """Tell whether it can be run, with padding and work in proportion to its samples."""
        geometry, plane = self.geometry, self.geometry.plane
        counts = (geometry.sheets, geometry.depth, *geometry.piece)
        if len(counts) != 5 or not all(type(count) is int and count > 0 for count in counts):
            return False
        samples = geometry.pages * plane.rows * plane.columns
        padded = math.prod(geometry.grid) * math.prod(geometry.piece) * plane.channels
        return (
            samples <= MAX_SAMPLES
            and padded <= 16 * samples + MAX_PADDING_BYTES // 16
            and geometry.sheets <= (4 if geometry.equal_sheets else 1 << 16)
            and geometry.predictor in ((1, _FLOATING) if plane.dtype.kind == "f" else _DISTANCES)
            and (plane.tile, plane.align) == ((), 1)
            and self.components in (0, 1, 2)
            and len(self.kinds) == 2
            and set(self.kinds) <= WORDS.keys()
        )

    @property
    def most_bytes(self) -> int:
        """Return more than any sane compression of the image takes."""
        geometry = self.geometry
        piece = math.prod(geometry.piece) * geometry.plane.channels * geometry.plane.dtype.itemsize
        return math.prod(geometry.grid) * (2 * piece + 1024)

    @property
    def ways(self) -> range:
        """Return what `compress` takes as `way`, the usual one first."""
        return range(1 if self.components else len(self._encoders))

    def compress(self, pages: np.ndarray, way: int = 0) -> list[bytes]:
        """Return the strips or tiles of `[pages, height, width]`, in the order of the tags."""
        return [self._compressed(piece, way) for piece in self._pieces(pages)]

    @property
    def _encoders(self) -> tuple[_Encoder, ...]:
        return _ENCODERS[_ALIASES.get(self.geometry.compression, self.geometry.compression)]

    def _pieces(self, pages: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each `[depth, rows, columns, channels]`. Edge tiles are filled with zeros."""
        geometry, values = self.geometry, _values_of(pages, self.geometry)
        for sheet, *corner in geometry.corners():
            piece = values[sheet][window(corner, geometry.piece)]
            if geometry.tiled and piece.shape[:3] != geometry.piece:
                lacking = np.subtract((*geometry.piece, piece.shape[3]), piece.shape)
                piece = np.pad(piece, [(0, count) for count in lacking])
            yield piece

    def _compressed(self, piece: np.ndarray, way: int) -> bytes:
        plane = self.geometry.plane
        if self.components:
            pixels = np.ascontiguousarray(piece).reshape(piece.shape[1], -1, self.components)
            return bytes(imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=plane.bits))
        if self.geometry.predictor == _FLOATING:
            predicted = imagecodecs.floatpred_encode(np.ascontiguousarray(piece), axis=-2)
            piece = predicted.view(plane.word)  # These bytes have their own order, in any file.
        elif distance := _DISTANCES[self.geometry.predictor]:
            before, piece = piece[:, :, :-distance], piece.copy()
            piece[:, :, distance:] -= before
        rows = piece.reshape(1, piece.shape[0] * piece.shape[1], -1)
        data = Form(rows.shape[1], rows.shape[2], plane.word, plane.packed).pack(rows)
        data = np.frombuffer(self._encoders[way](data.reshape(rows.shape[1], -1)), np.uint8)
        return (MIRRORED[data] if plane.mirrored else data).tobytes()
