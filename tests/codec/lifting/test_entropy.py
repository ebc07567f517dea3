import itertools
import math

import numba
import numpy as np
import pytest

from lfgnn.codec.core.rangecoder import TOTAL, Channel, code_bits, code_symbol
from lfgnn.codec.lifting import fixed
from lfgnn.codec.lifting.context.trellis import empty_search, quantise_sequence
from lfgnn.codec.lifting.model_tables import unpack
from lfgnn.codec.model import shipped_model


@numba.njit
def run_channel(coder, data, cdf, symbols, raw):
    for place in range(len(symbols)):
        symbols[place] = code_symbol(coder[0], data, cdf, symbols[place])
        raw[place] = code_bits(coder[0], data, place % 4, raw[place])


@pytest.mark.parametrize("count", [0, 1, 7, 50_000])
def test_the_range_coder_reaches_the_entropy(count):
    random, chances = np.random.default_rng(count), 0.7 ** np.arange(32)
    chances /= chances.sum()
    cdf = np.pad(np.rint(TOTAL * chances.cumsum()), 1).astype(np.int16)
    symbols, widths = random.choice(32, count, p=chances), np.arange(count) % 4
    raw, writer = random.integers(0, 1 << widths), Channel(sites=count)
    run_channel(writer.coder, writer.data, cdf, symbols.copy(), raw.copy())
    reader, read = Channel(writer.written()), np.zeros((2, count), np.int64)
    run_channel(reader.coder, reader.data, cdf, *read)
    assert (read == [symbols, raw]).all()
    ideal = (widths.sum() - np.log2(chances[symbols]).sum()) / 8
    assert len(writer.written()) <= 1.001 * ideal + 3 * (count > 0)


def test_elementary_functions():
    run = numba.njit(lambda x: (fixed.log2(x), fixed.exp2(x % 5000 + 3000), fixed.isqrt(x)))
    for x in np.unique(np.geomspace(1, 2**52, 400).astype(np.int64)).tolist():
        log, power, root = run(x)
        assert log / 256 == pytest.approx(math.log2(x), abs=0.016)
        assert power == pytest.approx(2 ** ((x % 5000 + 3000) / 256), rel=0.007)
        assert root == math.isqrt(x)


def search(values, rate_weight=0):
    """The values that the 8-state trellis picks, in steps."""
    settings = {"trellis": np.array([8, 5, 2]), "rate_weight": np.array(rate_weight)}
    networks = unpack(shipped_model("tuned").tables | settings, True).networks
    space, quantisers = empty_search(len(values)), np.zeros(len(values), np.int64)
    space.values[:], space.scales[:] = 128 * values, 30
    quantise_sequence(networks, space, quantisers)
    return space.values - quantisers * np.sign(space.values) / 2


def test_the_trellis_finds_the_best_path():
    values = np.random.default_rng(0).integers(-200, 200, 5) / 128
    errors = []
    for indices in itertools.product(range(-2, 3), repeat=len(values)):
        state, error = 0, 0
        for value, index in zip(values, indices, strict=True):
            error += (value - index + state % 2 * np.sign(index) / 2) ** 2
            state = state >> 1 ^ 5 * (state & 1) ^ 2 * (index & 1)
        errors.append(error)
    assert np.sum((search(values) - values) ** 2) == pytest.approx(min(errors))


def test_the_trellis_gains_a_decibel_over_rounding():
    values = np.random.default_rng(0).uniform(-100, 100, 40_000)
    assert 10 * np.log10(1 / 12 / np.mean((search(values) - values) ** 2)) > 0.95
