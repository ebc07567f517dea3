import numpy as np
import pytest

from lfgnn.codec.engine import Sensor
from lfgnn.codec.lifting.decoder import LiftingDecoder
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.simulation.simulator import Design, simulate


@pytest.fixture(scope="session")
def mosaic():
    """Samples and their sensor, with views of several blocks each way."""
    capture = simulate(1, Design((250, 330), pitch=8.6, scene="leaves", depth=2))
    frame = capture.frame
    lattice = Lattice.from_grid(capture.grid, frame.shape)
    return frame.samples, Sensor(frame.shape, frame.bits, frame.bayer, lattice)


@pytest.fixture(scope="session")
def decode():
    def run(sensor, tables, chunks, threads=1):
        decoder, out = LiftingDecoder(sensor, tables), np.zeros(sensor.shape, np.uint16)
        decoder.decode(range(decoder.chunk_count), chunks.__getitem__, out, threads)
        return out

    return run
