"""The encoder plans a group's references, fits predictors, and then runs the tiles."""

from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.encoder import requantised
from lfgnn.codec.archive.fit.quality import check_quality, choose_quality
from lfgnn.codec.archive.recording.blocks import sort_blocks
from lfgnn.codec.archive.recording.chunks import HUFFMAN, ChunkWriter
from lfgnn.codec.archive.recording.fit.planning import Planner
from lfgnn.codec.archive.recording.plan import MOST_PAGES, read_plan, write_plan
from lfgnn.codec.archive.recording.references import PreparedPlan
from lfgnn.codec.engine import Coded, Options, Sensor
from lfgnn.codec.fit.noise import estimate_group_noise
from lfgnn.errors import UsageError
from lfgnn.support.parallel import one_blas_thread, thread_map


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Code `samples [pages, height, width]`."""
    check_quality(max_error=options.max_error, noise=options.noise, step=options.step)
    if not 0 < len(samples) <= MOST_PAGES:
        raise UsageError(f"a group holds 1 to {MOST_PAGES} pages, not {len(samples)}")
    sensor, noise = replace(sensor, pages=len(samples)), None
    # The matrices are small: BLAS's own threads would only get in the way of ours.
    with one_blas_thread():
        if options.noise is not None:
            noise = estimate_group_noise(samples, sensor, options.previous)
        if options.fitted is None:
            plan = Planner(samples, sensor, options, noise).plan()
        else:
            plan = read_plan(sensor, options.fitted)
    qualities = [choose_quality(samples, fit.header.levels, options, noise) for fit in plan.fits]
    fits = [
        replace(fit, header=requantised(fit.header, quality))
        for fit, quality in zip(plan.fits, qualities, strict=True)
    ]
    prepared, limits = (
        PreparedPlan(replace(plan, fits=fits)),
        [quality.limits for quality in qualities],
    )
    parents = (None if page.parent is None else samples[page.parent] for page in plan.pages)
    blocks = np.stack([sort_blocks(*pair) for pair in zip(samples, parents, strict=True)])
    lossless = all(quality.lossless for quality in qualities)
    out = samples if lossless else np.empty(samples.shape, np.uint16)
    tables = write_plan(prepared.plan) | (noise.to_tables() if noise else {})

    def write(tile: int) -> bytes:
        writer = ChunkWriter(prepared, tile, samples, out)
        chunk = writer.write(blocks, limits)
        if HUFFMAN in writer.kinds:
            tables["huffman"] = np.array(1, np.uint8)
        return chunk

    tiles, threads = range(len(plan.tiling)), prepared.threads(options.threads)
    chunks = thread_map(write, tiles, threads, options.progress)
    return Coded(tables, chunks, out.astype(np.uint16, copy=False))
