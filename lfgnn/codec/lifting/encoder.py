"""Codes a mosaic with the lifting engine: the base layer if there is one, then each view."""

import numpy as np

from lfgnn.codec.engine import Coded, Options, Sensor, Tables
from lfgnn.codec.lifting.picture import LARGEST_STEP
from lfgnn.codec.lifting.rangecoder import Channel
from lfgnn.codec.lifting.sparse import ranked, restored
from lfgnn.codec.lifting.views import Base, Offset, Parallax, Views
from lfgnn.codec.model import Model, shipped_model
from lfgnn.errors import InputError, StreamError
from lfgnn.optics.geometry.viewmap import gather_view, scatter_view
from lfgnn.support.parallel import Progress, thread_map


def encode(
    samples: np.ndarray,
    sensor: Sensor,
    model: Model,
    step: float | None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Coded:
    """Code `samples [height, width]` with a quantiser step in samples, or losslessly with None."""
    ranks = ranked(np.ascontiguousarray(samples, np.uint16), step)
    samples = ranks.samples
    tables = model.tables | ranks.tables() | mosaic_tables(samples, ranks.step)
    try:
        views = Views(sensor, tables)
    except StreamError as error:
        raise InputError(f"the model {model.codec} cannot code this frame: {error}") from error
    chunks: list[bytes] = []
    base, parallax = None, None
    if views.strips:
        chunks, base, parallax = encode_base(views, samples, threads)
        tables |= parallax.tables()
    reconstruction = np.zeros(sensor.shape, np.uint16)

    def encode_view(view: Offset) -> bytes:
        sites, channel = views.sites(view), Channel(sites=views.lenslets)
        picture = views.picture(view, sites, base, parallax)
        decoded = views.coder.code(picture, channel, gather_view(samples, sites).samples).samples
        views.complete(view, sites, base, decoded)
        scatter_view(restored(decoded, ranks.values), sites, reconstruction)
        return channel.written()

    chunks += thread_map(encode_view, views.lattice.views, threads, progress)
    return Coded(tables, chunks, reconstruction)


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """`encode`, as the engines' contract calls it."""
    model = options.model or shipped_model(options.codec)
    return encode(samples, sensor, model, options.step, options.threads, options.progress)


def mosaic_tables(samples: np.ndarray, step: float | None) -> Tables:
    """The tables that every stream adds to its model's. The gaps between lenslets show black."""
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

    index, values = views.base_samples(samples)

    def encode_strip(rows: slice) -> bytes:
        channel = Channel(sites=values[:, rows].size)
        views.code_strip(channel, index, values, rows)
        return channel.written()

    chunks = thread_map(encode_strip, views.strips, threads)
    base = views.base(index, values)
    return chunks, base, estimate_parallax(views, samples, base, threads)
