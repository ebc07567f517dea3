"""Standard lossless image codecs, each on the layout of the mosaic that suits it best."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from lfgnn.evaluation.methods.method import NotRun, Outcome, timed
from lfgnn.evaluation.scene import Scene

PEERS = {"jpeg_xl": "JPEG XL", "jpeg_ls": "JPEG-LS", "jpeg_2000": "JPEG 2000"}

Restore = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class LosslessPeer:
    """One of PEERS. `effort` is JPEG XL's."""

    library: str
    effort: int
    kind: str = "mosaic"
    further: bool = False
    """JPEG XL at an effort beyond the first has that effort in its name."""

    @property
    def name(self) -> str:
        return f"{self.library}_{self.effort}" if self.further else self.library

    @property
    def label(self) -> str:
        return PEERS[self.library] + (f" effort {self.effort}" if self.library == "jpeg_xl" else "")

    def identity(self) -> str:
        library = {"jpeg_xl": "JPEGXL", "jpeg_ls": "JPEGLS", "jpeg_2000": "JPEG2K"}[self.library]
        if not getattr(imagecodecs, library).available:
            raise NotRun(f"this build of imagecodecs lacks {PEERS[self.library]}")
        return f"{self.label} {imagecodecs.__version__}"

    def code(self, scene: Scene, qp: float | None, threads: int) -> Outcome:
        frame, tries = scene.frame, []
        samples = frame.samples.astype(np.uint8 if frame.bits <= 8 else np.uint16, copy=False)
        for layout, picture, restore in layouts(samples, frame.bayer):
            data, seconds = timed(partial(self._encode, picture, frame.bits, threads))
            tries.append((data, seconds, layout, restore))
        data, encoding, layout, restore = min(tries, key=lambda one: len(one[0]))
        picture, decoding = timed(lambda: self._decode(data, threads))
        mosaic = restore(picture)[: frame.shape[0], : frame.shape[1]]
        return Outcome(size=len(data), seconds=(encoding, decoding), mosaic=mosaic, note=layout)

    def _encode(self, picture: np.ndarray, bits: int, threads: int) -> bytes:
        if self.library == "jpeg_ls":
            return bytes(imagecodecs.jpegls_encode(picture))
        common: dict[str, Any] = {"bitspersample": bits, "numthreads": threads}
        if self.library == "jpeg_xl":
            return bytes(
                imagecodecs.jpegxl_encode(picture, lossless=True, effort=self.effort, **common)
            )
        return bytes(
            imagecodecs.jpeg2k_encode(picture, reversible=True, codecformat="j2k", **common)
        )

    def _decode(self, data: bytes, threads: int) -> np.ndarray:
        if self.library == "jpeg_ls":
            return imagecodecs.jpegls_decode(data)
        decode = (
            imagecodecs.jpegxl_decode if self.library == "jpeg_xl" else imagecodecs.jpeg2k_decode
        )
        return decode(data, numthreads=threads)


def layouts(mosaic: np.ndarray, bayer: str) -> Iterator[tuple[str, np.ndarray, Restore]]:
    """Yield each layout of a mosaic for an image codec: its name, the picture, the way back."""
    yield "the mosaic", mosaic, lambda picture: picture
    if bayer == "none":
        return
    even = np.pad(mosaic, [(0, side % 2) for side in mosaic.shape], "reflect")
    cells = even.reshape(len(even) // 2, 2, -1, 2)
    for name, order, shape in (
        ("its four planes tiled", (1, 0, 3, 2), even.shape),
        ("its four planes as channels", (0, 2, 1, 3), (*cells.shape[::2], 4)),
    ):
        moved = cells.transpose(order)
        restore = partial(_interleave, moved.shape, order)
        yield name, np.ascontiguousarray(moved).reshape(shape), restore


def _interleave(shape: tuple[int, ...], order: tuple[int, ...], picture: np.ndarray) -> np.ndarray:
    cells = picture.reshape(shape).transpose(np.argsort(order))
    return cells.reshape(2 * len(cells), -1)
