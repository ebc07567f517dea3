"""From a frame to the bytes of a stream."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.engine import Coded, Engine, Options, Sensor, Tables, quantiser_step
from lfgnn.codec.pipeline.preparation import lattice_for, prepare
from lfgnn.codec.pipeline.provenance import origin_of
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.pipeline.targets import Target
from lfgnn.codec.registry import DEFAULT_CODEC, engine_of
from lfgnn.codec.stream import header as spec
from lfgnn.codec.stream.layout import assemble
from lfgnn.codec.stream.packing import compress
from lfgnn.codec.stream.track import page_progress
from lfgnn.errors import InputError
from lfgnn.io.frame import Frame
from lfgnn.support.parallel import Progress

_REFIT_BEYOND = 1.5
"""How far a search may move the step before `archive` is fitted to the new one."""


@dataclass(frozen=True, eq=False)
class Encoded:
    """A stream, and how far its samples are from those that were coded."""

    data: bytes
    header: spec.Header
    psnr: float
    max_error: int
    refitted: bool

    @property
    def bps(self) -> float:
        """The stream's bits for each sample of the frame."""
        return 8 * len(self.data) / math.prod(self.header.frame.shape)


def encode_frame(
    frame: Frame, settings: Settings, threads: int | None = None, progress: Progress | None = None
) -> Encoded:
    """Code `frame` as `settings` say."""
    encoder = _Encoder(frame, settings, threads, progress)
    bits = encoder.source.frame.bits
    if settings.psnr is not None or settings.bps is not None:
        ((key, value),) = settings.quality.items()
        return _meet(Target(key, value, bits), encoder)
    return encoder.encode(None if settings.qp is None else quantiser_step(settings.qp, bits))


def _meet(target: Target, encoder: "_Encoder") -> Encoded:
    best = target.search(encoder.encode, encoder.engine.finest_step)
    nearly_exact = target.key == "bps" and best.max_error <= 1 and target.miss(best) < -1
    if nearly_exact or (target.key == "psnr" and not target.is_kept(best)):
        exact = encoder.encode(None)
        best = exact if target.is_kept(exact) else best
    reached = f"{best.psnr:.2f} dB" if target.key == "psnr" else f"{best.bps:.4g} bps"
    if not target.is_kept(best):
        raise InputError(f"bps={target.value} is out of reach; the least is {reached}")
    if abs(target.miss(best)) > 1:
        logging.getLogger(__name__).warning(
            "no step gives %s=%s on this frame; the stream %s",
            target.key,
            target.value,
            f"has {reached}" if best.max_error else f"is lossless, at {best.bps:.4g} bps",
        )
    return best


