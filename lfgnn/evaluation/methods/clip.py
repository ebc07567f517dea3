"""Pictures as video codecs take them: planes of grey, of G, B, R, or of Y, Cb, Cr at 4:2:0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

_TO_YUV = np.array(
    [[0.2126, 0.7152, 0.0722], [-0.2126, -0.7152, 0.9278], [0.7874, -0.7152, -0.0722]]
)
_TO_YUV = (_TO_YUV / [[1], [1.8556], [1.5748]]).astype(np.float32)
"""This is BT.709 at full range."""
_SMALLEST = 16


@dataclass(frozen=True, eq=False)
class Clip:
    """A sequence of pictures."""

    planes: Sequence[np.ndarray]
    """Each plane is `[pictures, height, width]`."""
    chroma: str
    """The format is `400`, `444` or `420`."""
    bits: int
    """The depth is 8, 10 or 12."""

    @classmethod
    def of(cls, pictures: np.ndarray, bits: int, subsample: bool) -> "Clip":
        """Convert `[pictures, height, width, colours]`. Edges repeat where a codec needs more."""
        bits = max(bits + bits % 2, 8)
        more = [max(side % 2 * subsample, _SMALLEST - side) for side in pictures.shape[1:3]]
        pictures = np.pad(pictures, ((0, 0), (0, more[0]), (0, more[1]), (0, 0)), "edge")
        if pictures.shape[-1] == 1:
            return cls([pictures[..., 0]], "400", bits)
        if not subsample:
            return cls([pictures[..., colour] for colour in (1, 2, 0)], "444", bits)
        count, height, width, _ = pictures.shape
        means = pictures.reshape(count, height // 2, 2, width // 2, 2, 3).mean((2, 4), np.float32)
        planes = [pictures @ _TO_YUV[0], *(means @ row + 2 ** (bits - 1) for row in _TO_YUV[1:])]
        levels = [np.rint(plane).clip(0, 2**bits - 1).astype(pictures.dtype) for plane in planes]
        return cls(levels, "420", bits)

    @property
    def shape(self) -> tuple[int, ...]:
        """Return (pictures, height, width)."""
        return self.planes[0].shape

    def pictures(self, height: int, width: int) -> np.ndarray:
        """Return `[pictures, height, width, colours]`, with chroma from its nearest neighbour."""
        if self.chroma != "420":
            planes = [self.planes[at] for at in ((2, 0, 1) if self.chroma == "444" else (0,))]
            return np.stack(planes, -1)[:, :height, :width]
        middle = np.float32(2 ** (self.bits - 1))
        chroma = [plane.repeat(2, 1).repeat(2, 2) - middle for plane in self.planes[1:]]
        yuv = np.stack([self.planes[0], *chroma], -1)[:, :height, :width]
        return yuv @ np.linalg.inv(_TO_YUV).T

    def to_bytes(self, order: Sequence[int] | None = None) -> bytes:
        """Return a raw planar file, with each picture's planes in `order`."""
        planes = self.planes if order is None else [self.planes[at] for at in order]
        rows = [plane.reshape(len(plane), -1) for plane in planes]
        return np.concatenate(rows, 1).astype(self._dtype, copy=False).tobytes()

    def like(self, data: bytes) -> "Clip":
        """Return the clip of this form that a raw planar file holds."""
        rows = np.frombuffer(data, self._dtype).reshape(self.shape[0], -1)
        parts = np.split(rows, np.cumsum([plane[0].size for plane in self.planes]), 1)
        planes = [
            part.reshape(plane.shape) for part, plane in zip(parts, self.planes, strict=False)
        ]
        return Clip(planes, self.chroma, self.bits)

    @property
    def _dtype(self) -> str:
        return "u1" if self.bits == 8 else "<u2"


@dataclass(frozen=True, eq=False)
class CodedClip:
    """What a video codec made of a clip."""

    size: int
    decoded: Clip
    seconds: tuple[float, float]
    references: Mapping[int, set[int]]
    """The encoder logged these pictures in each picture's reference lists."""


def pictures_needed(references: Mapping[int, set[int]], count: int) -> list[int]:
    """Count, for each picture, the others that must be decoded before it."""
    needed = []
    for picture in range(count):
        seen, pending = {picture}, [picture]
        while pending:
            fresh = references.get(pending.pop(), set()) - seen
            seen |= fresh
            pending += fresh
        needed.append(len(seen) - 1)
    return needed
