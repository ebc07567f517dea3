"""How a rectangle of samples lies in a run of bytes, and which of those bytes are padding."""

import math
import re
from collections.abc import Iterator
from dataclasses import MISSING, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from lfgnn.io.formats import NotRawError, colour_picture
from lfgnn.io.frame import number_range
from lfgnn.io.limits import MAX_PADDING_BYTES, MAX_PAGES, MAX_SAMPLES

_LISTS = ("planes", "tile", "greys")
MIRRORED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little"))
"""For each byte, the one with its bits in the opposite order."""


@dataclass(frozen=True)
class Form:
    """The form of a span: tiles in raster order, each a list of rows of pixels."""

    rows: int
    columns: int
    word: str
    """numpy's name of a sample's type, with its byte order, such as `<u2`."""
    packed: int = 0
    """The bits that a sample takes, if that is less than its word."""
    planes: tuple[int, ...] = ()
    """A pixel holds a sample of this many pages: axes, of which the first changes fastest."""
    copies: int = 1
    """A pixel holds its one sample this many times: 3 for R = G = B."""
    alpha: int | None = None
    """The value of a last channel that is the same everywhere."""
    tile: tuple[int, ...] = ()
    """The rows and columns of a tile. Without it the span is one tile, with no spare pixels."""
    align: int = 1
    """The bytes of a row are filled up to a multiple of this."""
    mirrored: bool = False
    """Whether the bits of each byte are in the opposite order."""
    ceiling: int | None = None
    """The highest value that the format allows, if that is less than the word holds."""
    greys: tuple[int, ...] = ()
    """The sample that each stored value stands for, where a palette holds the real ones."""
    echo: bool = False
    """Whether the span repeats the samples of another: the green or blue plane of grey."""

    def __post_init__(self) -> None:
        counts = [self.rows, self.columns, self.copies, self.align, *self.planes, *self.tile]
        sound = (
            all(type(count) is int and 1 <= count < 1 << 32 for count in counts)
            and re.fullmatch(r"[<>|][ui][1248]|[<>]f[48]", self.word)
            and type(self.packed) is int
            and 0 <= self.packed < min(8 * self.dtype.itemsize, 16)
            and not (self.packed and self.dtype.kind != "u")
            and (self.copies, bool(self.planes)) in ((1, False), (1, True), (3, False))
            and (
                self.alpha is None or (type(self.alpha) is int and self.copies + 1 == self.channels)
            )
            and len(self.tile) in (0, 2)
            and (not self.greys or (self.word, self.channels) == ("|u1", 1))
            and len(bytes(self.greys)) <= 1 << self.bits
            and len(self.planes) <= 64
            and self.pages <= MAX_PAGES
            and self.rows * self.columns <= MAX_SAMPLES
            and (
                self._grid[1] == 1 or self._tile[1] * self.channels * self.bits == 8 * self._stride
            )
            and self.rest_size <= 16 * (self.size - self.rest_size) + MAX_PADDING_BYTES
        )
        if not sound:
            raise ValueError("the layout of its samples is invalid")

    def to_notes(self) -> dict[str, Any]:
        """Return the fields that are not at their default, ready for JSON."""
        values = {field: getattr(self, field.name) for field in fields(self)}
        return {f.name: v for f, v in values.items() if f.default is MISSING or v != f.default}

    @classmethod
    def from_notes(cls, notes: dict[str, Any]) -> "Form":
        """Invert `to_notes`."""
        lists: dict[str, Any] = {key: tuple(notes.get(key, ())) for key in _LISTS}
        return cls(**notes | lists)

    @cached_property
    def dtype(self) -> np.dtype:
        """Return the type of a sample, in this machine's byte order."""
        return np.dtype(self.word).newbyteorder("=")

    @cached_property
    def bits(self) -> int:
        """Return the bits that a sample takes."""
        return self.packed or 8 * self.dtype.itemsize

    def highest(self, changed: bool) -> int:
        """Return the highest value to store. The ceiling binds only samples that changed."""
        high = (1 << self.packed) - 1 if self.packed else number_range(self.dtype)[1]
        high = 255 if self.greys else high
        return min(high, self.ceiling or high) if changed else high

    @cached_property
    def pages(self) -> int:
        """Return how many pages have samples in the span."""
        return math.prod(self.planes)

    @cached_property
    def channels(self) -> int:
        """Return the values of a pixel."""
        return self.pages * self.copies + (self.alpha is not None)

    @cached_property
    def size(self) -> int:
        """Return the bytes of the span."""
        return math.prod(self._grid) * self._tile[0] * self._stride

    @cached_property
    def rest_size(self) -> int:
        """Return the bytes of the span that its samples do not fill."""
        return self.size - self.rows * self._filled

    @cached_property
    def is_bare(self) -> bool:
        """Tell whether the span is just one page's rows, as an array of this machine has them."""
        simple = self.channels == 1 and self._grid[1] == 1 and not (self.packed or self.mirrored)
        return simple and not (self.rest_size or self.greys) and np.dtype(self.word).isnative

    def unpack(self, span: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Unpack bytes `[size]` to the span's pages: `[stop − start, rows, columns]`."""
        count = self.columns * self.channels
        rows = self._raster(span)[: self.rows, : -(-count * self.bits // 8)]
        values = unpack_rows(rows, self.packed, count) if self.packed else rows.view(self.word)
        return self.pages_of(values.reshape(self.rows, self.columns, self.channels), start, stop)

    def rest(self, span: np.ndarray) -> bytes:
        """Return the padding of each row, then that of the rows below the last."""
        raster = self._raster(span)
        return raster[: self.rows, self._filled :].tobytes() + raster[self.rows :].tobytes()

    def pack(self, pages: np.ndarray, rest: bytes = b"") -> np.ndarray:
        """Invert `unpack` and `rest`. Without `rest` the padding is zeros."""
        values = self.pixels_of(pages).reshape(self.rows, -1)
        if self.packed:
            raster = pack_rows(values.astype(np.uint16), self.packed)
        else:
            raster = np.ascontiguousarray(values, self.word).view(np.uint8)
        if self.rest_size:
            raster = self._padded(raster, np.frombuffer(rest or bytes(self.rest_size), np.uint8))
        down, across = self._grid
        tiles = raster.reshape(down, self._tile[0], across, self._stride).swapaxes(1, 2)
        return (MIRRORED[tiles] if self.mirrored else tiles).ravel()

    def pages_of(self, pixels: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Turn `[rows, columns, channels]` into `[pages, rows, columns]`. Colour is refused."""
        first = pixels[..., 0]
        if self.greys:
            samples = np.take(np.array(self.greys, np.uint8), first, mode="clip")
            if not np.array_equal(self._nearest_entry[samples], first):
                raise NotRawError("has a palette that gives one grey twice, or lacks an entry")
            return samples[None]
        if not all(np.array_equal(first, pixels[..., copy]) for copy in range(1, self.copies)):
            raise colour_picture(f"{self.channels} channels")
        if self.alpha is not None and (pixels[..., -1] != self.alpha).any():
            raise colour_picture(f"{self.channels} channels, partly transparent")
        if self.pages == 1:
            return first[None]
        return np.moveaxis(pixels[..., self._channel_of_page[start:stop]], 2, 0)

    def pixels_of(self, pages: np.ndarray) -> np.ndarray:
        """Invert `pages_of`."""
        if self.greys:
            return self._nearest_entry[pages[0, ..., None]]
        if self.channels == 1:
            return pages[0, ..., None]
        pixels = np.empty((*pages.shape[1:], self.channels), pages.dtype)
        if self.pages == 1:
            pixels[:] = pages[0, ..., None]
        else:
            pixels[..., self._channel_of_page] = np.moveaxis(pages, 0, 2)
        if self.alpha is not None:
            pixels[..., -1] = self.alpha
        return pixels

    @cached_property
    def _nearest_entry(self) -> np.ndarray:
        """Map each of the 256 samples to the first of `greys` that is closest to it."""
        return np.abs(np.arange(256)[:, None] - self.greys).argmin(1).astype(np.uint8)

    @cached_property
    def _channel_of_page(self) -> np.ndarray:
        return np.arange(self.pages).reshape(self.planes, order="F").ravel()

    @cached_property
    def _tile(self) -> tuple[int, ...]:
        return self.tile or (self.rows, self.columns)

    @cached_property
    def _grid(self) -> tuple[int, int]:
        """Return the tiles down and across."""
        return -(-self.rows // self._tile[0]), -(-self.columns // self._tile[1])

    @cached_property
    def _stride(self) -> int:
        """Return the bytes of a tile's row."""
        return -(-self._tile[1] * self.channels * self.bits // (8 * self.align)) * self.align

    @cached_property
    def _filled(self) -> int:
        """Return the whole bytes that a row's samples fill."""
        return self.columns * self.channels * self.bits // 8

    def _raster(self, span: np.ndarray) -> np.ndarray:
        """Return the tiles side by side: `[padded rows, bytes]`."""
        down, across = self._grid
        tiles = (MIRRORED[span] if self.mirrored else span).reshape(down, across, -1, self._stride)
        return tiles.swapaxes(1, 2).reshape(-1, across * self._stride)

    def _padded(self, rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
        width, filled = self._grid[1] * self._stride, self._filled
        raster = np.empty((self.size // width, width), np.uint8)
        beside = self.rows * (width - filled)
        raster[: self.rows, :filled] = rows[:, :filled]
        raster[: self.rows, filled:] = rest[:beside].reshape(self.rows, width - filled)
        raster[self.rows :] = rest[beside:].reshape(-1, width)
        if shared := self.columns * self.channels * self.bits % 8:
            raster[: self.rows, filled] &= 0xFF >> shared
            raster[: self.rows, filled] |= rows[:, filled]
        return raster


def unpack_rows(rows: np.ndarray, bits: int, count: int) -> np.ndarray:
    """Unpack rows of bytes, highest bit first, to samples: uint16 `[rows, count]`."""
    groups = _grouped(rows, bits, -(-count // 8))
    samples = np.zeros((*groups.shape[:2], 8), np.uint16)
    for sample, byte, shift in _overlaps(bits):
        part = groups[..., byte].astype(np.uint16)
        samples[..., sample] |= part << shift if shift >= 0 else part >> -shift
    samples &= (1 << bits) - 1
    return samples.reshape(len(rows), -1)[:, :count]


def pack_rows(samples: np.ndarray, bits: int) -> np.ndarray:
    """Invert `unpack_rows`. The bits after a row's last sample are 0."""
    height, count = samples.shape
    groups = _grouped(samples & ((1 << bits) - 1), 8, -(-count // 8))
    rows = np.zeros((*groups.shape[:2], bits), np.uint8)
    for sample, byte, shift in _overlaps(bits):
        part = groups[..., sample]
        rows[..., byte] |= (part >> shift if shift >= 0 else part << -shift).astype(np.uint8)
    return rows.reshape(height, -1)[:, : -(-count * bits // 8)]


def _grouped(rows: np.ndarray, size: int, groups: int) -> np.ndarray:
    """Pad rows with zeros to `[rows, groups, size]`. Eight samples take `bits` whole bytes."""
    padded = np.pad(rows, ((0, 0), (0, groups * size - rows.shape[1])))
    return padded.reshape(len(rows), groups, size)


def _overlaps(bits: int) -> Iterator[tuple[int, int, int]]:
    """Yield each sample and byte of a group that share bits, and the shift between them."""
    for sample in range(8):
        start, end = sample * bits, (sample + 1) * bits
        for byte in range(start // 8, -(-end // 8)):
            yield sample, byte, end - 8 * (byte + 1)
