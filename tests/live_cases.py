"""Groups, and headers that no fit would choose, for the tests of the live engine."""

import numpy as np

from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Options, Sensor
from lfgnn.codec.live.chunks import TileWriter
from lfgnn.codec.live.header import Filter, Header, write_header
from lfgnn.codec.live.quality import dithered_bins, plain_bins
from lfgnn.codec.registry import ENGINES

LIVE = ENGINES["live"]


def encode(samples, bits=12, bayer="none", threads=1, **options):
    sensor = Sensor(samples.shape[1:], bits, bayer, None, len(samples))
    options = Options(codec="archive", effort="live", threads=threads, **options)
    return sensor, LIVE.encode(samples, sensor, options)


def decode(sensor, tables, chunks, pages=None, threads=1):
    decoder = LIVE.open(sensor, tables)
    out = np.ones((pages or sensor.pages, *sensor.shape), np.uint16)
    decoder.decode(range(decoder.chunk_count), chunks.__getitem__, out, threads)
    return out


def specimen(shape, seed=0, pitch=11.3):
    """Mean photon counts: a lattice of spots, with a fine texture that no neighbour foretells."""
    y, x = np.indices(shape) * (2 * np.pi / pitch)
    texture = np.random.default_rng(seed).uniform(0.7, 1.3, shape)
    return (60 + 200 * (1 + np.cos(y)) * (1 + np.cos(x))) * texture


def recording(pages, shape, seed=0):
    light = specimen(shape, seed)
    return np.random.default_rng(seed).poisson(light, (pages, *shape)).astype(np.uint16)


def odd_group(seed, most=(5, 70, 24)):
    """A sensor, tables, chunks and what they decode to, under a header drawn from the limits."""
    random = np.random.default_rng(seed)

    def upto(low, high):
        return int(random.choice([low, high, *random.integers(low, high + 1, 3)]))

    shape, bits, colours = [upto(1, side) for side in most], upto(8, 16), upto(1, 2)
    spread, level = 2.0 ** upto(-1, bits - 4), upto(0, 2**bits - 1)
    samples = (level + spread * random.standard_t(2, shape)).clip(0, 2**bits - 1).astype(np.uint16)
    samples.flags.writeable = False
    limits = np.minimum(np.arange(int(samples.max()) + 1) // 90, 5 + seed % 40)
    quantiser = (
        plain_bins(bits, None, 1),
        plain_bins(bits, np.unique(samples).astype(int), 2.5),
        dithered_bins(bits, limits, seed),
    )[seed % 3]

    def odd_filter(age):
        planes = random.choice([0, 1, 2, 3] if age else [0, 3], upto(0, 5))
        reaches = [(8, 2) if p < 3 else ((3, 3), (384, 128))[upto(0, 1)] for p in planes]
        taps = [(1, 0, 0) if age else (0, -1, 0)] + [
            (plane, upto(-t, t if age else -1), upto(-y, y - 1))
            for plane, (t, y) in zip(planes, reaches, strict=True)
        ]
        size = 30000 if seed % 7 == 0 else 40
        weights = random.integers(-size, size, (colours, len(taps), colours, 2))
        weights[:, 0, :, 0] += 4096 - weights[:, np.array(taps)[:, 0] < 2].sum(axis=(1, 3))
        biases = random.integers(-9000, 9000, (colours, 2, colours))
        mix = random.integers(0, 65536, 6) >> random.integers(0, 17, 6)
        return Filter(
            age, np.array(taps), upto(0, len(taps)), weights.clip(-32767, 32767), biases, mix
        )

    shift, roots = upto(1, 7), random.integers(0, 128, (98, 60)) >> np.arange(60) // 6
    header = Header(
        tiling=Tiling(tuple(shape[1:]), (upto(most[1] // 2, 512), upto(most[2] // 2, 64))),
        ranking=quantiser.ranking,
        colours=colours,
        period=upto(1, 2),
        run=upto(1, 4),
        states=32 << upto(0, 3) // 2,
        slowest_rate=upto(0, 7),
        error_shift=shift,
        usual_error=upto(0, 32767 >> shift) >> upto(0, 9),
        knees=np.array([upto(0, level), upto(1, 300), upto(1, 65535)]),
        filters=tuple(map(odd_filter, (0, 1, 3)[: upto(1, 3)])),
        roots=roots * (random.random((98, 1)) < 0.3),
    )
    writer = TileWriter(header, samples, quantiser.places, out := np.empty(shape, np.uint16))
    tiles = range(len(header.tiling))
    chunks = [
        writer.predicted(tile, 1 << 19) if seed % 5 else writer.stored(tile) for tile in tiles
    ]
    return Sensor(tuple(shape[1:]), bits, "none", None, shape[0]), write_header(header), chunks, out
