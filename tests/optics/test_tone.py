from dataclasses import replace

import numpy as np
import pytest

from lfgnn.errors import CalibrationError, InputError
from lfgnn.io.frame import Camera, Frame
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.rendering.shading import Shading, fit_shading
from lfgnn.optics.rendering.tone import (
    GAIN_FLOOR,
    balance,
    decode_gamma,
    encode_gamma,
    linear,
    to_display,
)
from lfgnn.optics.simulation.simulator import Design, simulate


def response(shading):
    return shading.at(np.arange(np.prod(shading.shape)).reshape(shading.shape))


def test_the_curve_is_srgb():
    light = np.array([0, 0.002, 0.18, 0.5, 1])
    assert np.rint(255 * encode_gamma(light)).tolist() == [0, 7, 118, 188, 255]
    assert decode_gamma(encode_gamma(light)) == pytest.approx(light)


def test_black_balance_and_gamma_are_each_applied_once():
    camera = Camera(black=100, saturation=1100, gains=(2, 1, 1.5))
    frame = Frame(np.array([[350, 600], [280, 50]], np.uint16), 12, "rggb", camera)
    assert linear(frame, None) == pytest.approx(np.array([[0.5, 0.5], [0.18, -0.075]]))
    assert linear(frame, None, slice(1, 2)) == pytest.approx(np.array([[0.18, -0.075]]))
    display = to_display(frame, None)
    assert display.samples.tolist() == [[188, 188], [118, 0]]
    assert (display.bits, display.domain, display.samples.dtype) == (8, "display", np.uint8)
    assert linear(display, None) == pytest.approx(np.array([[0.5, 0.5], [0.18, 0]]), abs=0.005)
    assert to_display(display, None) is display


def test_without_gains_the_world_is_grey():
    frame = Frame(np.tile(np.array([[40, 100], [100, 50]], np.uint8), (9, 9)), 8, "bggr")
    assert balance(frame) == pytest.approx((2, 1, 2.5))


def test_a_white_image_gives_the_scene_back_and_leaves_the_gaps_dark():
    capture = simulate(0, Design(shape=(150, 200), noise=0, bits=16, bayer="none", depth=0))
    light = linear(capture.frame, capture.white)
    centres = capture.grid.centres_within(np.full(2, 8), np.array([190, 140]))
    truth = capture.true_view(0, 0, centres)[:, 0]
    for offset in [(0, 0), (5, 0), (-3, 4)]:
        x, y = np.rint(centres + offset).astype(int).T
        assert light[y, x] == pytest.approx(truth, rel=0.05)
    assert (light / linear(capture.frame, None)).max() == pytest.approx(1 / GAIN_FLOOR)


def test_a_white_images_colour_is_not_applied(small_capture):
    white = small_capture.white
    tinted = white.samples.copy()
    tinted[0::2, 1::2] = (tinted[0::2, 1::2] - 64) // 2 + 64
    plain, other = (linear(small_capture.frame, w) for w in (white, replace(white, samples=tinted)))
    assert other[0::2, 1::2].mean() == pytest.approx(plain[0::2, 1::2].mean(), rel=0.02)
    with pytest.raises(CalibrationError, match="same camera"):
        linear(small_capture.frame, replace(white, samples=tinted[:50]))


@pytest.mark.parametrize(("tiling", "rotation"), [("hex", 0.05), ("square", 1.5)])
def test_the_model_stands_in_for_the_white_image(tiling, rotation):
    design = Design(
        (720, 800), tiling, rotation=rotation, scene="leaves", softness=0.25, falloff=0.4
    )
    capture = simulate(3, design)
    measured = fit_shading(capture.frame, capture.grid, capture.white)
    assert measured.table.nbytes < 2100
    flat = linear(capture.white, measured)[response(measured) > 0.4]
    assert flat.std() / flat.mean() < 0.05


def test_a_picture_tells_its_lenslets_profile():
    capture = simulate(3, Design(scene="leaves", softness=0.25, falloff=0))
    estimated = response(fit_shading(capture.frame, capture.grid))
    true = linear(capture.white, None) / 0.85
    assert np.sqrt(np.mean((estimated - true) ** 2)) < 0.04


def test_the_table_is_read_as_its_equation_says():
    grid = Grid("square", 10, 10, 0, (0, 0))
    table = np.zeros((3, 3, 2, 2), np.uint8)
    table[0, 1, :, 1] = 255  # The top edge's middle, and the right half of a lenslet.
    y, x = np.array([10, 0, 21, 10]), np.array([52, 77, 33, 50])
    s, t, u = y / 50 - 1, x / 50 - 1, (x + 5) % 10 / 10
    wanted = s * (s - 1) / 2 * (1 - t * t) * u
    assert Shading(grid, (100, 100), table).at(y * 100 + x) == pytest.approx(wanted, abs=1e-5)
    with pytest.raises(InputError):
        Shading(grid, (100, 100), table[:2])


@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (40, 40), (2, 40, 41)])
@pytest.mark.parametrize("level", [0, 1023])
def test_tiny_and_blank_frames_have_a_display_form(small_capture, shape, level):
    frame = Frame(np.full(shape, level, np.uint16), 10, "grbg")
    for white in (None, frame):
        display = to_display(frame, small_capture.grid, white)
        assert np.array_equal(display.samples, np.full(shape, level // 4))
