"""Codes a group: fit the filters to a small trial, then run them over every tile."""

import numpy as np

from lfgnn.codec.engine import Coded, Options, Sensor
from lfgnn.codec.live.chunks import TileWriter
from lfgnn.codec.live.fit.fitting import fit_header
from lfgnn.codec.live.header import write_header
from lfgnn.codec.live.quality import choose_quantiser
from lfgnn.support.parallel import thread_map


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Code `samples [pages, height, width]`, as the engines' contract says."""
    samples = np.ascontiguousarray(samples)
    given = samples.view()
    given.flags.writeable = False  # Kernels are compiled for one kind of array only.
    quantiser, notes = choose_quantiser(given, sensor, options)
    header = fit_header(given, sensor, quantiser, options.previous)
    out = None if quantiser.lossless else np.empty(samples.shape, np.uint16)
    writer, tiles = TileWriter(header, given, quantiser.places, out), range(len(header.tiling))
    chunks = thread_map(writer.encode, tiles, options.threads, options.progress)
    decoded = samples.astype(np.uint16, copy=False) if out is None else out
    return Coded(write_header(header) | notes, chunks, decoded)
