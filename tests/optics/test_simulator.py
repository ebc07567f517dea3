import numpy as np
import pytest

from lfgnn.errors import UsageError
from lfgnn.io.frame import check_frame
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.offsets import sensor_offsets
from lfgnn.optics.simulation.scenes import Scene
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.optics.simulation.textures import fractal


def test_a_seed_repeats_and_another_differs():
    first, again, other = (simulate(seed, Design((60, 80))).frame.samples for seed in (5, 5, 6))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("seed", range(12))
def test_random_cameras_give_sound_frames(seed):
    design = Design.random(seed, (1 + 9 * seed, 100 - 9 * seed))
    capture = simulate(seed, design)
    for frame in (capture.frame, capture.white):
        check_frame(frame)
        assert (frame.shape, frame.bits, frame.bayer) == (design.shape, design.bits, design.bayer)


@pytest.mark.parametrize("tiling", ["hex", "square"])
def test_offsets_lead_to_the_nearest_centre(tiling):
    grid = Grid(tiling, 7.3, 6.4, 0.4, (3, -20))
    points = np.stack(np.meshgrid(np.arange(30), np.arange(5, 25)), -1)
    gaps = points[:, :, None] - grid.centres(*np.mgrid[-15:15, -15:15]).reshape(-1, 2)
    nearest = np.take_along_axis(gaps, (gaps**2).sum(-1).argmin(-1)[..., None, None], 2)[:, :, 0]
    assert np.moveaxis(sensor_offsets(grid, range(5, 25), 30), 0, -1) == pytest.approx(
        nearest, abs=1e-5
    )


def test_samples_show_the_true_views():
    capture = simulate(0, Design((150, 200), noise=0, bits=16, scene="leaves"))
    frame, camera = capture.frame, capture.frame.camera
    for y, x in [(70, 100), (31, 52), (90, 161), (121, 19)]:
        right, down = sensor_offsets(capture.grid, range(y, y + 1), 200)[:, 0, x]
        colour = capture.true_view(down, right, np.array([[x - right, y - down]]))[0]
        sensed = np.linalg.solve(np.reshape(camera.colour_matrix, (3, 3)), colour)
        ratio = (frame.samples[y, x] - camera.black) / (capture.white.samples[y, x] - camera.black)
        assert 0.85 * ratio == pytest.approx(sensed[[[1, 0], [2, 1]][y % 2][x % 2]], abs=2e-3)


def test_a_near_layer_hides_a_far_one_and_moves_against_the_viewpoint():
    layers = np.zeros((2, 20, 40, 4), np.float32)
    layers[0, :, 20:], layers[1] = (1, 0, 0, 1), (0, 0, 1, 1)
    scene = Scene(layers, np.array([[1.0, 0, 0], [0, 0, 0]]), texel=1)
    lenslets = np.array([np.arange(25.0), np.zeros(25)])
    for right, edge in ((0, 14), (3, 11)):
        light = scene.radiance(lenslets, np.array([[right], [0]]))
        assert light.tolist() == [[0, 0, 1]] * edge + [[1, 0, 0]] * (25 - edge)


def test_textures_fall_off_as_one_over_f():
    spectrum = np.abs(np.fft.fft2(fractal(np.random.default_rng(0), (256, 256)))) ** 2
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2))
    low, high = (spectrum[(radius > f) & (radius < 1.5 * f)].mean() for f in (0.05, 0.2))
    assert low / high == pytest.approx(16, rel=0.2)


def test_noise_grows_with_the_light():
    clean, noisy = (simulate(0, Design((200, 200), noise=n, bits=14)).white.samples for n in (0, 1))
    noise, light = noisy - clean.astype(float), clean - 1024.0
    assert noise[light > 9000].std() > 4 * noise[light < 600].std() > 0


@pytest.mark.parametrize(
    "settings", [{"bits": 7}, {"pitch": 1}, {"tiling": "round"}, {"shape": (0, 4)}, {"noise": -1}]
)
def test_an_impossible_design_is_refused(settings):
    with pytest.raises(UsageError):
        Design(**settings)
