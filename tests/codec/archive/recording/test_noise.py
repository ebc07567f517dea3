import numpy as np
import pytest
import tifffile

import lfgnn
from lfgnn.codec.archive import encoder as single
from lfgnn.codec.fit.noise import Noise, estimate_group_noise, estimate_noise
from lfgnn.codec.pipeline.encoding import encode_frame
from lfgnn.codec.pipeline.settings import Settings
from tests.recording_cases import encode, filmed, round_trip, scanned, sensor_of, texture


def test_the_fixed_pattern_flashes_and_motion_are_not_taken_for_noise():
    light = np.stack([texture(0, (128, 192)) * np.linspace(0.2, 2, 192)] * 8)
    light[1::2] = light[1::2, ::-1]
    light[4:, :30] *= 1.5
    light[:, 90:] = [np.roll(page[90:], n, 1) for n, page in enumerate(light)]
    pages, levels = filmed(light, 8), np.array([120, 500])
    noise = estimate_group_noise(pages, sensor_of(pages))
    np.testing.assert_allclose(noise.deviation(levels), np.sqrt(levels), rtol=0.1)
    assert estimate_noise(pages[0], sensor_of(pages)).deviation(300) > 1.5 * 300**0.5


def test_the_noise_of_the_group_before_is_kept_only_while_it_holds():
    pages = filmed(texture(0), 4)
    for floor, kept in ((300, True), (400, False)):
        before = Noise(floor - 150, 1, 150)
        assert (estimate_group_noise(pages, sensor_of(pages), before.to_tables()) == before) == kept
    assert estimate_group_noise(pages[:1], sensor_of(pages), before.to_tables()) == before


def test_a_real_camera_s_noise_is_that_of_its_differences(data):
    pages = tifffile.imread(data / "real/stacks/eye.tif")
    found = estimate_group_noise(pages, sensor_of(pages)).deviation(pages[0]).mean()
    assert found == pytest.approx(np.diff(pages.astype(float), axis=0).std() / 2**0.5, rel=0.08)


def faint(sigma, level, pages, seed=0):
    """Pages with a pattern of 0.2 σ that is new in each, and that no neighbour predicts."""
    random = np.random.default_rng(seed)
    pattern = random.choice([-1.0, 1.0], (pages, 96, 128))
    light = level + 0.2 * sigma * pattern + random.normal(0, sigma, pattern.shape)
    return light.round().clip(0).astype(np.uint16), pattern


@pytest.mark.parametrize(
    ("deviations", "sigma", "level"), [(1, 1.3, 50.3), (2, 1.3, 50.3), (2, 20, 900), (2, 8, 12)]
)
def test_a_faint_pattern_keeps_its_amplitude(deviations, sigma, level):
    pages, pattern = faint(sigma, level, 16)
    coded = round_trip(pages, noise=deviations)
    errors = coded.reconstruction - pages.astype(float)
    assert np.all(np.abs(errors) <= deviations * Noise.from_tables(coded.tables).deviation(pages))
    assert abs(np.mean(errors * pattern)) < 0.05 * 0.2 * sigma
    assert abs(errors.mean()) < 0.01 * sigma
    assert errors.std() > 0.4 * deviations * sigma or level < 3 * sigma


def test_a_single_frame_keeps_it_too():
    pages, pattern = faint(20, 900, 16)
    frame = pages.reshape(384, -1)
    decoded = single.encode(frame, sensor_of(frame[None]), effort="fast", noise=2).reconstruction
    errors = decoded.reshape(pages.shape) - pages.astype(float)
    assert abs(np.mean(errors * pattern)) < 0.05 * 0.2 * 20 and errors.std() > 16


def test_no_two_pages_or_groups_share_their_errors():
    """The pages differ by far less than a bin, so the same dither would give the same errors."""
    pages = filmed(texture(0), 4)
    fitted = encode(pages, noise=6).tables
    groups = (encode(pages, noise=6, fitted=fitted, first_page=first) for first in (0, 64))
    errors = np.concatenate([coded.reconstruction - pages.astype(float) for coded in groups])
    assert np.abs(np.corrcoef(errors.reshape(8, -1)) - np.eye(8)).max() < 0.06


@pytest.mark.parametrize("fill", [0, 65535])
@pytest.mark.parametrize("padded", [np.s_[:, :, 50:], np.s_[:, 60:], np.s_[3:], np.s_[:, :, -2:]])
def test_constant_areas_do_not_enter_the_estimate(padded, fill):
    pages = filmed(np.full((256, 320), 400.0), 8)
    pages[padded] = fill
    assert estimate_group_noise(pages, sensor_of(pages)).deviation(400) == pytest.approx(20, 0.06)
    assert estimate_noise(pages[0], sensor_of(pages)).deviation(400) == pytest.approx(20, 0.1)


def test_one_page_among_padding_gives_no_estimate():
    pages = filmed(texture(0, (128, 192)), 4)
    pages[1:] = 0
    assert estimate_group_noise(pages, sensor_of(pages)) == Noise(0, 0, 0)


def dim(pages=8):
    """A camera in very low light: its noise sets in just above its offset."""
    return 100 + 2 * filmed(np.full((128, 160), 2.0), pages)


def coded(samples, **keys):
    return encode_frame(lfgnn.Frame(samples, 12), Settings(effort="fast", **keys), 1)


def test_a_dim_recording_is_no_larger_than_live_and_reports_what_it_measures(caplog):
    written = coded(pages := dim() + filmed(np.ones((128, 160)), 8, 1), noise=1)
    assert written.size <= len(lfgnn.encode(lfgnn.Frame(pages, 12), noise=1, effort="live"))
    errors = lfgnn.decode(written.data).samples - pages.astype(float)
    assert written.bias == pytest.approx(errors.mean() / pages.std(), abs=0.003)
    assert written.added_variance == pytest.approx(errors.var() / pages.var(), rel=0.1)
    assert abs(written.bias) < 0.01 and "noise=" not in caplog.text


def test_a_bound_that_cannot_be_used_or_shifts_the_mean_is_said(caplog):
    coded(filmed(np.full((64, 96), 0.2), 4), noise=1)
    assert "left 4 of 4 pages lossless" in caplog.text
    clipped = np.random.default_rng(0).normal(0, 40, (8, 128, 128)).clip(0).astype(np.uint16)
    bias = encode_frame(lfgnn.Frame(clipped, 12), Settings(effort="live", noise=3)).bias
    assert bias > 0.03 and f"shifts the mean by {bias:+.3f}" in caplog.text


def test_noise_that_is_far_from_symmetric_is_coded_near_its_entropy():
    written = coded(pages := scanned())
    shares = np.unique(pages, return_counts=True)[1] / pages.size
    assert written.bps < 0.2 - shares @ np.log2(shares)
    with lfgnn.open(written.data) as reader:
        assert reader.directory.version == 3 and np.array_equal(reader.array, pages)
    assert lfgnn.open(coded(dim(4)).data).directory.version == 2
