"""The renderer against the simulator's true views."""

import dataclasses
import math

import numpy as np
import pytest

from lfgnn.evaluation.metrics import psnr
from lfgnn.io.frame import Camera, Frame
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.raster import Raster
from lfgnn.optics.rendering.develop import develop
from lfgnn.optics.rendering.render import Look, illumination, light_of, needed_samples, refocus
from lfgnn.optics.rendering.shading import fit_shading
from lfgnn.optics.rendering.tone import encode_gamma, to_display
from lfgnn.optics.simulation.simulator import Design, simulate

SHAPE = (360, 440)
INSIDE = np.s_[3:-3, 3:-3]
DESIGNS = {
    "illum": {},
    "f01": {"pitch": 9.93, "bits": 12, "bayer": "bggr", "rotation": -0.005},
    "tilted": {"pitch": 11.3, "rotation": 0.06},
    "upright": {"pitch": 11.3, "rotation": math.pi / 2 + 0.01},
    "microscope": {"tiling": "square", "pitch": 11.4, "bits": 16, "bayer": "none"},
}


def capture_of(name):
    capture = simulate(2, Design(shape=SHAPE, scene="leaves", depth=6, **DESIGNS[name]))
    return capture, Raster(capture.grid, SHAPE)


def match(light, capture, raster, view, truth=None):
    """The PSNR of a rendered view against the true view `truth`, by default the same."""
    picture = Look()(light([view]), capture.frame.camera)[0]
    right, down = raster.offset(truth or view)
    expected = 255 * encode_gamma(capture.true_view(down, right, raster.points))
    return psnr(expected[INSIDE], picture[INSIDE], 8)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize(("demosaic", "least"), [("malvar", 30), ("view", 24)])
def test_views_match_the_truth_with_parallax_the_right_way(name, demosaic, least):
    capture, raster = capture_of(name)
    light = light_of(capture.frame, raster, capture.white, demosaic)
    for view in [(0, 0), (2, -3)]:
        assert match(light, capture, raster, view) > least
    for wrong in [(-2, -3), (2, 3), (-3, 2)]:
        assert match(light, capture, raster, (2, -3), wrong) < match(
            light, capture, raster, (2, -3)
        )


def test_the_display_domain_gets_no_tone_step_twice():
    capture, raster = capture_of("illum")
    display = to_display(capture.frame, capture.grid, capture.white)
    assert match(light_of(display, raster, None, "malvar"), capture, raster, (1, 1)) > 35


def test_a_blank_wall_shows_no_lenslets_without_a_white_image():
    capture = simulate(0, Design(shape=SHAPE, noise=0, falloff=0))
    wall, raster = capture.white, Raster(capture.grid, SHAPE)
    light = light_of(wall, raster, fit_shading(wall, capture.grid), "malvar")
    pictures = Look()(light([(0, 0), (0, 5), (-4, -3)]), wall.camera)
    assert pictures[0].std() < 1
    assert pictures.std() < 4


def test_an_upright_edge_has_no_zipper():
    grid = Grid("hex", 10.0, 5 * math.sqrt(3), 0.0, (0.0, 0.0))
    edge = 1 / (1 + np.exp((101 - np.arange(200)) / 2.5))
    samples = np.tile(np.rint(20 + 900 * edge).astype(np.uint16), (160, 1))
    frame = Frame(samples, 10)
    picture = Look()(light_of(frame, Raster(grid, frame.shape), None, "malvar")([(0, 0)]), Camera())
    rows = picture[0, 3:-3, :, 0].astype(int)
    assert np.abs(np.diff(rows, axis=0)).max() < 0.06 * np.ptp(rows)


@pytest.mark.parametrize("name", ["illum", "upright", "microscope"])
@pytest.mark.parametrize("demosaic", ["malvar", "view"])
def test_a_view_reads_only_the_samples_that_it_names(name, demosaic):
    capture, raster = capture_of(name)
    frame, view = capture.frame, (-3, 4)
    shading = fit_shading(frame, capture.grid, capture.white)
    index, part = needed_samples(raster, frame.bayer, view, demosaic), np.zeros_like(frame.samples)
    part.flat[index] = frame.samples.flat[index]
    alone = light_of(dataclasses.replace(frame, samples=part), raster, shading, demosaic, view)
    np.testing.assert_array_equal(alone([view]), light_of(frame, raster, shading, demosaic)([view]))
    assert len(index) < frame.samples.size * (0.25 if demosaic == "malvar" else 0.01)


def test_refocusing_sharpens_what_moves_against_the_views():
    raster = Raster(Grid("square", 5.0, 5.0, 0.0, (2.0, 2.0)), (100, 100))

    def light(views):
        pictures = np.zeros((len(views), 20, 20, 1), np.float32)
        for picture, (down, right) in zip(pictures, views, strict=True):
            picture[10 - down, 9 - right] = 1
        return pictures

    weights = illumination(Frame(np.full((100, 100), 9, np.uint8), 8), raster)
    assert refocus(light, raster, weights, 1.0)[10, 9, 0] == pytest.approx(1)
    assert refocus(light, raster, weights, 0.0).max() == pytest.approx(1 / 25)


@pytest.mark.parametrize("depth", [8, 10, 16])
def test_developing_equals_the_closed_form(depth):
    light = np.random.default_rng(0).uniform(-0.1, 1.1, (5000, 3)).astype(np.float32) ** 3
    matrix = [1.7, -0.55, -0.15, -0.3, 1.55, -0.25, -0.05, -0.55, 1.6]
    mixed, peak = light @ np.reshape(matrix, (3, 3)).T, 2**depth - 1
    np.testing.assert_allclose(
        develop(light, matrix, True, depth), peak * encode_gamma(mixed), atol=0.65
    )
    np.testing.assert_allclose(
        develop(light, None, False, depth), peak * light.clip(0, 1), atol=0.51
    )
