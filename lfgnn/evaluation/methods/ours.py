"""lfgnn's own codecs, through the public API."""

import dataclasses
import functools
import logging
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from lfgnn import api
from lfgnn.codec.engine import ViewDecoder
from lfgnn.codec.model import Model, shipped_model
from lfgnn.codec.registry import codec_names
from lfgnn.errors import UsageError
from lfgnn.evaluation.cache import digest
from lfgnn.evaluation.methods.method import NotRun, Outcome, timed
from lfgnn.evaluation.scene import Scene
from lfgnn.optics.rendering.render import needed_samples

if TYPE_CHECKING:
    from lfgnn.codec.lifting.decoder import LiftingDecoder
from lfgnn.support.failure import logging_from

_PACKAGE = Path(__file__).parents[2]
_SOURCES = ("codec/**/*.py", "optics/geometry/*.py", "optics/rendering/shading.py", "models/*/*.pt")
"""This code, and the further models that it may pick, decide what a stream holds."""
_WARM_UP = 96
_warm: set[tuple[str, bool, int]] = set()


@dataclass(frozen=True, eq=False)
class OurCodec:
    """A codec that ships, or a model that the user trained."""

    name: str
    label: str
    model: Model | None = None
    kind: str = "ours"
    effort: str = "default"
    """Any other effort ends the name, as in `tuned_max`."""
    quantiser: str | None = None

    @property
    def codec(self) -> str:
        return self.model.codec if self.model else self.name.removesuffix(f"_{self.effort}")

    def with_quantiser(self, quantiser: str | None) -> "OurCodec":
        """Return the codec with that quantiser, if it has the choice. Its label then says so."""
        ships = self.codec in codec_names()
        model = self.model or (shipped_model(self.codec) if ships else None)
        if not (quantiser and model and model.quantiser):
            return self
        return dataclasses.replace(self, label=f"{self.label}, {quantiser}", quantiser=quantiser)

    def identity(self) -> str:
        try:
            tables = (self.model or shipped_model(self.codec)).tables
        except UsageError as error:
            raise NotRun(str(error)) from error
        arrays = (part for name in sorted(tables) for part in (name, np.asarray(tables[name])))
        return digest(self.codec, self.effort, str(self.quantiser), _source_digest(), *arrays)

    def code(self, scene: Scene, qp: float | None, threads: int) -> Outcome:
        encode = functools.partial(
            api.encode,
            codec=self.codec,
            model=self.model,
            qp=qp,
            grid=scene.raster.grid,
            effort=self.effort,
            quantiser=self.quantiser,
        )
        frame, state = scene.frame, (self.name, qp is None, scene.frame.bits)
        if state not in _warm:  # Imports and compiling stay out of the timings.
            corner = dataclasses.replace(frame, samples=frame.samples[:_WARM_UP, :_WARM_UP].copy())
            with logging_from(logging.ERROR):  # A corner is too small to judge a grid by.
                api.decode(encode(corner, threads=1))
            _warm.add(state)
        data, encoding = timed(lambda: encode(frame, threads=threads))
        decoded, decoding = timed(lambda: api.decode(data, threads=threads))
        needs, malvar_needs = _needs(data, scene)
        return Outcome(
            size=len(data),
            seconds=(encoding, decoding),
            stream=data,
            mosaic=decoded.samples,
            needs=needs,
            malvar_needs=malvar_needs,
        )


def _needs(data: bytes, scene: Scene) -> tuple[list[int] | None, int | None]:
    """Count the other views that each view depends on. A base layer counts once."""
    with api.open(data) as reader:
        decoder = cast("LiftingDecoder", reader.frame_track.decoder(0))
    if not isinstance(decoder, ViewDecoder):
        return None, None

    # A view's own chunk comes last, after the base layer's. It may hold other views too.
    needed = [decoder.chunks_for_view(view) for view in reader.views]
    views_in = Counter(chunks[-1] for chunks in needed)

    def others(chunks: list[int]) -> int:
        read = {other for chunk in chunks for other in (chunk, *decoder.needs(chunk))}
        return sum(views_in[chunk] for chunk in read) - 1 + any(c not in views_in for c in read)

    around = decoder.chunks_holding(needed_samples(scene.raster, reader.bayer, (0, 0), "malvar"))
    return list(map(others, needed)), others(around)


@functools.cache
def _source_digest() -> str:
    files = sorted({file for pattern in _SOURCES for file in _PACKAGE.glob(pattern)})
    return digest(*(file.read_bytes() for file in files))
