import numpy as np
import pytest

from fuzz.samples import random_program
from lfgnn.codec.archive import encoder as single
from lfgnn.codec.archive.predictor.correction import INPUTS
from lfgnn.codec.archive.recording.fit.scenes import choose_parents
from lfgnn.codec.core.program.steps import write_program
from lfgnn.codec.model import Model, shipped_model
from lfgnn.errors import UsageError
from tests.recording_cases import (
    encode,
    filmed,
    noise_bits,
    plan_of,
    round_trip,
    sensor_of,
    size,
    texture,
)


def lossless(pages, **keys):
    coded = round_trip(pages, **keys)
    np.testing.assert_array_equal(coded.reconstruction, pages)
    return coded


def bits_after_the_first(pages, coded, firsts=1):
    alone = sum(size(encode(pages[n : n + 1])) for n in range(firsts))
    return 8 * (size(coded) - alone) / pages[firsts:].size


def mean_of_n_pages_costs(count):
    """The bits over the noise of predicting each later page by the mean of those before it."""
    return np.log2(count) / 2 / (count - 1)


@pytest.mark.parametrize(("bayer", "slack"), [("none", 0.16), ("rggb", 0.25)])
def test_a_still_scene_costs_little_more_than_its_noise(bayer, slack):
    """The pattern would cost 1.6 bits. The slack is for the tables, on pages so small."""
    light = texture(0)
    pages = filmed(light, 32)
    bits = bits_after_the_first(pages, lossless(pages, bayer=bayer))
    assert 0 < bits - noise_bits(light) - mean_of_n_pages_costs(32) < slack


def test_a_scene_that_drifts_is_followed():
    light = texture(0, (128, 160))
    pages = filmed(np.stack([light[:, 3 * n : 3 * n + 128] for n in range(8)]), 8)
    assert bits_after_the_first(pages, lossless(pages)) < noise_bits(light) + 0.8


@pytest.mark.parametrize("lines", [2, 5])
def test_interleaved_lines_keep_their_means_apart(lines):
    lights = [texture(9) * texture(n, brightness=1) for n in range(lines)]
    pages = np.stack([filmed(light, 8, n) for n, light in enumerate(lights)], axis=1)
    pages = pages.reshape(-1, 64, 96)
    coded = lossless(pages)
    later = plan_of(pages, coded).pages[lines:]
    assert [page[1:] for page in later] == [(n, 2 + n // lines) for n in range(7 * lines)]
    floor = noise_bits(np.array(lights)) + mean_of_n_pages_costs(8)
    assert bits_after_the_first(pages, coded, lines) < floor + 0.15


def test_means_start_afresh_after_a_cut_or_an_odd_page():
    first, second = filmed(texture(0), 6), filmed(texture(1), 6)
    pages = np.concatenate([first, second[:3], 0 * first[:1], second[3:], first[2:3]])
    lineage, copies = choose_parents(pages)
    assert [page.age for page in lineage[:13]] == [1, 2, 3, 4, 5, 6, 1, 2, 3, 1, 4, 5, 6]
    assert copies == {13} and lineage[13].parent == 2
    lossless(pages)


def test_unrelated_pages_cost_no_more_than_alone():
    random = np.random.default_rng(0)
    fields = [random.normal(0, 9, (96, 128)).cumsum(0), random.normal(0, 3, (96, 128)).cumsum(1)]
    pages = (np.stack([*fields, texture(0, (96, 128))]) + 1000).astype(np.uint16)
    alone = (single.encode(page, sensor_of(pages), effort="fast") for page in pages)
    # Each single stream also has a container, of several hundred bytes.
    assert size(lossless(pages)) < sum(size(coded) + 50 for coded in alone)


def test_a_fit_serves_the_next_group_until_the_scene_changes():
    def networks(pages, coded):
        return plan_of(pages, coded).fits[-1].header.predictor.networks.weights[-1]

    light = texture(0)
    first, same = filmed(light, 12), filmed(light, 12, 1)
    moving = filmed(np.stack([np.roll(light, n, 1) for n in range(12)]), 12)
    before = encode(first)
    kept, renewed = (lossless(pages, previous=before.tables) for pages in (same, moving))
    assert np.array_equal(networks(same, kept), networks(first, before))
    assert size(kept) < 1.005 * size(encode(same))
    assert size(renewed) < 1.005 * size(encode(moving))


def test_flat_and_repeated_areas_cost_next_to_nothing():
    spot = filmed(texture(0, (16, 16), 100), 20).astype(np.uint8)
    pages = np.zeros((20, 200, 304), np.uint8)
    pages[:, 100:], pages[:, 16:32, 40:56] = 255, spot
    pages[:, 160:, :48] = np.random.default_rng(0).integers(256, size=(40, 48))
    assert size(lossless(pages)) < spot.size + 40 * 48 + 3000
    assert size(lossless(np.full((64, 200, 304), 7, np.uint16))) < 600


@pytest.mark.parametrize("seed", range(12))
def test_any_group_keeps_its_bound(seed):
    random = np.random.default_rng(seed)
    shape = random.choice([1, 2, 5]), *random.choice([1, 2, 9, 40], 2)
    top = [1, 255, 65535][seed % 3]
    pages = random.integers(top + 1, size=shape[1:]) + random.integers(-3, 4, shape) * (seed % 5)
    pages = pages.clip(0, top).astype(np.uint8 if top < 256 else np.uint16)
    bound = [0, 2, 300, 0][seed % 4]
    keys = {"noise": 2} if seed % 4 == 3 else {"max_error": bound}
    errors = round_trip(pages, **keys).reconstruction.astype(int) - pages
    assert np.abs(errors).max() <= (bound if "max_error" in keys else 2 * 16)


def test_lossy_pages_gain_from_time_and_a_fit_serves_another_step():
    pages = filmed(texture(0), 12)
    coded, bounded = round_trip(pages, step=12), round_trip(pages, max_error=4)
    assert np.abs(bounded.reconstruction.astype(int) - pages).max() == 4
    assert np.mean((coded.reconstruction - pages.astype(float)) ** 2) < 1.05 * 12**2 / 12
    assert 8 * size(coded) / pages.size < noise_bits(texture(0)) - np.log2(12) + 0.6
    assert round_trip(pages, step=12, fitted=coded.tables).chunks == coded.chunks
    assert size(round_trip(pages, step=16, fitted=coded.tables)) < size(coded)


def test_threads_change_no_byte():
    pages = filmed(texture(0, (136, 136)), 4)
    one, two = (encode(pages, threads=threads) for threads in (1, 2))
    assert len(one.chunks) == 4 and one.chunks == two.chunks


def test_a_model_s_program_is_kept():
    tables = shipped_model("archive").tables | write_program(random_program(INPUTS))
    assert "0/program" in lossless(filmed(texture(0), 4), model=Model("archive", tables)).tables


def test_too_long_a_group_is_refused():
    with pytest.raises(UsageError, match="64 pages"):
        encode(np.zeros((65, 2, 2), np.uint8))
