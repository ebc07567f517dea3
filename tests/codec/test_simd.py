import numba
import numpy as np

from lfgnn.support import simd
from lfgnn.support.simd import convert, load, store

RANDOM = np.random.default_rng(0)


def test_lanes_compute_as_numpy_does():
    @numba.njit
    def run(a, b, table, out):
        x, y = load(a, 0, 16), load(b, 0, 16)
        x += 3
        store(out, 0, max(x * y - (x >> 2), 7) ^ (abs(y) << (x & 3)))
        store(out, 16, simd.select(x < y, min(x, y), -1) + simd.splat(np.int32(5), 16))
        store(out, 32, convert(simd.gather(table, x & 15), np.int32))
        store(out, 48, convert(convert(x, np.float32) / 4, np.int32))
        return simd.total(x), simd.mask_bits(y > 0), x[5]

    a, b = RANDOM.integers(-999, 999, (2, 16), np.int32)
    table, out = RANDOM.integers(0, 256, 16, np.uint8), np.zeros((4, 16), np.int32)
    x = a + 3
    assert run(a, b, table, out) == (x.sum(), ((b > 0) << np.arange(16)).sum(), x[5])
    assert (out[0] == np.maximum(x * b - (x >> 2), 7) ^ (abs(b) << (x & 3))).all()
    assert (out[1] == np.where(x < b, x, -1) + 5).all()
    assert (out[2] == table[x & 15]).all()
    assert (out[3] == np.trunc(x / 4)).all()


def test_pairs_multiply_and_add_at_every_width():
    @numba.njit
    def run(a, b, out):
        store(out, 0, simd.dot_pairs(load(a, 0, 64), simd.reinterpret(load(b, 0, 32), np.int16)))
        store(out, 32, simd.dot_pairs(load(a, 64, 16), simd.reinterpret(load(b, 32, 8), np.int16)))
        store(out, 40, simd.dot_pairs(load(a, 80, 8), simd.reinterpret(load(b, 40, 4), np.int16)))

    a, b = RANDOM.integers(-32767, 32767, (2, 88), np.int16)
    out = np.zeros(44, np.int32)
    run(a, b.view(np.int32), out)
    assert (out == (a.astype(int) * b).reshape(-1, 2).sum(1)).all()


def test_bit_counts():
    run = numba.njit(lambda value: (simd.bit_length(value), simd.lowest_bit(value)))
    assert [run(value) for value in (0, 1, 40, 1 << 62)] == [(0, 64), (1, 0), (6, 3), (63, 62)]
