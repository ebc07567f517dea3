"""The chunks that are not predicted, against docs/format-archive.md. tests/reader has the rest."""

import zlib

import numpy as np

from lfgnn.codec.archive.encoder import encode
from tests.archive_cases import plain_sensor


def test_noise_is_stored_as_documented():
    samples = np.random.default_rng(0).integers(8, size=(9, 13), dtype=np.uint8)
    (chunk,) = encode(samples, plain_sensor(samples)).chunks
    bits = np.unpackbits(np.frombuffer(chunk[1:], np.uint8).reshape(3, -1), axis=1)
    assert chunk[0] == 0
    np.testing.assert_array_equal([1, 2, 4] @ bits[:, : samples.size], samples.ravel())


def test_patterns_are_deflated_as_documented():
    samples = np.add.outer(np.arange(41), np.arange(51)).astype(np.uint8) % 7
    (chunk,) = encode(samples, plain_sensor(samples)).chunks
    low, high = np.frombuffer(zlib.decompress(chunk[1:]), np.uint8).reshape(2, 41, 51).astype(int)
    r = np.pad(samples.astype(int), (2, 0))
    assert chunk[0] == 2
    expected = r[2:, 2:] - r[:-2, 2:] - r[2:, :-2] + r[:-2, :-2]
    np.testing.assert_array_equal(low + 256 * high, expected % 2**16)
