"""How the samples of one TIFF directory are cut into strips or tiles, and laid out in those."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.io.formats import Header, NotRawError, colour_picture, not_counts
from lfgnn.io.images.tiff_directory import Directory
from lfgnn.io.kept.access import cut_off
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout
from lfgnn.io.limits import MAX_SAMPLES, check_limit

WIDTH, LENGTH, BITS, COMPRESSION, PHOTOMETRIC, FILL_ORDER = 256, 257, 258, 259, 262, 266
CHANNELS, STRIP_ROWS, PLANAR, PREDICTOR, SAMPLE_FORMAT = 277, 278, 284, 317, 339
TILE_WIDTH, TILE_LENGTH, DEPTH, TILE_DEPTH = 322, 323, 32997, 32998
_SUB_TILE_BLOCK = 50974
_STRIP_TAGS, _TILE_TAGS = (273, 279), (324, 325)
"""The tags with the offsets and the byte counts."""
GEOMETRY_TAGS = [WIDTH, LENGTH, BITS, COMPRESSION, PHOTOMETRIC, FILL_ORDER, CHANNELS, STRIP_ROWS]
GEOMETRY_TAGS += [PLANAR, PREDICTOR, SAMPLE_FORMAT, TILE_WIDTH, TILE_LENGTH, DEPTH, TILE_DEPTH]
GEOMETRY_TAGS.append(_SUB_TILE_BLOCK)
CFA, LINEAR_RAW = 32803, 34892
_RGB, _PALETTE, _MASK = 2, 3, 4
_GREYS = (0, 1)
_KINDS = {1: "u", 2: "i", 3: "f", 4: "u"}
_ABSENT = "some of its samples are absent"


class UnreadableError(NotRawError):
    """An image that may be a frame. It is kept beside others, but alone it is a failure."""


@dataclass(frozen=True)
class Geometry:
    """The samples of a directory are `[sheets, depth, height, width, channels]`."""

    plane: Form
    """One `[height, width, channels]` of those, as if it were a single strip."""
    sheets: int
    """The channels, where each is stored apart; otherwise 1."""
    depth: int
    piece: tuple[int, int, int]
    """The depth, rows and columns of a strip or tile."""
    tiled: bool
    equal_sheets: bool
    """Whether the sheets are red, green, blue and perhaps alpha, which all stand for one grey."""
    compression: int
    predictor: int

    @classmethod
    def of(cls, directory: Directory) -> "Geometry":
        """Read the geometry. Raise NotRawError for samples that lfgnn does not code."""
        number = directory.number
        height, width, depth = number(LENGTH), number(WIDTH), number(DEPTH, 1)
        if min(depth, height, width) < 1:
            raise UnreadableError("holds no samples")
        Header("tiff", (depth, height, width), 8)
        channels, photometric = number(CHANNELS, 1), number(PHOTOMETRIC, 1)
        is_rgb = photometric == _RGB and channels in (3, 4)
        if photometric == _MASK or not (channels == 1 or is_rgb or photometric in _GREYS):
            raise colour_picture(f"{channels} channels")
        dtype, packed = _sample_type(directory)
        _check_compression(number(COMPRESSION, 1) or 1)
        if directory.array(_SUB_TILE_BLOCK, 2).max(initial=1) > 1:
            raise UnreadableError("orders its samples by SubTileBlockSize, which lfgnn cannot read")
        apart = number(PLANAR, 1) == 2 and channels > 1
        plane = Form(height, width, dtype.str, packed, mirrored=number(FILL_ORDER) == 2)
        if is_rgb and not apart:
            plane = replace(plane, copies=3, alpha=plane.highest(False) if channels == 4 else None)
        elif channels != 1 and not apart:
            plane = replace(plane, planes=(channels,))
        tiled = TILE_WIDTH in directory.entries
        if tiled:
            piece = number(TILE_DEPTH, 1), number(TILE_LENGTH), number(TILE_WIDTH)
        else:
            piece = 1, min(number(STRIP_ROWS) or height, height), width
        if min(piece) < 1:
            raise cut_off("its tiles have no size")
        check_limit(math.prod(piece), MAX_SAMPLES, "samples in a tile")
        return cls(
            plane=plane,
            sheets=channels if apart else 1,
            depth=depth,
            piece=piece,
            tiled=tiled,
            equal_sheets=is_rgb and apart,
            compression=number(COMPRESSION) or 1,
            predictor=number(PREDICTOR) or 1,
        )

    @functools.cached_property
    def pages(self) -> int:
        """Return how many pages of a stack the directory makes."""
        return (1 if self.equal_sheets else self.sheets) * self.depth * self.plane.pages

    @functools.cached_property
    def coloured(self) -> bool:
        """Tell whether the tags call it colour."""
        return self.equal_sheets or self.plane.copies > 1

    @functools.cached_property
    def is_plain(self) -> bool:
        """Tell whether the samples stand in the file as they are."""
        return self.compression == self.predictor == 1

    @functools.cached_property
    def grid(self) -> tuple[int, int, int, int]:
        """Return how many pieces there are along each of sheets, depth, height and width."""
        depth, rows, columns = self.piece
        plane = self.plane
        return (
            self.sheets,
            -(-self.depth // depth),
            -(-plane.rows // rows),
            -(-plane.columns // columns),
        )

    def corners(self) -> Iterator[tuple[int, ...]]:
        """Yield each piece's sheet and first slice, row and column, in the tags' order."""
        steps = zip(self.grid, (1, *self.piece), strict=True)
        return itertools.product(*(range(0, count * step, step) for count, step in steps))

    def slice_form(self, top: int, left: int) -> Form:
        """Return the form of one slice of the piece that starts here."""
        _, rows, columns = self.piece
        height, width = min(rows, self.plane.rows - top), min(columns, self.plane.columns - left)
        return _reshaped(self.plane, height, width, (rows, columns) if self.tiled else ())

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Return each piece's plain size: int64 `[sheets, slabs, pieces of a plane]`."""
        sizes = np.full(self.grid, self.piece[0] * self.slice_form(0, 0).size, np.int64)
        if not self.tiled:
            sizes[:, :, -1] = self.slice_form((self.grid[2] - 1) * self.piece[1], 0).size
        return sizes.reshape(*self.grid[:2], -1)

    @functools.cached_property
    def whole_form(self) -> Form | None:
        """Return the form of a plane whose pieces follow one another, if one form can say that."""
        _, rows, columns = self.piece
        if not self.tiled:
            return self.plane
        if self.piece[0] > 1 or columns * self.plane.channels * self.plane.bits % 8:
            return None
        return replace(self.plane, tile=(rows, columns))


