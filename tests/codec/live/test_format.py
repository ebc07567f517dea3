"""docs/format-live.md, through a decoder that is written from it."""

import numpy as np
import pytest

from tests.live_cases import decode, encode, odd_group, recording
from tests.second_decoder import live


@pytest.mark.parametrize("seed", range(42))
def test_both_decoders_agree_under_any_header(seed):
    sensor, tables, chunks, expected = odd_group(seed)
    assert np.array_equal(decode(sensor, tables, chunks), expected)
    assert np.array_equal(live.decode(tables, chunks, expected.shape, sensor.bits), expected)


@pytest.mark.parametrize(
    ("bayer", "quality"), [("RGGB", {}), ("none", {"noise": 1}), ("none", {"max_error": 9})]
)
def test_the_second_decoder_reads_what_the_encoder_fits(bayer, quality):
    samples = recording(6, (45, 47))
    _, coded = encode(samples, bayer=bayer, **quality)
    assert coded.chunks[0][0] == 1 and len(coded.tables["filters"]) > 1
    assert ("cells" in coded.tables) == ("noise" in quality)
    decoded = live.decode(coded.tables, coded.chunks, samples.shape, 12)
    assert np.array_equal(decoded, coded.reconstruction)
