from dataclasses import replace

import numpy as np
import pytest

from lfgnn.codec.archive.chunks import ArchiveDecoder
from lfgnn.codec.archive.encoder import encode


@pytest.fixture(scope="session")
def decode():
    def run(sensor, coded, threads=1, **changes):
        coded = replace(coded, **changes)
        decoder, out = ArchiveDecoder(sensor, coded.tables), np.zeros(sensor.shape, np.uint16)
        decoder.decode(range(decoder.chunk_count), coded.chunks.__getitem__, out, threads)
        return out

    return run


@pytest.fixture(scope="session")
def round_trip(decode):
    """Codes and decodes, and checks that the encoder foretold the result."""

    def run(samples, sensor, effort="fast", **settings):
        coded = encode(samples, sensor, effort=effort, **settings)
        np.testing.assert_array_equal(decode(sensor, coded), coded.reconstruction)
        return coded

    return run
