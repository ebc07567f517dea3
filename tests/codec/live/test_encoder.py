import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lfgnn
from lfgnn.codec.fit.noise import Noise
from lfgnn.codec.live.quality import dithered_bins
from lfgnn.codec.stream.packing import pack
from tests.live_cases import decode, encode, recording, specimen

QUALITIES = [
    {},
    {"max_error": 1},
    {"max_error": 700},
    {"noise": 1.5},
    {"step": 1.4},
    {"step": 90.0},
]


def bps(samples, **keys):
    sensor, coded = encode(samples, **keys)
    assert np.array_equal(decode(sensor, coded.tables, coded.chunks), coded.reconstruction)
    return 8 * (len(pack(coded.tables)) + sum(map(len, coded.chunks))) / samples.size


def jpeg_ls(samples):
    return 8 * sum(len(imagecodecs.jpegls_encode(page)) for page in samples) / samples.size


@settings(max_examples=120)
@given(
    st.tuples(st.integers(1, 9), st.integers(1, 70), st.integers(1, 90)),
    st.integers(8, 16),
    st.sampled_from(["none", "GRBG"]),
    st.sampled_from(QUALITIES),
    st.integers(0, 2**16),
)
def test_any_group_decodes_to_what_the_encoder_said(shape, bits, bayer, quality, seed):
    random, peak, gap = np.random.default_rng(seed), 2**bits - 1, (1, 1, 7)[seed % 3]
    noise = 2.0 ** random.integers(-2, bits) * random.standard_t(3, shape)
    samples = (random.integers(peak + 1) + noise).clip(0, peak) // gap * gap
    samples = samples.astype(np.uint8 if bits == 8 else np.uint16)
    sensor, coded = encode(samples, bits, bayer, **quality)
    decoded = decode(sensor, coded.tables, coded.chunks)
    assert np.array_equal(decoded, coded.reconstruction) and decoded.max() <= peak
    limit = quality.get("max_error", quality.get("step", 0))
    if "noise" in quality:
        limit = 1.5 * Noise.from_tables(coded.tables).deviation(samples)
    assert (np.abs(decoded.astype(int) - samples) <= limit).all()


def test_a_still_recording_costs_little_more_than_its_noise():
    samples = recording(32, (128, 160))
    floor = np.log2(2 * np.pi * np.e * specimen((128, 160))).mean() / 2
    assert floor < bps(samples) < 1.05 * floor < 0.8 * jpeg_ls(samples)


def test_the_same_ray_in_other_lenslets_is_found_with_no_grid():
    random = np.random.default_rng(0)
    page = np.tile(random.normal(2000, 200, (16, 16)), (16, 32)) + random.normal(0, 4, (256, 512))
    samples = page[None].astype(np.uint16)
    assert bps(samples) < 0.7 * jpeg_ls(samples)


def test_interleaved_channels_cost_what_they_do_apart():
    channels = [recording(12, (96, 96), seed) for seed in range(3)]
    together = np.stack(channels, axis=1).reshape(-1, 96, 96)
    assert bps(together) < 1.01 * np.mean([bps(channel) for channel in channels])


def test_unrelated_pages_cost_no_more_than_alone():
    fields = np.random.default_rng(0).normal(0, 3, (6, 128, 128)).cumsum(1).cumsum(2)
    samples = (2048 + fields).astype(np.uint16)
    assert bps(samples) < np.mean([bps(page[None]) for page in samples])


def test_sparse_levels_cost_what_dense_ones_do():
    samples = recording(3, (128, 128))
    assert bps(samples * np.uint16(37), bits=16) < 1.01 * bps(samples)


def test_flat_areas_cost_next_to_nothing_and_pure_noise_its_raw_size():
    flat = np.full((4, 512, 512), 300, np.uint16)
    assert bps(flat) < 0.002
    flat[:, :8, :8] = recording(4, (8, 8))
    assert bps(flat) < 0.03
    noise = np.random.default_rng(0).integers(0, 4096, (2, 256, 256), np.uint16)
    assert 12 < bps(noise) < 12.04


