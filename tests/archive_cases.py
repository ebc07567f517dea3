"""Frames and headers for the tests of the archive codec."""

import functools
from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.fit.efforts import SIZES
from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.fit.start import starting_header, starting_refiner
from lfgnn.codec.archive.header import BANDS, GRADES, Quantiser
from lfgnn.codec.core.dense_layers import Networks, layer_spans
from lfgnn.codec.core.levels import find_levels
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Sensor
from lfgnn.codec.model import shipped_model
from lfgnn.codec.stream.packing import pack
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.simulation.simulator import Design, simulate


@functools.cache
def light_field(height=192, width=256, **design):
    """The samples and the sensor of a simulated capture."""
    capture = simulate(3, Design(shape=(height, width), **{"pitch": 10.3, **design}))
    frame = capture.frame
    lattice = Lattice.from_grid(capture.grid, frame.shape)
    return frame.samples, Sensor(frame.shape, frame.bits, frame.bayer, lattice)


def plain_sensor(samples, bits=16):
    return Sensor(samples.shape, bits, "none", None)


def bps(coded):
    return 8 * (len(pack(coded.tables)) + sum(map(len, coded.chunks))) / coded.reconstruction.size


def unfitted(kind):
    """A small frame, and a header of four tiles that uses every part of the format.

    `wild` has 16-bit samples, outliers, bins of every size and weights so large that sums wrap.
    """
    samples, sensor = light_field()
    samples, random = samples[:38, :51].astype(np.uint16), np.random.default_rng(5)
    if kind == "wild":
        samples = samples * 60 + random.integers(60, size=samples.shape, dtype=np.uint16)
        samples[random.random(samples.shape) < 0.02] = 65535
        samples[-6:, -9:] = 0
    sensor = replace(sensor, shape=samples.shape, bits=16)
    quality = Quality.stepped(find_levels(samples), {"lossless": 1, "lossy": 9.3}.get(kind, 300))
    header = starting_header(samples, sensor, quality, shipped_model("archive"), SIZES[2], 2000)
    header = replace(header, tiling=Tiling(samples.shape, (36, 44)))
    if kind == "lossless":
        return samples, sensor, header

    def networks(like, size):
        shapes = [(4, b - a, n) for a, b, n in layer_spans(like.inputs, like.hidden)]
        counts = [random.integers(-10, 11, shape) for shape in shapes]
        return Networks(counts, [random.integers(size, size=(4, 1, s[2])) for s in shapes])

    refiner = starting_refiner(header.predictor, quality.unit)
    header = replace(header, refiner=replace(refiner, networks=networks(refiner.networks, 100)))
    if kind == "lossy":
        return samples, sensor, header
    parts = (
        256 * 2 ** random.uniform(-2, 12, BANDS).clip(0),
        *random.integers(128, size=(2, GRADES)),
    )
    quantiser = Quantiser(*(part.astype(np.int32) for part in parts))
    predictor = replace(header.predictor, networks=networks(header.predictor.networks, 3000))
    return samples, sensor, replace(header, quantiser=quantiser, predictor=predictor)