@functools.lru_cache(64)
def _reshaped(plane: Form, rows: int, columns: int, tile: tuple[int, ...]) -> Form:
    return replace(plane, rows=rows, columns=columns, tile=tile)


def _check_compression(compression: int) -> None:
    if compression != 1:
        from tifffile import TIFF

        if compression not in TIFF.DECOMPRESSORS:
            raise UnreadableError(
                f"has samples in compression {compression}, which lfgnn cannot read"
            )


def _sample_type(directory: Directory) -> tuple[np.dtype, int]:
    """Return the type, and the bits that a sample is packed into if it fills no word."""
    depths = set(directory.array(BITS, 1 << 16).tolist() or [1])
    bits, kind = int(max(depths)), _KINDS.get(directory.number(SAMPLE_FORMAT, 1))
    if kind is None or (kind == "f" and bits not in (32, 64)):
        raise not_counts(f"floating-point samples of {bits} bits" if kind else "unknown samples")
    if len(depths) == 1 and bits in (8, 16, 32, 64):
        return np.dtype(f"{directory.tiff.order}{kind}{bits // 8}"), 0
    if len(depths) == 1 and 1 < bits < 16 and kind == "u":
        return np.dtype("u1" if bits < 8 else "<u2"), bits
    raise not_counts(f"samples of {' and '.join(map(str, sorted(depths)[:3]))} bits")


def piece_tags(directory: Directory) -> tuple[int, int]:
    """Return the tags that hold the offsets and the byte counts."""
    return _TILE_TAGS if _TILE_TAGS[0] in directory.entries else _STRIP_TAGS


def pieces(directory: Directory, geometry: Geometry | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and byte counts of the strips or tiles, int64. All lie in the file.

    Both are 0 for a piece that was left empty, which stands for zeros.
    """
    offsets, counts = (directory.array(code).astype(np.int64) for code in piece_tags(directory))
    if geometry is None:
        offsets, counts = offsets[: len(counts)], counts[: len(offsets)]
    else:
        needed = math.prod(geometry.grid)
        if len(offsets) >= needed and not len(counts) and geometry.is_plain:
            counts = geometry.sizes.ravel()
        offsets, counts = offsets[:needed], counts[:needed]
        if min(len(offsets), len(counts)) < needed:
            raise cut_off(_ABSENT)
        empty = (counts == 0) & ((offsets == 0) | geometry.tiled)
        short = (offsets <= 0) | (counts < (geometry.sizes.ravel() if geometry.is_plain else 1))
        if (short & ~empty).any():
            raise cut_off(_ABSENT)
        offsets[empty] = 0
    if len(offsets):
        if (offsets | counts).view(np.uint64).max() >> 62:
            raise cut_off(_ABSENT)
        directory.tiff.file.require(0, int((offsets + counts).max()))
    return offsets, counts


def is_one_run(geometry: Geometry, offsets: np.ndarray) -> bool:
    """Tell whether the pieces of an uncompressed image follow one another with no gaps."""
    return bool(offsets[0]) and np.array_equal(np.diff(offsets), geometry.sizes.ravel()[:-1])


def add_plain(layout: Layout, geometry: Geometry, offsets: np.ndarray) -> None:
    """Add the spans of an uncompressed image, as the next pages of `layout`."""
    first, whole = layout.pages, geometry.whole_form
    if whole and len(offsets) == 1 and offsets[0]:
        layout.add(int(offsets[0]), whole, first)
        return
    if not offsets.all():
        layout.add_blank(first + geometry.pages)
    starts, sizes = offsets.reshape(geometry.sizes.shape), geometry.sizes[0, 0]
    sheets, depths = range(3 if geometry.equal_sheets else geometry.sheets), range(geometry.depth)
    if geometry.equal_sheets:
        order = ((sheet, depth, depth) for depth in depths for sheet in sheets)
    else:
        order = ((s, depth, s * geometry.depth + depth) for s in sheets for depth in depths)
    for sheet, depth, number in order:
        slab, within = divmod(depth, geometry.piece[0])
        own, page = starts[sheet, slab], first + number * geometry.plane.pages
        echo = geometry.equal_sheets and sheet > 0
        if whole and own[0] and np.array_equal(np.diff(own), sizes[:-1]):
            layout.add(int(own[0]), replace(whole, echo=True) if echo else whole, page)
            continue
        for at, (_, _, top, left) in zip(own.tolist(), geometry.corners(), strict=False):
            form = geometry.slice_form(top, left)
            form = replace(form, echo=True) if echo else form
            if at:
                layout.add(at + within * form.size, form, page, top, left)
