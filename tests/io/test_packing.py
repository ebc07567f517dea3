import numpy as np
import pytest

from lfgnn.io.lytro.packing import pack, unpack


@pytest.mark.parametrize(
    ("bits", "samples", "packed"),
    [
        (10, [1023, 0, 341, 682], "ff0055aa93"),
        (12, [0x123, 0x456], "123456"),
        (16, [0x1234], "3412"),
        (8, [200], "c8"),
    ],
)
def test_known_vectors(bits, samples, packed):
    assert unpack(np.frombuffer(bytes.fromhex(packed), np.uint8), bits).tolist() == samples
    out = np.empty(len(packed) // 2, np.uint8)
    pack(np.array(samples), bits, out)
    assert out.tobytes().hex() == packed


@pytest.mark.parametrize("bits", [10, 12])
def test_several_bands_match_the_formula(lytro, bits):
    samples = lytro.samples(bits, (300, 1004))
    packed = np.frombuffer(lytro.packed(samples, bits), np.uint8)
    assert np.array_equal(unpack(packed, bits), samples.ravel())
    out = np.empty_like(packed)
    pack(samples, bits, out)
    assert np.array_equal(out, packed)
