"""Recordings and plans for the tests of the recording engine."""

import functools
from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.fit.start import starting_refiner
from lfgnn.codec.archive.recording.plan import read_plan, write_plan
from lfgnn.codec.core.dense_layers import Networks
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Options, Sensor
from lfgnn.codec.fit.noise import Noise
from lfgnn.codec.registry import ENGINES
from lfgnn.codec.stream.packing import pack

ENGINE = ENGINES["recording"]


def texture(seed, shape=(64, 96), brightness=300):
    """Light with a strong fixed pattern, which no neighbour predicts."""
    return brightness * np.random.default_rng(seed).uniform(0.7, 1.3, shape)


def filmed(light, pages, seed=0):
    return np.random.default_rng(seed).poisson(light, (pages, *light.shape[-2:])).astype(np.uint16)


def noise_bits(light):
    return np.log2(2 * np.pi * np.e * light).mean() / 2


def sensor_of(pages, bayer="none"):
    return Sensor(pages.shape[1:], 8 * pages.itemsize, bayer, None, len(pages))


def encode(pages, bayer="none", **keys):
    options = Options(**{"codec": "archive", "effort": "fast", "threads": 1} | keys)
    return ENGINE.encode(pages, sensor_of(pages, bayer), options)


def decode(sensor, tables, chunks, count=None):
    out = np.zeros((count or sensor.pages, *sensor.shape), np.uint16)
    ENGINE.open(sensor, tables).decode(range(len(chunks)), chunks.__getitem__, out, 1)
    return out


def round_trip(pages, bayer="none", **keys):
    coded = encode(pages, bayer, **keys)
    decoded = decode(sensor_of(pages, bayer), coded.tables, coded.chunks)
    np.testing.assert_array_equal(decoded, coded.reconstruction)
    return coded


def size(coded):
    return len(pack(coded.tables)) + sum(map(len, coded.chunks))


def plan_of(pages, coded):
    return read_plan(sensor_of(pages), coded.tables)


@functools.cache
def every_part(quality):
    """Two interleaved lines in two tiles, coded with every part of the format that there is."""
    random, shape = np.random.default_rng(1), (20, 37)
    pages = np.stack([filmed(texture(n, shape, 100 + 200 * n), 12, n) for n in (0, 1)], axis=1)
    pages = pages.reshape(-1, *shape)
    plan = plan_of(pages, encode(pages))
    pages, lines = pages[:11].copy(), plan.pages[:11]
    pages[4, :8, 8:24], pages[5, 8:, :16], pages[10] = 120, pages[3, 8:, :16], pages[8]
    fits = []
    for fit in plan.fits:
        header, predictor = fit.header, fit.header.predictor
        predictor = replace(predictor, networks=_stirred(predictor.networks, random))
        if fit.is_inter:
            graph = predictor.graph
            far, planes = np.array([(0, 6), (-5, 0)]), np.insert(graph.planes, -16, [2, 0])
            graph = replace(graph, far=np.vstack([graph.far, far]), planes=planes)
            at = len(graph.neighbours) - 2
            taps = np.insert(fit.taps, [at, at], [64, -64], axis=2)
            layers = [np.insert(w, [at, at], 50, axis=1) for w in predictor.networks.weights]
            predictor = replace(predictor, graph=graph, taps=taps[0])
            predictor = replace(predictor, networks=Networks.exactly(layers))
            fit = replace(fit, later_taps=taps[1:], own_taps={6: taps[0], 7: taps[1]})
        header = replace(header, predictor=predictor)
        if quality == "step":
            refiner = starting_refiner(predictor, Quality.stepped(header.levels, 9).unit)
            refiner = replace(refiner, networks=_stirred(refiner.networks, random))
            bins = Quality.stepped(header.levels, 9).quantiser(predictor.black)
            header = replace(header, refiner=refiner, quantiser=bins)
        fits.append(replace(fit, header=header))
    first, second = (fits[lines[page].fit].header.levels for page in (6, 7))
    pages[6, :, :24] = first[np.arange(24) % 3 * 40]
    pages[7, :, 24:] = random.choice(second, (20, 13))
    tables = write_plan(replace(plan, tiling=Tiling(shape, (24, 24)), fits=fits, pages=lines))
    keys = {"lossless": {}, "step": {"step": 9}, "noise": {"noise": 1}}[quality]
    coded = round_trip(pages, fitted=tables, **keys)
    assert (quality == "noise") == bool(Noise.from_tables(coded.tables))
    return pages, coded


def _stirred(networks, random):
    return Networks.exactly([w + random.integers(-40, 41, w.shape) for w in networks.weights])


def scanned(shape=(8, 128, 128)):
    """A scanned detector: half of its samples catch no photon, and the others vary widely."""
    random = np.random.default_rng(0)
    photons = random.uniform(0, 3900, shape) * random.integers(0, 2, shape)
    return (photons + random.normal(80, 15, shape)).clip(0, 4095).astype(np.uint16)
