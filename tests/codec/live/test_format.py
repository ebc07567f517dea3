"""The kernels under headers from all over the format's limits. tests/reader checks them too."""

import numpy as np
import pytest

from tests.live_cases import decode, odd_group


@pytest.mark.parametrize("seed", range(42))
def test_the_decoder_follows_the_encoder_under_any_header(seed):
    sensor, tables, chunks, expected = odd_group(seed)
    assert np.array_equal(decode(sensor, tables, chunks), expected)