class _Encoder:
    """Codes one prepared source, at any number of steps."""

    def __init__(
        self, frame: Frame, settings: Settings, threads: int | None, progress: Progress | None
    ) -> None:
        self.given, self.settings, self.threads, self.progress = frame, settings, threads, progress
        self.prepared = prepare(frame, settings)
        self.source, self.engine = (
            self.prepared.source,
            engine_of(self.prepared.codec, settings.effort),
        )
        if len(self.source.wrapper) > spec.MAX_WRAPPER_BYTES:
            raise InputError("the file holds over 1 GiB besides its samples; that is the limit")
        self.wrapper = compress(self.source.wrapper) if self.source.wrapper else b""
        self.fitted: dict[tuple[str, int], Tables] = {}
        self.fitted_steps: list[float] = []

    def encode(self, step: float | None) -> Encoded:
        """The stream at `step`, where None leaves the quality to the settings."""
        refit = self._wants_fit(step)
        if refit:
            self.fitted = {}
            self.fitted_steps.append(step or 1)
        chunks = [self.wrapper]
        track, squared, worst = self._track("frame", self.source.frame, step, chunks)
        white, white_worst = None, 0
        if self.source.white is not None:
            white, _, white_worst = self._track("white", self.source.white, step, chunks)
        if (worst or white_worst) and not self.settings.quality:
            raise AssertionError("the engine changed a sample in lossless coding")
        header = spec.Header(
            codec=self.prepared.codec,
            quality=self.settings.quality,
            source=origin_of(self.given, self.source, track.sha256, not (worst or white_worst)),
            frame=track,
            white=white,
            grid=self.prepared.grid,
            shading=self.prepared.shading,
        )
        peak, count = 2**track.bits - 1, math.prod(track.shape)
        psnr = 10 * math.log10(peak**2 * count / squared) if squared else math.inf
        data = assemble(spec.to_document(header), chunks)
        return Encoded(data, header, psnr, worst, refit and self.engine.fits)

    def _wants_fit(self, step: float | None) -> bool:
        """A search refits once at most: the fit is the slow part, and it moves the curve."""
        if step is None or not self.fitted_steps:
            return True
        moved = abs(math.log(step / self.fitted_steps[0])) > math.log(_REFIT_BEYOND)
        return moved and len(self.fitted_steps) == 1

    def _track(
        self, name: str, frame: Frame, step: float | None, chunks: list[bytes]
    ) -> tuple[spec.Track, float, int]:
        """The coded frame, its summed squared error and its worst error. Adds to `chunks`."""
        lattice = lattice_for(self.prepared.grid, frame.shape)
        engine = self.engine if lattice else engine_of(DEFAULT_CODEC, self.settings.effort)
        sensor = Sensor(frame.shape, frame.bits, frame.bayer, lattice)
        pages, decoded, squared, worst = [], spec.SamplesHash(), 0.0, 0
        for number, page in enumerate(frame.pages):
            samples = np.ascontiguousarray(page)
            progress = page_progress(self.progress, number, len(frame.pages))
            coded = self._page(engine, (name, number), samples, sensor, step, progress)
            pages.append(spec.Page(len(coded.chunks), coded.tables))
            chunks += coded.chunks
            decoded.update(coded.reconstruction)
            page_squared, page_worst = _errors(samples, coded.reconstruction)
            squared, worst = squared + page_squared, max(worst, page_worst)
        track = spec.Track(
            engine=engine.name,
            shape=frame.samples.shape,
            dtype=frame.samples.dtype.name,
            bits=frame.bits,
            bayer=frame.bayer,
            domain=frame.domain,
            camera=frame.camera,
            lattice=lattice,
            pages=pages,
            sha256=decoded.digest(),
        )
        return track, squared, worst

    def _page(
        self,
        engine: Engine,
        key: tuple[str, int],
        samples: np.ndarray,
        sensor: Sensor,
        step: float | None,
        progress: Progress | None,
    ) -> Coded:
        settings, asked = self.settings, engine is self.settings.engine
        options = Options(
            codec=settings.codec_name if asked else DEFAULT_CODEC,
            model=settings.own_model if asked else None,
            effort=settings.effort,
            max_error=int(settings.max_error) if settings.max_error else None,
            noise=settings.noise,
            step=step,
            fitted=self.fitted.get(key),
            threads=self.threads,
            progress=progress,
        )
        if engine.records:
            coded = engine.encode(samples[None], sensor, options)
            return replace(coded, reconstruction=coded.reconstruction[0])
        coded = engine.encode(samples, sensor, options)
        self.fitted.setdefault(key, coded.tables)
        return coded


def _errors(samples: np.ndarray, decoded: np.ndarray) -> tuple[float, int]:
    """The summed squared error and the worst error, in bands that fit the cache."""
    squared, worst, rows = 0.0, 0, max((1 << 16) // samples.shape[1], 1)
    for top in range(0, len(samples), rows):
        ours, theirs = samples[top : top + rows], decoded[top : top + rows]
        if not np.array_equal(ours, theirs):
            gap = np.maximum(ours, theirs) - np.minimum(ours, theirs)
            squared += float(np.square(gap, dtype=np.uint32).sum(dtype=np.uint64))
            worst = max(worst, int(gap.max()))
    return squared, worst
