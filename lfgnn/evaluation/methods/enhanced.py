"""A codec whose decodes are enhanced. Its rates are those of the plain codec."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfgnn.codec.engine import quantiser_step
from lfgnn.evaluation.cache import digest
from lfgnn.evaluation.experiment import Anchor
from lfgnn.evaluation.methods.anchors import AnchorCodec
from lfgnn.evaluation.methods.clip import Clip
from lfgnn.evaluation.methods.ffmpeg import X265
from lfgnn.evaluation.methods.method import Method, Outcome, timed
from lfgnn.evaluation.methods.ours import OurCodec
from lfgnn.evaluation.points import ENHANCED
from lfgnn.evaluation.scene import Scene
from lfgnn.nn import enhance
from lfgnn.nn.enhance.decoded import Decoded, model_file
from lfgnn.nn.enhance.streams import Enhancement, open_stream


@dataclass(frozen=True, eq=False)
class EnhancedCodec:
    """It runs `plain`, which writes lfgnn's streams or is x265 on the mosaic, and then enhances."""

    plain: Method
    enhancement: Enhancement
    kind: str = ENHANCED

    @property
    def name(self) -> str:
        return f"{self.plain.name}_{ENHANCED}"

    @property
    def label(self) -> str:
        return f"{self.plain.label}, {ENHANCED}"

    def identity(self) -> str:
        model = self.enhancement.model
        assert isinstance(model, Path | None)
        files = [model_file(model), *sorted(Path(enhance.__file__).parent.glob("*.py"))]
        return digest(self.plain.identity(), *(file.read_bytes() for file in files))

    def code(self, scene: Scene, qp: float | None, threads: int) -> Outcome:
        outcome, enhancer = self.plain.code(scene, qp, threads), self.enhancement.enhancer
        encoding, decoding = outcome.seconds
        if outcome.stream is not None:
            with open_stream(outcome.stream, self.enhancement) as reader:
                mosaic, decoding = timed(lambda: reader.frame(threads).samples)
        else:
            assert qp is not None
            assert outcome.mosaic is not None
            frame = scene.frame
            decoded = Decoded(
                samples=outcome.mosaic,
                step=quantiser_step(qp, max(frame.bits + frame.bits % 2, 8)),
                family="hevc",
                grid=scene.raster.grid,
                bits=frame.bits,
                bayer=frame.bayer,
                domain=frame.domain,
                black=frame.camera.black,
            )
            mosaic, enhancing = timed(lambda: enhancer.enhance(decoded, threads=threads))
            decoding += enhancing
        return Outcome(size=outcome.size, seconds=(encoding, decoding), mosaic=mosaic)


def is_served(method: Method) -> bool:
    """Tell whether an enhancer serves the decodes of `method`."""
    if isinstance(method, AnchorCodec):
        anchor = method.anchor
        return (anchor.program, anchor.source) == ("x265", "mosaic") and not anchor.balanced
    return isinstance(method, OurCodec)


def x265_decode(samples: np.ndarray, bits: int, qp: int) -> np.ndarray:
    """Return what x265 makes of a mosaic, for an enhancer to learn from."""
    anchor = Anchor(label="", program="x265", source="mosaic", preset="slow", qps=[])
    coded = X265().code(Clip.of(samples[None, ..., None], bits, subsample=False), anchor, qp, 1)
    return coded.decoded.pictures(*samples.shape)[0, ..., 0]
