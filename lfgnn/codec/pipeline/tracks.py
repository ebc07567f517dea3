"""Codes the pages of one track, group after group, and keeps count of what that came to."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lfgnn.codec.engine import Engine, Options, Tables
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.pipeline.targets import Target
from lfgnn.codec.stream.header import SamplesHash, Track
from lfgnn.codec.stream.packing import packed_size
from lfgnn.codec.stream.segment import MAX_GROUP_PAGES, Group
from lfgnn.codec.stream.writer import SegmentWriter
from lfgnn.errors import InputError
from lfgnn.support.beside import Beside
from lfgnn.support.parallel import Progress

GROUP_SAMPLES = 1 << 27
"""A group holds no more, unless one page does. It bounds the memory of coding and of decoding."""


@dataclass(frozen=True, eq=False)
class Statistics:
    """How far some coded samples are from the source's, and the bytes that they take."""

    bits: int
    samples: int = 0
    size: int = 0
    squared: float = 0.0
    max_error: int = 0

    @property
    def psnr(self) -> float:
        """Return the PSNR in dB, at peak `2**bits − 1`."""
        power = (2**self.bits - 1) ** 2 * self.samples
        return 10 * math.log10(power / self.squared) if self.squared else math.inf

    @property
    def bps(self) -> float:
        """Return the bits a sample."""
        return 8 * self.size / self.samples

    def plus(self, other: "Statistics") -> "Statistics":
        """Return the statistics of both."""
        return Statistics(
            bits=self.bits,
            samples=self.samples + other.samples,
            size=self.size + other.size,
            squared=self.squared + other.squared,
            max_error=max(self.max_error, other.max_error),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Trial(Statistics):
    """One group at one step."""

    step: float | None
    group: Group
    chunks: list[bytes]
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
        self._previous: tuple[Tables, float | None] | None = None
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
        self._hash, self._previous = trial.hash, (trial.group.tables, trial.step)
        self._chunks, self.pages = self._chunks + len(trial.chunks), self.pages + len(samples)
        self.statistics = self.statistics.plus(trial)

    def coded(self, track: Track) -> Track:
        """Return `track`, with what is known of it once all its pages are coded."""
        return dataclasses.replace(track, chunks=self._chunks, sha256=self._hash.digest())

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
        start = self._previous[1] if self._previous else None
        fitting = engine.fits or self._settings.effort == "max"
        return target.search(attempt, engine.finest_step, start, fitting)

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
            previous=self._previous[0] if self._previous else None,
            first_page=self.pages,
            overhead=self._writer.overhead if engine.by_views else 0,
            threads=self._threads,
            progress=progress,
        )
        lossless = not (step or options.max_error or options.noise)
        with Beside(self._threads) as beside:
            if lossless:
                beside.start(partial(after.update, samples))
            given = samples if engine.records else samples[0]
            coded = engine.encode(given, self._track.sensor(len(samples)), options)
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
        return _Trial(
            bits=self._track.bits,
            samples=samples.size,
            squared=squared,
            max_error=worst,
            step=step,
            group=group,
            chunks=coded.chunks,
            hash=after,
        )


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
