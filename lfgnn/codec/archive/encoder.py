"""The encoder fits a predictor to a mosaic, and then runs it over the tiles."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lfgnn.codec.archive.chunks import PREDICTED, TileCoder
from lfgnn.codec.archive.fit.efforts import choose_size, find_effort
from lfgnn.codec.archive.fit.examples import predictor_examples
from lfgnn.codec.archive.fit.fitting import fit_predictor, fit_refiner
from lfgnn.codec.archive.fit.quality import Quality, check_quality, choose_quality, levels_with_room
from lfgnn.codec.archive.fit.start import starting_header
from lfgnn.codec.archive.header import Header, Quantiser, read_header, write_header
from lfgnn.codec.archive.predictor import correction
from lfgnn.codec.core.levels import find_levels
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Coded, Options, Sensor, Tables
from lfgnn.codec.fit.noise import estimate_noise
from lfgnn.codec.model import Model, program_of, shipped_model
from lfgnn.codec.stream.packing import packed_size
from lfgnn.errors import UsageError
from lfgnn.support.parallel import Progress, one_blas_thread, thread_map


def encode(
    samples: np.ndarray,
    sensor: Sensor,
    model: Model | None = None,
    *,
    effort: str = "default",
    max_error: int | None = None,
    noise: float | None = None,
    step: float | None = None,
    fitted: Tables | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Coded:
    """Code `samples [height, width]`: losslessly, unless one of three settings is given.

    Args:
        model: the weights that the fit starts from; by default the shipped ones.
        effort: `fast`, `default` or `max`.
        max_error: no sample changes by more.
        noise: no sample changes by more standard deviations of the sensor's noise.
        step: the quantiser's step in sample values, for the best PSNR at a size.
        fitted: the tables of an earlier call on these samples, whose predictor is used as it is.
    """
    options = Options(
        codec="archive",
        model=model,
        effort=effort,
        max_error=max_error,
        noise=noise,
        step=step,
        fitted=fitted,
        threads=threads,
        progress=progress,
    )
    return encode_group(np.ascontiguousarray(samples), sensor, options)


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Do what `encode` does, as the engines' contract calls it."""
    check_quality(max_error=options.max_error, noise=options.noise, step=options.step)
    effort, threads, done = find_effort(options.effort), options.threads, itertools.count(1)
    # The matrices are small: BLAS's own threads would only get in the way of ours.
    with one_blas_thread():
        noise = None if options.noise is None else estimate_noise(samples, sensor)
        used = find_levels(samples)
        levels = levels_with_room(used, sensor.bits, options, noise)
        plain = Header(Tiling.even(sensor.shape), levels, Quantiser.lossless())
        header = plain if options.fitted is None else read_header(sensor, options.fitted)
        levels = header.levels
        if not np.array_equal(levels[(levels >= used[0]) & (levels <= used[-1])], used):
            raise UsageError("`fitted` comes from other samples; leave it out")
        plain = replace(plain, levels=levels)
        quality = choose_quality(samples, levels, options, noise)
        fits = header.predictor is None and len(quality.levels) > 1

        def advance(*_: int) -> None:
            if options.progress:
                options.progress(next(done), effort.rounds * fits + len(plain.tiling))

        if fits:
            header = start_header(samples, sensor, quality, options)
            header = finish_header(samples, header, quality, options, advance)
    coded = _code(samples, requantised(header, quality), quality, threads, advance)
    if header.predictor and _predictor_in_doubt(coded):
        trials = _code(samples, plain, quality, threads, None), coded
        coded = min(trials, key=lambda trial: packed_size(trial.tables, trial.chunks))
    return replace(coded, tables=coded.tables | (noise.to_tables() if noise else {}))


def start_header(
    samples: np.ndarray,
    sensor: Sensor,
    quality: Quality,
    options: Options,
    black: int | None = None,
) -> Header:
    """Return a header with filters fitted to one mosaic, and a model's networks."""
    effort, model = find_effort(options.effort), options.model or shipped_model("archive")
    size = choose_size(effort, samples.size)
    return starting_header(samples, sensor, quality, model, size, effort.sites, black)


def finish_header(
    samples: np.ndarray,
    header: Header,
    quality: Quality,
    options: Options,
    round_done: Callable[[], None] = lambda: None,
) -> Header:
    """Fit the header's networks to the mosaic too, and add the model's program and a refiner."""
    effort = find_effort(options.effort)
    draw = partial(predictor_examples, samples, threads=options.threads)
    header = fit_predictor(header, draw, samples.size, effort, options.threads, round_done)
    if options.model:
        header = replace(header, program=program_of(options.model, correction.INPUTS))
    if effort.refines and quality.refinable:
        header = fit_refiner(samples, header, quality.unit, effort, options.threads)
    return header


def requantised(header: Header, quality: Quality) -> Header:
    """Return a fitted header at `quality`, which need not be the one that it was fitted for."""
    if header.predictor is None:
        return header
    refiner = None
    if header.refiner and quality.refinable:
        refiner = replace(header.refiner, unit=quality.unit)
    return replace(header, quantiser=quality.quantiser(header.predictor.black), refiner=refiner)


def _code(
    samples: np.ndarray,
    header: Header,
    quality: Quality,
    threads: int | None,
    progress: Progress | None,
) -> Coded:
    coder = TileCoder(header)
    out = None if quality.lossless else np.empty(samples.shape, np.uint16)
    chunks = thread_map(
        lambda tile: coder.encode(tile, samples, quality.limits, out),
        range(len(header.tiling)),
        threads,
        progress,
    )
    decoded = samples.astype(np.uint16, copy=False) if out is None else out
    return Coded(write_header(header), chunks, decoded)


def _predictor_in_doubt(coded: Coded) -> bool:
    """Say whether the predictor is so little used that its tables may cost more than it saves."""
    predicted = sum(len(chunk) for chunk in coded.chunks if chunk.startswith(PREDICTED))
    return predicted < 20 * packed_size(coded.tables)
