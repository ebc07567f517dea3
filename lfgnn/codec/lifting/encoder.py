"""Codes a mosaic with the lifting engine: the base layer if there is one, then each view."""

import functools
from collections.abc import Callable

import numpy as np

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import TABLE
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.engine import Coded, Options, Sensor, Tables
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context.correction import INPUTS
from lfgnn.codec.lifting.fit.trial import ViewTrial, spread_views
from lfgnn.codec.lifting.picture import LARGEST_STEP
from lfgnn.codec.lifting.sparse import Ranked, ranked, restored
from lfgnn.codec.lifting.views import Base, Offset, Parallax, Views
from lfgnn.codec.model import Model, program_of, shipped_model
from lfgnn.errors import InputError, StreamError
from lfgnn.optics.geometry.viewmap import scatter_view
from lfgnn.support.parallel import Progress, thread_map

_VIEWS_A_TRIED_ONE, _FEWEST_TRIED = 32, 8
_LONG_TRELLIS = np.array([64, 33, 10])
"""The states and the taps of Ungerboeck's code. It costs only the encoder more."""
_FITTED = TABLE, refining.TABLE

Improve = Callable[[ViewTrial, Tables], Tables]
"""Gives more tables for a mosaic that has these so far."""


def encode(
    samples: np.ndarray,
    sensor: Sensor,
    model: Model,
    step: float | None,
    threads: int | None = None,
    progress: Progress | None = None,
    corrector: Corrector | None = None,
    improve: Improve | None = None,
) -> Coded:
    """Code `samples [height, width]` with a quantiser step in samples, or losslessly with None.

    Training gives a `corrector` that captures, in place of the model's program, and one thread.
    """
    program_of(model, INPUTS)  # A damaged one is the model's fault, and is named so.
    ranks = ranked(np.ascontiguousarray(samples, np.uint16), step)
    samples = ranks.samples
    # A model of `layered` may hold a program for its other engine too.
    own = {name: table for name, table in model.tables.items() if not name.endswith(f"_{TABLE}")}
    tables = own | ranks.tables() | mosaic_tables(samples, ranks.step)
    try:
        views = Views(sensor, tables)
    except StreamError as error:
        raise InputError(f"the model {model.codec} cannot code this frame: {error}") from error
    views.corrector = corrector or views.corrector
    chunks: list[bytes] = []
    base, parallax = None, None
    if views.strips:
        chunks, base, parallax = encode_base(views, samples, threads)
        tables |= parallax.tables()
    if improve:
        tables |= improve(ViewTrial(views, samples, parallax, threads), tables)
        views = Views(sensor, tables)
        if views.strips:
            chunks, base = _encode_strips(views, samples, threads)
    reconstruction = np.zeros(sensor.shape, np.uint16)

    def encode_view(view: Offset) -> bytes:
        channel = Channel(sites=views.lenslets)
        decoded, sites = views.code_view(view, channel, base, parallax, samples)
        scatter_view(restored(decoded, ranks.values), sites, reconstruction)
        return channel.written()

    chunks += thread_map(encode_view, views.lattice.views, threads, progress)
    return Coded(tables, chunks, reconstruction)


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Code one group, as `Engine.encode` does. A mono frame takes the better shipped model."""
    first, improve = options.model or shipped_model(options.codec), None
    other = first if options.model else shipped_model(options.codec, "microscope")
    model = _with_quantiser(first, options.uniform)
    if sensor.bayer == "none" and other is not first:
        ranks = ranked(np.ascontiguousarray(samples, np.uint16), options.step)
        other = _with_quantiser(other, options.uniform)
        model = min(model, other, key=lambda tried: _trial_cost(ranks, sensor, tried))
    if options.effort == "max" and "weights0" in model.tables:
        improve = functools.partial(_fitted_programs, options)
        if options.step and np.ravel(model.tables.get("trellis", 1))[0] > 1:
            model = Model(model.codec, model.tables | {"trellis": _LONG_TRELLIS})
    step, threads, progress = options.step, options.threads, options.progress
    return encode(samples, sensor, model, step, threads, progress, improve=improve)


def _with_quantiser(model: Model, uniform: bool) -> Model:
    """Take `band_steps` away for the uniform quantiser, or give plain ones to a model with none."""
    tables = dict(model.tables)
    if uniform:
        tables.pop("band_steps", None)
    elif model.quantiser == "uniform":
        tables["band_steps"] = np.full((3, int(tables["levels"]) + 1), 256, np.int16)
    return Model(model.codec, tables)


def _fitted_programs(options: Options, trial: ViewTrial, tables: Tables) -> Tables:
    """Return the programs of `effort=max`. One that the model brings stays as it is."""
    if options.fitted:
        return {name: options.fitted[name] for name in _FITTED if name in options.fitted}
    # This imports the archive's learner, which takes a while.
    from lfgnn.codec.lifting.fit.fitting import fit_programs

    start = program_of(shipped_model("layered" if trial.parallax else "tuned", "max"), INPUTS)
    assert start is not None
    return fit_programs(trial, tables, start)


def _trial_cost(ranks: Ranked, sensor: Sensor, model: Model) -> float:
    """Return the bits of a few views under a model with no base layer, plus their errors' worth."""
    views = Views(sensor, model.tables | mosaic_tables(ranks.samples, ranks.step))
    count = max(len(views.lattice.views) // _VIEWS_A_TRIED_ONE, _FEWEST_TRIED)
    return ViewTrial(views, ranks.samples).run(spread_views(views, count), None).cost


def mosaic_tables(samples: np.ndarray, step: float | None) -> Tables:
    """Return the tables that a stream adds to its model's. Gaps between lenslets show black."""
    fixed_step = 0 if step is None else min(max(round(256 * step), 16), LARGEST_STEP)
    some = samples[:: max(len(samples) // 64, 1) | 1]
    return {
        "step": np.array(fixed_step, np.int32),
        "peak": np.array(samples.max(), np.uint16),
        "black": np.array(np.quantile(some, 0.03, method="lower"), np.uint16),
        "preface": np.array(1, np.uint8),
    }


def encode_base(
    views: Views, samples: np.ndarray, threads: int | None
) -> tuple[list[bytes], Base, Parallax]:
    # This imports scipy, which takes a while.
    from lfgnn.codec.lifting.base.disparity import estimate_parallax

    chunks, base = _encode_strips(views, samples, threads)
    return chunks, base, estimate_parallax(views, samples, base, threads)


def _encode_strips(
    views: Views, samples: np.ndarray, threads: int | None
) -> tuple[list[bytes], Base]:
    columns = views.lattice.columns
    channels = [Channel(sites=4 * (rows.stop - rows.start) * columns) for rows in views.strips]
    base = views.code_base(channels, threads, samples)
    return [channel.written() for channel in channels], base
