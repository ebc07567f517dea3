"""Codes the pages of one track, group after group, and keeps count of what that came to."""

import dataclasses
import logging
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lfgnn.codec.engine import Coded, Engine, Options, Tables
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.pipeline.targets import Target
from lfgnn.codec.registry import rival_of
from lfgnn.codec.stream.header import SamplesHash, Track
from lfgnn.codec.stream.packing import packed_size
from lfgnn.codec.stream.segment import MAX_GROUP_PAGES, Group
from lfgnn.codec.stream.writer import SegmentWriter
from lfgnn.errors import InputError
from lfgnn.support.beside import Beside
from lfgnn.support.parallel import Progress

_log = logging.getLogger(__name__)

GROUP_SAMPLES = 1 << 27
"""A group holds no more, unless one page does. It bounds the memory of coding and of decoding."""
_RIVAL_SAMPLES = 1 << 17
"""A smaller group is not worth a second engine."""
_MOST_BIAS = 0.03


@dataclass(frozen=True, eq=False)
class Statistics:
    """How far some coded samples are from the source's, and the bytes that they take."""

    bits: int
    samples: int = 0
    size: int = 0
    squared: float = 0.0
    max_error: int = 0
    summed: int = 0
    noise_deviations: float = 0.0
    noise_variances: float = 0.0
    """Under `noise=`, these three are the sums of the errors, and of each sample's σ and σ²."""

    @property
    def psnr(self) -> float:
        """Return the PSNR in dB, at peak `2**bits − 1`."""
        power = (2**self.bits - 1) ** 2 * self.samples
        return 10 * math.log10(power / self.squared) if self.squared else math.inf

    @property
    def bps(self) -> float:
        """Return the bits a sample."""
        return 8 * self.size / self.samples

    @property
    def bias(self) -> float | None:
        """Return the mean error over the noise's mean deviation, if `noise=` found any."""
        return self.summed / self.noise_deviations if self.noise_deviations else None

    @property
    def added_variance(self) -> float | None:
        """Return the mean squared error over the noise's mean variance, if `noise=` found any."""
        return self.squared / self.noise_variances if self.noise_variances else None

    def plus(self, other: "Statistics") -> "Statistics":
        """Return the statistics of both."""
        return Statistics(
            bits=self.bits,
            samples=self.samples + other.samples,
            size=self.size + other.size,
            squared=self.squared + other.squared,
            max_error=max(self.max_error, other.max_error),
            summed=self.summed + other.summed,
            noise_deviations=self.noise_deviations + other.noise_deviations,
            noise_variances=self.noise_variances + other.noise_variances,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Trial(Statistics):
    """One group at one step."""

    step: float | None
    group: Group
    chunks: list[bytes]
    tried: dict[str, Tables]
    """It holds the tables of each engine that was asked."""
    hash: SamplesHash
    """The hash covers the track up to the group's end."""


class TrackCoder:
    """Hands each group to `writer`. `fits` keeps tables by first page, for other steps."""

    def __init__(
        self,
        track: Track,
        settings: Settings,
        writer: SegmentWriter,
        threads: int | None,
        fits: dict[int, Tables] | None = None,
    ) -> None:
        self._track, self._settings, self._writer = track, settings.on(track.lattice), writer
        self._threads, self._fits = threads, fits
        self._engine = self._settings.engine_for(track.pages > 1 or writer.header.growing)
        self._hash, self._chunks, self.pages = SamplesHash(), 0, 0
        self._step: float | None = None
        self._previous: dict[str, Tables] = {}
        """It holds each engine's tables for the group before."""
        self._unchanged = 0
        """So many pages are in groups of which no sample has changed."""
        self.statistics = Statistics(track.bits)
        self.group_pages = group_pages(self._engine, track.shape[-2:])

    def add(
        self, samples: np.ndarray, aim: float | Target | None, progress: Progress | None = None
    ) -> None:
        """Code the next group, `[pages, height, width]`: at a step, or to keep to a target."""
        samples = np.ascontiguousarray(samples)
        if isinstance(aim, Target):
            trial = self._search(samples, aim, progress)
        else:
            trial = self._code(samples, aim, (self._fits or {}).get(self.pages), progress)
        if self._fits is not None:
            self._fits.setdefault(self.pages, trial.group.tables)
        self._writer.add_group(self._track, trial.group, trial.chunks)
        self._hash, self._previous, self._step = trial.hash, trial.tried, trial.step
        self._unchanged += len(samples) * (trial.max_error == 0)
        self._chunks, self.pages = self._chunks + len(trial.chunks), self.pages + len(samples)
        self.statistics = self.statistics.plus(trial)

    def coded(self, track: Track) -> Track:
        """Return `track`, with what is known of it once all its pages are coded."""
        if self._settings.noise:
            self._warn_of_noise(self._settings.noise)
        return dataclasses.replace(track, chunks=self._chunks, sha256=self._hash.digest())

    def _warn_of_noise(self, bound: float) -> None:
        """Say where the bound was of little use, or has shifted the mean."""
        bias, added = self.statistics.bias or 0, self.statistics.added_variance or 0
        if self._unchanged:
            _log.warning(
                "noise=%g left %d of %d pages lossless: their noise is under one level, or too "
                "little of them varies to estimate it",
                bound,
                self._unchanged,
                self.pages,
            )
        elif added < bound**2 / 24:  # Whole bins would add eight times as much.
            _log.warning(
                "noise=%g saves little here, as most samples may not change by a whole level", bound
            )
        if abs(bias) > _MOST_BIAS:
            _log.warning(
                "noise=%g shifts the mean by %+.3f σ: the noise reaches an end of the range, "
                "where errors are clipped; a smaller noise= shifts it less",
                bound,
                bias,
            )

    def _search(self, samples: np.ndarray, target: Target, progress: Progress | None) -> _Trial:
        """Each group makes up for what those before it missed, so the whole meets the target."""
        fitted: Tables | None = None

        def attempt(step: float | None, refit: bool) -> _Trial:
            nonlocal fitted
            trial = self._code(samples, step, None if refit else fitted, progress)
            fitted = trial.group.tables if refit else fitted
            return dataclasses.replace(trial, size=packed_size(trial.group.tables, trial.chunks))

        statistics, engine = self.statistics, self._engine
        target = target.of_next(
            samples.size, statistics.samples, self._writer.size, statistics.squared
        )
        fitting = engine.fits or self._settings.effort == "max"
        return target.search(attempt, engine.finest_step, self._step, fitting)

    def _code(
        self,
        samples: np.ndarray,
        step: float | None,
        fitted: Tables | None,
        progress: Progress | None,
    ) -> _Trial:
        settings, engine, after = self._settings, self._engine, SamplesHash(self._hash)
        options = Options(
            codec=settings.codec_name,
            model=settings.own_model,
            effort=settings.effort,
            max_error=int(settings.max_error) if settings.max_error else None,
            noise=settings.noise,
            step=step,
            uniform=settings.is_uniform,
            fitted=fitted,
            first_page=self.pages,
            overhead=self._writer.overhead if engine.by_views else 0,
            threads=self._threads,
            progress=progress,
        )
        lossless = not (step or options.max_error or options.noise)
        with Beside(self._threads) as beside:
            if lossless:
                beside.start(partial(after.update, samples))
            coded, tried = self._smallest(samples, options)
            if not lossless:
                beside.start(partial(after.update, coded.reconstruction))
            squared, worst = _errors(samples, coded.reconstruction)
        bound = 0 if lossless else options.max_error
        if bound is not None and worst > bound:
            raise InputError(
                f"the {engine.name} engine changed a sample by {worst}, where {bound} is allowed, "
                "so no stream was written; this is a fault in lfgnn, and another effort= may work"
            )
        group = Group(coded.engine or engine.name, len(samples), len(coded.chunks), coded.tables)
        summed, deviations, variances = _noise_sums(samples, coded) if options.noise else (0, 0, 0)
        return _Trial(
            bits=self._track.bits,
            samples=samples.size,
            squared=squared,
            max_error=worst,
            summed=summed,
            noise_deviations=deviations,
            noise_variances=variances,
            tried=tried,
            step=step,
            group=group,
            chunks=coded.chunks,
            hash=after,
        )

    def _smallest(self, samples: np.ndarray, options: Options) -> tuple[Coded, dict[str, Tables]]:
        """Code a group with the engine, and with any rival. Also return each one's tables."""

        def run(engine: Engine, progress: Progress | None) -> Coded:
            previous = self._previous.get(engine.name)
            own = dataclasses.replace(options, previous=previous, progress=progress)
            given = samples if engine.records else samples[0]
            coded = engine.encode(given, self._track.sensor(len(samples)), own)
            tried[engine.name] = coded.tables
            return dataclasses.replace(coded, engine=coded.engine or engine.name)

        tried: dict[str, Tables] = {}
        best, rival = (
            run(self._engine, options.progress),
            rival_of(self._engine, bool(options.noise)),
        )
        if rival and samples.size >= _RIVAL_SAMPLES and not (options.step or options.model):
            best = min(best, run(rival, None), key=lambda c: packed_size(c.tables, c.chunks))
        return best, tried


def group_pages(engine: Engine, shape: tuple[int, ...], samples: int = GROUP_SAMPLES) -> int:
    """Return how many pages of this shape a group of at most that many samples takes."""
    return max(min(samples // math.prod(shape), MAX_GROUP_PAGES if engine.records else 1), 1)


def _errors(samples: np.ndarray, decoded: np.ndarray) -> tuple[float, int]:
    """Return the summed squared error and the worst error, in pieces that fit the cache."""
    squared, worst, piece = 0.0, 0, 1 << 17
    samples, decoded = samples.reshape(-1), decoded.reshape(-1)
    for start in range(0, 0 if np.may_share_memory(samples, decoded) else samples.size, piece):
        ours, theirs = samples[start : start + piece], decoded[start : start + piece]
        if not np.array_equal(ours, theirs):
            gap = np.maximum(ours, theirs) - np.minimum(ours, theirs)
            squared += float(np.square(gap, dtype=np.uint32).sum(dtype=np.uint64))
            worst = max(worst, int(gap.max()))
    return squared, worst


def _noise_sums(samples: np.ndarray, coded: Coded) -> tuple[int, float, float]:
    """Return the summed error, and the summed deviation and variance of the group's noise."""
    from lfgnn.codec.fit.noise import Noise

    noise = Noise.from_tables(coded.tables) or Noise(0, 0, 0)
    places = np.random.default_rng(0).integers(samples.size, size=1 << 16)
    deviations = noise.deviation(samples.reshape(-1)[places])
    summed = int(coded.reconstruction.sum(dtype=np.uint64)) - int(samples.sum(dtype=np.uint64))
    mean, square = float(deviations.mean()), float(np.square(deviations).mean())
    return summed, mean * samples.size, square * samples.size
