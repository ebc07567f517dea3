from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfgnn.codec.archive.encoder import encode
from lfgnn.codec.archive.fit import efforts
from lfgnn.codec.fit.noise import Noise
from lfgnn.codec.model import Model
from lfgnn.errors import UsageError
from tests.archive_cases import bps, light_field, plain_sensor


@st.composite
def frames(draw):
    """Small frames of any depth, with any share of noise, outliers and unused levels."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.tuples(*[st.sampled_from([1, 2, 3, 17, 64, 97])] * 2))
    bits = draw(st.sampled_from([8, 10, 12, 16]))
    top, (y, x) = 2**bits - 1, np.indices(shape)
    level = top * (0.5 + draw(st.floats(0, 0.7)) * np.sin(x / 5) * np.cos(y / 7))
    level += random.normal(size=shape) * np.sqrt(level.clip(0)) * draw(st.floats(0, 2))
    level[random.random(shape) < draw(st.sampled_from([0, 0.01]))] = top
    stride = draw(st.sampled_from([1, 1, 2.7, 16]))
    samples = (level // stride * stride).clip(0, top).astype(np.uint8 if bits == 8 else np.uint16)
    lattice = light_field()[1].lattice if draw(st.booleans()) else None
    return samples, replace(plain_sensor(samples, bits), lattice=lattice, bayer="grbg")


def errors(samples, coded):
    return np.abs(coded.reconstruction.astype(int) - samples)


def psnr(samples, coded):
    return 10 * np.log10(1023**2 / np.mean(errors(samples, coded) ** 2))


@given(frames())
def test_any_frame_comes_back(round_trip, frame):
    assert not errors(frame[0], round_trip(*frame)).any()


@given(frames(), st.sampled_from([0, 1, 2, 5, 40, 1000, 10**6]))
def test_max_error_is_never_exceeded(round_trip, frame, bound):
    assert errors(frame[0], round_trip(*frame, max_error=bound)).max() <= bound


@given(frames(), st.floats(0, 6))
def test_noise_is_never_exceeded(round_trip, frame, deviations):
    coded = round_trip(*frame, noise=deviations)
    allowed = deviations * Noise.from_tables(coded.tables).deviation(frame[0])
    assert np.all(errors(frame[0], coded) <= allowed)


@given(frames(), st.sampled_from([0, 0.5, 1.001, 2, 7.7, 300, 1e6]))
def test_any_step_decodes_as_foretold(round_trip, frame, step):
    coded = round_trip(*frame, effort="default", step=step)
    assert step > 1 or not errors(frame[0], coded).any()


def test_bounds_are_used_and_save_bits(round_trip):
    samples, sensor = light_field()
    lossless = bps(round_trip(samples, sensor))
    bounded = round_trip(samples, sensor, max_error=2)
    assert errors(samples, bounded).max() == 2
    assert lossless - bps(bounded) == pytest.approx(np.log2(5), abs=0.4)
    noisy = round_trip(samples, sensor, noise=1)
    bright = samples > np.quantile(samples, 0.9)
    limits = Noise.from_tables(noisy.tables).deviation(samples[bright])
    assert (errors(samples, noisy)[bright] / limits).max() > 0.8
    assert bps(noisy) < lossless - 2


def test_a_light_field_beats_jpeg_xl_and_gains_from_its_grid(round_trip):
    samples, sensor = light_field(320, 400)
    planes = np.block([[samples[y::2, x::2] for x in (0, 1)] for y in (0, 1)])
    layouts = (
        imagecodecs.jpegxl_encode(each, lossless=True, effort=7) for each in (samples, planes)
    )
    ours = bps(round_trip(samples, sensor, "default"))
    assert ours < 0.85 * 8 * min(map(len, layouts)) / samples.size
    assert ours < bps(round_trip(samples, replace(sensor, lattice=None), "default")) - 0.1


def test_gaussian_noise_costs_its_entropy(round_trip):
    samples = np.random.default_rng(0).normal(3000, 6, (300, 400)).round().astype(np.uint16)
    entropy = np.log2(2 * np.pi * np.e * (36 + 1 / 12)) / 2
    assert entropy < bps(round_trip(samples, plain_sensor(samples), "default")) < entropy + 0.1


@pytest.mark.parametrize("bits", [8, 10, 16])
def test_pure_noise_grows_by_under_one_per_cent(round_trip, bits):
    samples = np.random.default_rng(0).integers(2**bits, size=(160, 200)).astype(np.uint16)
    coded = round_trip(samples, plain_sensor(samples, bits))
    assert not errors(samples, coded).any()
    assert bps(coded) < 1.01 * bits


@pytest.mark.parametrize("hot", [0, 3])
def test_flat_frames_cost_next_to_nothing(round_trip, hot):
    samples = np.full((300, 400), 777, np.uint16)
    samples[100 : 100 + hot, 50] = [65535, 0, 12][:hot]
    coded = round_trip(samples, plain_sensor(samples))
    assert not errors(samples, coded).any()
    assert bps(coded) < 0.1


def test_exact_patterns_cost_next_to_nothing(round_trip):
    y, x = np.indices((300, 400))
    for pattern in (50 * x + 3 * y, (x // 9 + y // 7) % 2 * 200 + x // 160):
        coded = round_trip(pattern.astype(np.uint16), plain_sensor(pattern))
        assert not errors(pattern, coded).any()
        assert bps(coded) < 0.15


@pytest.mark.parametrize("gain", [64, 3.7])
def test_unused_levels_cost_nothing(round_trip, gain):
    samples, sensor = light_field()
    spread = round_trip((samples * float(gain)).astype(np.uint16), replace(sensor, bits=16))
    assert bps(spread) < bps(round_trip(samples, sensor)) + 0.08


def test_clipped_highlights_are_cheap_and_hot_pixels_do_little_harm(round_trip):
    samples, sensor = light_field()
    usual, clipped, hot = bps(round_trip(samples, sensor)), samples.copy(), samples.copy()
    clipped[96:] = 1023
    hot[np.random.default_rng(0).random(hot.shape) < 2e-4] = 1023
    assert bps(round_trip(clipped, sensor)) < 0.65 * usual
    assert bps(round_trip(hot, sensor)) < usual + 0.05


def test_coarser_steps_always_cost_less():
    samples, sensor = light_field()
    points = [encode(samples, sensor, effort="fast", step=2**n) for n in range(9)]
    assert np.all(np.diff([bps(coded) for coded in points]) < 0)
    assert np.all(np.diff([psnr(samples, coded) for coded in points[1:]]) < 0)


def test_the_refiner_is_kept_only_where_it_pays(round_trip):
    samples, sensor = light_field(320, 400)
    coded = round_trip(samples, sensor, "default", step=40)
    without = {name: table for name, table in coded.tables.items() if "refiner" not in name}
    plain = encode(samples, sensor, step=40, fitted=without)
    assert psnr(samples, coded) > psnr(samples, plain) + 0.4
    assert "refiner" not in encode(*light_field(), step=2).tables


def test_a_fit_serves_any_other_quality(round_trip):
    samples, sensor = light_field(320, 400)
    first = encode(samples, sensor, step=30)
    assert encode(samples, sensor, step=30, fitted=first.tables).chunks == first.chunks
    for bound in (0, 3):
        again = round_trip(samples, sensor, max_error=bound, fitted=first.tables)
        assert errors(samples, again).max() == bound
        np.testing.assert_array_equal(again.tables["networks"], first.tables["networks"])
    with pytest.raises(UsageError, match="other samples"):
        encode(samples // 2, sensor, fitted=first.tables)


def test_threads_change_no_byte_and_progress_ends_at_its_total(monkeypatch, decode):
    monkeypatch.setattr(efforts, "_SAMPLES_FOR_A_NETWORK_A_PHASE", 0)
    samples, sensor = light_field(32, 2100)
    calls = []
    one = encode(samples, sensor, step=20, threads=1)
    two = encode(samples, sensor, step=20, threads=3, progress=lambda *call: calls.append(call))
    assert len(one.chunks) == 2
    assert one.chunks == two.chunks
    assert calls == [(done + 1, len(calls)) for done in range(len(calls))]
    np.testing.assert_array_equal(decode(sensor, one, threads=2), two.reconstruction)


def test_more_effort_gives_smaller_files():
    fast, default, most = (bps(encode(*light_field(), effort=e)) for e in efforts.EFFORTS)
    assert fast > default > most


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_error": 1, "step": 3}, "only one"),
        ({"noise": -1}, "out of range"),
        ({"step": float("nan")}, "out of range"),
        ({"effort": "slow"}, "fast, default, max"),
        ({"model": Model("dglt", {})}, "lfgnn train codec=archive"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(UsageError, match=message):
        encode(*light_field(), **settings)
