import functools

import numpy as np
import pytest

from lfgnn.codec.engine import Options, Sensor
from lfgnn.codec.sectors.chunks import LayeredDecoder
from lfgnn.codec.sectors.encoder import encode_group
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.simulation.simulator import Design, simulate


@pytest.fixture(scope="session")
def shoot():
    """A simulated mono capture, and its sensor."""

    @functools.cache
    def capture(shape, tiling="square", pitch=7.4, rotation=0.01, bits=12):
        shot = simulate(3, Design(shape, tiling, pitch, rotation, bits=bits, bayer="none"))
        return shot, Sensor(shape, bits, "none", Lattice.from_grid(shot.grid, shape))

    return capture


@pytest.fixture(scope="session")
def round_trip():
    """Codes samples, and checks that the decoder gives what the encoder said it would."""

    def run(samples, sensor, step=None, **keys):
        keys = {"effort": "fast", "threads": 1} | keys
        coded = encode_group(samples, sensor, Options(codec="layered", step=step, **keys))
        decoder, out = LayeredDecoder(sensor, coded.tables), np.full(sensor.shape, 65535, np.uint16)
        decoder.decode(range(decoder.chunk_count), coded.chunks.__getitem__, out, 1)
        np.testing.assert_array_equal(out, coded.reconstruction)
        if step is None:
            np.testing.assert_array_equal(out, samples)
        return coded

    return run