def test_a_fit_is_kept_until_the_scene_changes():
    samples = recording(16, (96, 96))
    _, first = encode(samples[:8])
    _, same = encode(samples[8:], previous=first.tables)
    _, other = encode(samples[8:] // 9, previous=first.tables)
    assert np.array_equal(same.tables["taps"], first.tables["taps"])
    assert other.chunks == encode(samples[8:] // 9)[1].chunks


def test_threads_and_tiles_change_nothing():
    samples = recording(2, (300, 1100))
    (sensor, one), (_, two) = (encode(samples, noise=1, threads=n) for n in (1, 2))
    assert one.chunks == two.chunks and len(one.chunks) == 4
    assert np.array_equal(decode(sensor, one.tables, one.chunks, threads=2), one.reconstruction)


@pytest.mark.parametrize("noise", [1, 2])
@pytest.mark.parametrize("level", [1000, 1003.3, 1007, 1010.5])
def test_a_pattern_far_below_the_noise_survives_averaging(noise, level):
    random, deviation = np.random.default_rng(0), 5.2
    pattern = 0.2 * deviation * np.sign(np.sin(np.arange(192) / 5 + 0.1)) * np.ones((128, 1))
    samples = np.rint(level + pattern + random.normal(0, deviation, (16, 128, 192)))
    _, coded = encode(samples.astype(np.uint16), noise=noise)
    errors = coded.reconstruction - samples
    assert np.abs(errors).max() >= noise * 4
    assert abs((errors * pattern).mean() / (pattern**2).mean()) < 0.04
    assert abs(errors.mean()) < 0.01 * deviation


def test_each_group_has_dither_of_its_own():
    samples = recording(4, (96, 96))
    errors = [
        encode(samples, noise=2, first_page=n)[1].reconstruction - 1.0 * samples for n in (0, 4)
    ]
    assert abs(np.corrcoef(errors[0].ravel(), errors[1].ravel())[0, 1]) < 0.03


@given(st.floats(0, 30), st.floats(0, 50), st.integers(1, 65535))
def test_no_dither_takes_a_value_beyond_its_limit(floor, gain, brightest):
    values = np.arange(brightest + 1)
    limits = np.sqrt(floor + gain * values).astype(int)
    ranking, places, _ = dithered_bins(16, limits, 0)
    for dither in range(16):
        ranks = (places[values] + dither) >> 4
        assert (np.abs(ranking.values[16 * ranks + 15 - dither] - values) <= limits).all()


@pytest.mark.parametrize("noise", [1, 2])
def test_bins_that_widen_with_the_shot_noise_add_hardly_any_bias(noise):
    values = np.arange(4096)
    deviations = np.sqrt(4 + 1.7 * values)
    ranking, places, _ = dithered_bins(16, (noise * deviations).astype(int), 0)
    dither = np.arange(16)[:, None]
    decoded = ranking.values[16 * ((places[values] + dither) >> 4) + 15 - dither]
    assert abs(((decoded - values) / deviations)[:, 100:3800].mean()) < 0.01


@pytest.mark.parametrize(("key", "value"), [("psnr", 58.0), ("bps", 3.0)])
def test_targets_are_reached(key, value):
    frame = lfgnn.Frame(recording(4, (128, 128)), 12)
    stream = lfgnn.encode(frame, effort="live", **{key: value})
    squared = np.mean((lfgnn.decode(stream).samples - 1.0 * frame.samples) ** 2)
    reached = {
        "psnr": 10 * np.log10(4095**2 / squared),
        "bps": 8 * len(stream) / frame.samples.size,
    }
    assert reached[key] == pytest.approx(value, abs=0.1)
    assert "scheme" in lfgnn.open(stream).frame_track.group(0).tables
