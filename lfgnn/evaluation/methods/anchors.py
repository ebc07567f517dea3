"""Standard lossy codecs on the mosaic, on the demosaicked lenslet image, or on the views."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

from lfgnn.evaluation.cache import digest
from lfgnn.evaluation.experiment import Anchor
from lfgnn.evaluation.methods import balancing
from lfgnn.evaluation.methods.clip import Clip, pictures_needed
from lfgnn.evaluation.methods.ffmpeg import X265
from lfgnn.evaluation.methods.method import NotRun, Outcome, timed
from lfgnn.evaluation.methods.programs import ReferenceSoftware, VVenC
from lfgnn.evaluation.scene import Scene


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
        return Outcome(size=whole.size, seconds=whole.seconds, image=_views(whole)[0])

    def _code_mosaic(self, scene: Scene, qp: int, threads: int) -> Outcome:
        samples, bits = scene.levels(scene.frame.samples), scene.frame.bits
        if balance := balancing.Balance(scene.frame) if self.anchor.balanced else None:
            samples, bits = balance.apply(samples), balancing.BITS
        clip = Clip.of(samples[None, ..., None], bits, subsample=False)
        coded = self._program.code(clip, self.anchor, qp, threads)
        decoded = coded.decoded.pictures(*samples.shape)[0, ..., 0]
        mosaic = scene.levels(balance.undo(decoded) if balance else decoded)
        return Outcome(size=coded.size, seconds=coded.seconds, mosaic=mosaic)

    def _code_views(self, scene: Scene, qp: int, threads: int) -> Outcome:
        coded = _typical(scene.reference, self.anchor.views)
        count, total = len(coded), len(scene.order)
        outcome = self._code(scene.reference[coded], scene, qp, threads)
        return dataclasses.replace(
            outcome,
            size=round(outcome.size * total / count),
            seconds=(outcome.seconds[0] * total / count, outcome.seconds[1] * total / count),
            coded=coded,
            note=f"scaled from {count} of {total} views" if count < total else "",
        )

    def _code(self, pictures: np.ndarray, scene: Scene, qp: float, threads: int) -> Outcome:
        """`pictures`, `[count, height, width, colours]`, coded and given back as `views`."""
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


def _typical(views: np.ndarray, count: int | None) -> list[int]:
    """The places of `count` views that stand for all: evenly spread quantiles of their roughness.

    Outer views are far noisier than inner ones, so every n-th view would be a biased sample.
    """
    if count is None or count >= len(views):
        return list(range(len(views)))
    roughness = [np.abs(np.diff(view.astype(np.int32), axis=0)).mean() for view in views]
    ranks = (2 * np.arange(count) + 1) * len(views) // (2 * count)
    return sorted(np.argsort(roughness, kind="stable")[ranks].tolist())


def _views(outcome: Outcome) -> np.ndarray:
    assert outcome.views is not None
    return outcome.views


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
