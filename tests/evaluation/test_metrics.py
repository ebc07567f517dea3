import math

import numpy as np
import pytest

from lfgnn.evaluation.metrics import bd_psnr, bd_rate, best_of, mean_psnr, psnr

ANCHOR = [(0.5, 32), (1, 36), (2, 41), (4, 47)]
TEST = [(0.6, 31), (1, 36.5), (1.7, 42), (3, 48)]


def test_psnr_in_closed_form():
    black = np.zeros((5, 7), np.uint16)
    assert psnr(black, black + 3, 10) == pytest.approx(20 * math.log10(1023 / 3))
    assert psnr(black, black, 10) == math.inf


def test_views_are_averaged_in_decibels():
    views = np.zeros((2, 4, 4, 3), np.uint8)
    errors = np.array([1, 100], np.uint8)[:, None, None, None]
    assert mean_psnr(views, views + errors, 8) == pytest.approx(20 * math.log10(25.5))
    assert math.isfinite(mean_psnr(views, views + errors - 1, 8))
    assert mean_psnr(views, views, 8) == math.inf


def test_bjontegaard_figures_of_a_worked_example():
    assert bd_rate(ANCHOR, TEST[::-1]) == pytest.approx(-14.8406, abs=1e-4)
    assert bd_psnr(ANCHOR, [*TEST, (9, math.inf)]) == pytest.approx(1.3143, abs=1e-4)


def test_a_band_narrows_the_rates():
    flat, rising = [(1, 30), (100, 30)], [(1, 30), (100, 50)]
    assert bd_psnr(flat, rising, rates=(10, 1000)) == pytest.approx(15)


def test_curves_that_share_nothing_have_no_distance():
    assert bd_psnr(ANCHOR, [(5, 40), (6, 41)]) is None
    assert bd_rate(ANCHOR, TEST[:1]) is None
    assert bd_rate([], TEST) is None


def test_the_best_of_two_curves_is_the_better_one_at_each_psnr():
    """Straight lines in log rate that cross at 45 dB. The gap is a triangle, 0.1 high."""
    first = [(10 ** (0.05 * (db - 45)), db) for db in (40, 50)]
    second = [(10 ** (0.07 * (db - 45)), db) for db in (40, 50)]
    assert bd_rate(best_of([first, second]), first) == pytest.approx(100 * (10**0.025 - 1), 1e-3)
    assert best_of([first, []]) == first
