"""Standard lossy codecs on the mosaic, on the demosaicked lenslet image, or on the views."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

from lfgnn.evaluation.cache import digest
from lfgnn.evaluation.experiment import Anchor
from lfgnn.evaluation.methods.clip import Clip, pictures_needed
from lfgnn.evaluation.methods.ffmpeg import X265
from lfgnn.evaluation.methods.method import NotRun, Outcome, timed
from lfgnn.evaluation.methods.programs import ReferenceSoftware, VVenC
from lfgnn.evaluation.points import SCALED
from lfgnn.evaluation.scene import Scene
from lfgnn.io.frame import Frame
from lfgnn.optics.rendering.tone import balance
from lfgnn.optics.statistics import colour_map

_BALANCED_BITS = 12
"""A balanced mosaic is deeper than its frame, so that the gains do not round it."""


@dataclass(frozen=True)
class AnchorCodec:
    """An anchor, and where the user keeps its program."""

    name: str
    anchor: Anchor
    path: Path | None = None

    @property
    def label(self) -> str:
        return self.anchor.label

    @property
    def kind(self) -> str:
        return "jpeg" if self.anchor.program == "jpeg" else self.anchor.source

    def identity(self) -> str:
        settings = dataclasses.replace(self.anchor, label="", qps=[], qps_at_8_bits=None)
        if self.kind == "jpeg":
            return digest(settings, imagecodecs.__version__)
        return digest(settings, self._program.identity(self.anchor))

    def code(self, scene: Scene, qp: float | None, threads: int) -> Outcome:
        assert qp is not None
        most = 8 if self.kind == "jpeg" else 12
        if scene.frame.bits > most:
            advice = f"; +experiment.depth={most} drops the rest"
            raise NotRun(
                f"it codes at most {most} bits, and the frame has {scene.frame.bits}{advice}"
            )
        if self.anchor.source == "views":
            return self._code_views(scene, int(qp), threads)
        if self.anchor.source == "mosaic":
            return self._code_mosaic(scene, int(qp), threads)
        image = scene.levels(scene.lenslet_image(scene.frame.samples))
        whole = self._code(image[None], scene, qp, threads)
        assert whole.views is not None
        return Outcome(size=whole.size, seconds=whole.seconds, image=whole.views[0])

    def _code_mosaic(self, scene: Scene, qp: int, threads: int) -> Outcome:
        samples, bits = scene.levels(scene.frame.samples), scene.frame.bits
        if gains := _WhiteBalance(scene.frame) if self.anchor.balanced else None:
            samples, bits = gains.apply(samples), _BALANCED_BITS
        clip = Clip.of(samples[None, ..., None], bits, subsample=False)
        coded = self._program.code(clip, self.anchor, qp, threads)
        decoded = coded.decoded.pictures(*samples.shape)[0, ..., 0]
        mosaic = scene.levels(gains.undo(decoded) if gains else decoded)
        return Outcome(size=coded.size, seconds=coded.seconds, mosaic=mosaic)

    def _code_views(self, scene: Scene, qp: int, threads: int) -> Outcome:
        coded = _representative_views(scene.reference, self.anchor.views)
        count, total = len(coded), len(scene.order)
        outcome = self._code(scene.reference[coded], scene, qp, threads)
        return dataclasses.replace(
            outcome,
            size=round(outcome.size * total / count),
            seconds=(outcome.seconds[0] * total / count, outcome.seconds[1] * total / count),
            coded=coded,
            note=f"{SCALED} {count} of {total} views" if count < total else "",
        )

    def _code(self, pictures: np.ndarray, scene: Scene, qp: float, threads: int) -> Outcome:
        """Code `pictures [count, height, width, colours]`. They come back as `Outcome.views`."""
        subsample = self.anchor.colour == "yuv420"
        if self.kind == "jpeg":
            return _jpeg(pictures, int(qp), subsample)
        if subsample and pictures.shape[-1] == 1:
            raise NotRun("the frame is mono, so it has no chroma to subsample")
        clip = Clip.of(pictures, scene.frame.bits, subsample)
        coded = self._program.code(clip, self.anchor, int(qp), threads)
        decoded = coded.decoded.pictures(*pictures.shape[1:3])
        return Outcome(
            size=coded.size,
            seconds=coded.seconds,
            views=np.stack([scene.levels(picture) for picture in decoded]),
            needs=pictures_needed(coded.references, len(pictures)),
        )

    @property
    def _program(self) -> X265 | VVenC | ReferenceSoftware:
        if self.anchor.program == "x265":
            return X265()
        if self.anchor.program == "vvenc":
            return VVenC(self.path)
        return ReferenceSoftware(self.anchor.program, self.path)


class _WhiteBalance:
    """Balances a Bayer mosaic for a codec that takes it as a grey picture, and undoes that.

    To such a codec the colours' unequal responses are a chequered pattern, which costs bits. So it
    gets y = 2^(12 − bits) · (black + (x − black) · gain / largest gain), in which nothing clips.
    """

    def __init__(self, frame: Frame) -> None:
        gains = np.array(balance(frame), np.float32)
        if np.ptp(gains) == 0:
            raise NotRun("the frame is mono or balanced already")
        height, width = frame.shape
        scale = 2.0 ** (_BALANCED_BITS - frame.bits)
        self._gain = (scale * gains / gains.max())[colour_map(frame.bayer, range(height), width)]
        self._offset = frame.camera.black * (scale - self._gain)

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """Return the balanced mosaic: uint16 `[height, width]`."""
        balanced = np.rint(samples * self._gain + self._offset)
        return balanced.clip(0, 2**_BALANCED_BITS - 1).astype(np.uint16)

    def undo(self, balanced: np.ndarray) -> np.ndarray:
        """Return the mosaic in the frame's own levels, where errors are measured."""
        return (balanced - self._offset) / self._gain


def _representative_views(views: np.ndarray, count: int | None) -> list[int]:
    """Pick `count` views that stand for all, at evenly spread quantiles of their roughness.

    Outer views are far noisier than inner ones, so every n-th view would be a biased sample.
    """
    if count is None or count >= len(views):
        return list(range(len(views)))
    roughness = [np.abs(np.diff(view.astype(np.int32), axis=0)).mean() for view in views]
    ranks = (2 * np.arange(count) + 1) * len(views) // (2 * count)
    return sorted(np.argsort(roughness, kind="stable")[ranks].tolist())


def _jpeg(pictures: np.ndarray, quality: int, subsample: bool) -> Outcome:
    is_mono = pictures.shape[-1] == 1
    sampling = None if is_mono else "420" if subsample else "444"

    def encode(picture: np.ndarray) -> bytes:
        return bytes(
            imagecodecs.jpeg8_encode(picture, quality, subsampling=sampling, optimize=True)
        )

    files, encoding = timed(lambda: [encode(picture) for picture in pictures])
    views, decoding = timed(lambda: np.stack([imagecodecs.jpeg8_decode(file) for file in files]))
    return Outcome(
        size=sum(map(len, files)),
        seconds=(encoding, decoding),
        views=views.reshape(pictures.shape),
        needs=[0] * len(files),
    )
