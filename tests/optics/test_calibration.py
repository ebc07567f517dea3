import io
import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from PIL import Image
from scipy.spatial import KDTree

from lfgnn.errors import CalibrationError
from lfgnn.io.frame import Camera, Frame
from lfgnn.io.source import read_source
from lfgnn.optics.calibration.finding import calibrate, check_given
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.offsets import sensor_offsets
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.optics.simulation.specimens import make_specimen
from lfgnn.optics.simulation.textures import dead_leaves, fractal


def centres(grid, shape, margin=0):
    return grid.centres_within(np.full(2, -margin), np.array(shape[::-1]) + margin)


def distance(grid, points, shape):
    """The rms distance from `points` to the nearest centres of `grid`."""
    return np.sqrt(np.mean(KDTree(centres(grid, shape, grid.pitch)).query(points)[0] ** 2))


def miss(grid, truth, shape):
    assert (grid.tiling, grid.pitch) == (truth.tiling, pytest.approx(truth.pitch, rel=0.02))
    return distance(grid, centres(truth, shape)[::3], shape)


def bare(frame):
    return Frame(frame.samples, frame.bits)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"pitch": 10, "rotation": 0},
        {"rotation": -0.12},
        {"rotation": np.pi / 2 - 0.03},
        {"tiling": "square", "pitch": 16, "rotation": 0},
        {"tiling": "square", "rotation": 0.09, "bayer": "none", "bits": 16},
        {"pitch": 4.7, "bits": 8},
        {"pitch": 33, "shape": (800, 900)},
        {"shape": (129, 151)},
        {"aperture": 0.4},
        {"exposure": 0.01},
        {"exposure": 20},
    ],
    ids=str,
)
def test_unknown_cameras(settings):
    capture = simulate(1, Design(**{"shape": (300, 400), **settings}))
    frame, white = bare(capture.frame), bare(capture.white)
    for found, origin, bound in (
        (calibrate(frame, white), "white image", 0.15),
        (calibrate(frame), "frame", 0.3),
    ):
        assert found.origin == origin
        assert miss(found.grid, capture.grid, frame.shape) < bound
        assert found.grid.rotation == pytest.approx(capture.grid.rotation, abs=0.005)
        assert 0 < found.error < 1


@pytest.mark.parametrize("seed", [2, 3, 4, 5, 13])
def test_unknown_microscopes(seed):
    capture = simulate(seed, Design.random_microscope(seed, (500, 600)))
    assert miss(calibrate(capture.frame).grid, capture.grid, (500, 600)) < 0.3


def test_uneven_light_in_the_aperture_does_not_move_the_grid():
    truth = Grid("square", 24.3, 24.3, 0.01, (200, 190))
    right, down = sensor_offsets(truth, range(400), 400)
    light = (12 - np.hypot(right, down)).clip(0, 2) * np.exp(0.04 * right - 0.02 * down)
    frame = Frame(np.random.default_rng(0).poisson(120 + 900 * light).astype("u2"), 16)
    assert miss(calibrate(frame).grid, truth, frame.shape) < 0.1  # The centroids are 1.3 off.


def test_a_faint_grid_that_is_lit_only_in_a_ring():
    truth = Grid("hex", 30, 26, 0.02, (300, 310))
    radius = np.hypot(*np.mgrid[-300:300, -300:300])
    spots = np.exp(-(sensor_offsets(truth, range(600), 600) ** 2).sum(0) / 100)
    light = 2500 + (0.5 + 0.5 * np.tanh((70 - np.abs(radius - 130)) / 15)) * (2000 + 150 * spots)
    frame = Frame(np.random.default_rng(0).poisson(light).astype("u2"), 16)
    assert miss(calibrate(frame).grid, truth, frame.shape) < 1.5


@pytest.mark.parametrize(
    ("scene", "tiling", "pitch", "lit"),
    [("beads", "hex", 200, 1.1), ("cells", "square", 130, 9), ("brightfield", "hex", 90, 9)],
)
def test_fourier_microscopes(scene, tiling, pitch, lit):
    rng, shape = np.random.default_rng(1), (620, 660)
    truth = Grid(tiling, pitch, pitch * (0.866 if tiling == "hex" else 1), 0.02, (339, 303))
    offsets = sensor_offsets(truth, range(620), 660)
    places = np.indices(shape)[::-1] - offsets - np.reshape(truth.centre, (2, 1, 1))
    light = make_specimen(rng, scene, (pitch, pitch), 4, 1).radiance(offsets, places / 50)[..., 0]
    light = (
        light * (0.47 * pitch - np.hypot(*offsets)).clip(0, 1) * (np.hypot(*places) < lit * pitch)
    )
    frame = Frame(rng.poisson(10 + 800 * light).astype("u2"), 16)
    assert miss(calibrate(frame).grid, truth, shape) < 0.01 * pitch


def test_a_given_grid_that_misses_is_pointed_out(small_capture, caplog):
    frame, grid = small_capture.frame, small_capture.grid
    check_given(frame, grid)
    check_given(Frame(np.ones(frame.shape, "u2"), 10), grid)
    assert not caplog.text
    check_given(frame, replace(grid, centre=(grid.centre[0] + 4, grid.centre[1])))
    assert "misses the lenslets" in caplog.text
    assert "degrees" not in caplog.text
    check_given(frame, replace(grid, rotation=np.degrees(grid.rotation)))
    assert "in degrees" in caplog.text


def test_a_frame_that_is_mostly_black():
    capture = simulate(2, Design(shape=(700, 1100), scene="leaves"))
    capture.frame.samples[:, :800] = np.random.default_rng(0).normal(64, 1.5, (700, 800))
    assert miss(calibrate(bare(capture.frame)).grid, capture.grid, (700, 1100)) < 0.3


def test_a_checkerboard_in_the_scene_is_not_the_grid():
    capture = simulate(0, Design(shape=(400, 400), pitch=10.3))
    y, x = np.mgrid[:400, :400] // 40
    samples = (capture.white.samples - 64.0) * np.where((x + y) % 2, 1, 0.1) + 64
    assert miss(calibrate(Frame(samples.astype("u2"), 10)).grid, capture.grid, (400, 400)) < 0.3


@pytest.mark.parametrize("side", [-1, 1])
def test_a_cats_eye_on_either_side_leaves_the_pitch(side):
    truth, shape = Grid("square", 14.3, 14.3, 0, (300, 300)), (600, 600)
    place = np.mgrid[:600, :600] - 300.0
    offset = (place + 7.15) % 14.3 - 7.15
    stop, barrel = np.hypot(*offset), np.hypot(*(offset + side * place / 500))
    light = (6.8 - np.maximum(stop, barrel)).clip(0, 1) * (1 - stop**2 / 200)
    white = Frame((100 + 3000 * light).astype(np.uint16), 12)
    assert miss(calibrate(white, white).grid, truth, shape) < 0.1  # The rims alone give 0.24.


def test_the_error_tells_a_distorted_array(small_capture):
    samples = small_capture.white.samples
    bent = np.array([np.roll(row, round(np.sin(y / 25))) for y, row in enumerate(samples)])
    assert calibrate(bare(small_capture.white)).error < 0.05
    assert 0.2 < calibrate(Frame(bent, 10)).error < 1


@pytest.mark.parametrize(
    "stated", [(10.3, 8.92, -0.002, 3, 4), (10.6, 9.2, 0, 0, 0), (20, 17, 1, 0, 0)]
)
def test_the_image_overrules_the_metadata(small_capture, stated):
    frame = replace(small_capture.frame, camera=Camera(64, lenslets=stated))
    assert miss(calibrate(frame).grid, small_capture.grid, frame.shape) < 0.15


def test_a_blank_frame_falls_back_on_its_metadata(small_capture, caplog):
    found = calibrate(replace(small_capture.frame, samples=np.full((192, 240), 64, np.uint16)))
    assert (found.origin, found.error) == ("metadata", None)
    assert found.grid.pitch == pytest.approx(10.3, abs=0.01)
    assert "unchecked" in caplog.text


def test_a_blank_white_image_falls_back_on_the_frame(small_capture, caplog):
    assert calibrate(small_capture.frame, Frame(np.ones((192, 240), "u2"), 10)).origin == "frame"
    assert "white image shows no lenslet grid" in caplog.text


def test_a_stack_is_calibrated_from_its_pages(small_capture):
    stack = np.stack([np.full((192, 240), 64, np.uint16), small_capture.frame.samples])
    assert miss(calibrate(Frame(stack, 10)).grid, small_capture.grid, (192, 240)) < 0.3


def blocky(picture):
    file = io.BytesIO()
    Image.fromarray((picture / 4).clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=10)
    return np.array(Image.open(file))


PICTURES = {
    "black": lambda rng, shape: np.zeros(shape),
    "flat colour": lambda rng, shape: 300 + 200 * (np.indices(shape) % 2).sum(0),
    "noise": lambda rng, shape: rng.integers(0, 1024, shape),
    "stripes": lambda rng, shape: rng.normal(500 + 300 * np.sin(np.indices(shape)[1] / 2), 5),
    "clouds": lambda rng, shape: 500 + 100 * fractal(rng, shape),
    "clutter": lambda rng, shape: (
        900 * dead_leaves(rng, shape, np.full(3, 0.3), (4, 50), 2)[..., 1]
    ),
    "jpeg": lambda rng, shape: blocky(500 + 100 * fractal(rng, shape, 1.5)),
}


@pytest.mark.parametrize("kind", PICTURES)
def test_no_grid_is_invented(kind):
    for shape in [(1, 1), (2, 300), (9, 9), (33, 47), (90, 120), (300, 420)]:
        samples = PICTURES[kind](np.random.default_rng(0), shape).clip(0, 1023).astype(np.uint16)
        with pytest.raises(CalibrationError, match="no lenslet grid"):
            calibrate(Frame(samples, 10))


def test_measured_frames_meet_the_truth(data):
    folder = data / "remosaicked"
    for name, facts in json.loads((folder / "truth.json").read_text()).items():
        is_white = name.startswith("white")
        frame = read_source(folder / (name + ".RAW" * is_white)).frame
        truth = Grid("hex", facts["pitch"], facts["row_pitch"], facts["rotation"], facts["centre"])
        found = calibrate(frame, frame if is_white else None)
        assert miss(found.grid, truth, frame.shape) < (0.15 if is_white else 0.3), name


@pytest.mark.parametrize("name", ["IMG_1.jpg", "IMG_3.jpg", "IMG_4.jpg"])
def test_real_f01_frames_meet_the_published_centres(data, name):
    published = scipy.io.loadmat(data / "real/f01/image_cords.mat")["image_cords"]
    frame = read_source(data / "real/f01" / name, "bggr").frame
    points = published.reshape(-1, 2)[::5, ::-1] - 1.0
    # Their rounding to whole pixels alone makes 0.41.
    assert distance(calibrate(frame).grid, points, frame.shape) < np.hypot(0.41, 0.3)


def test_the_microscope_frame_agrees_with_its_white_image(data):
    frame, white, dark = (
        read_source(data / f"real/microscope/{name}_GUVExperim1.tif").frame
        for name in ("Lightfield", "Radiometry", "DarkFrame")
    )
    grid = calibrate(frame, white).grid
    assert (grid.tiling, grid.pitch) == ("square", pytest.approx(15.4, abs=0.05))
    assert miss(calibrate(frame).grid, grid, frame.shape) < 0.4
    for other in (dark, read_source(data / "real/camera/colorchart.dng").frame):
        with pytest.raises(CalibrationError):
            calibrate(other)


@pytest.mark.parametrize(
    ("frame", "white", "bound"),
    [
        ("antleg/light_field.png", "antleg/radiometry_frame.png", 0.3),
        ("letters/letters.png", "letters/letters_white.png", 0.38),
    ],
)
def test_real_instruments_agree_with_their_white_images(data, frame, white, bound):
    frame, white = (read_source(data / "real/instruments" / name).frame for name in (frame, white))
    assert miss(calibrate(frame).grid, calibrate(frame, white).grid, frame.shape) < bound


@pytest.mark.parametrize(
    ("name", "tiling", "pitch"),
    [
        ("stacks/eye.tif", "square", 40.3),
        ("instruments/wavefront/spots.tif", "hex", 40.5),
        ("instruments/wavefront/telescope.tif", "hex", 35),
        ("instruments/fourier/chart.png", "hex", 455.5),
    ],
)
def test_real_faint_and_coarse_grids_are_found(data, name, tiling, pitch):
    grid = calibrate(read_source(data / "real" / name).frame).grid
    assert (grid.tiling, grid.pitch) == (tiling, pytest.approx(pitch, rel=0.01))


@pytest.mark.parametrize("name", ["beads.tif", "leech.tif"])
def test_real_subimages_on_no_lattice_get_no_grid(data, name):
    with pytest.raises(CalibrationError):
        calibrate(read_source(data / "real/instruments/fourier" / name).frame)


def lit_in_part(frame, floor, tall, wide):
    y, x = (np.linspace(-0.45, 0.55, side) for side in frame.shape)
    light = np.exp(-(((y[:, None] / tall) ** 2 + (x / wide) ** 2) ** 2))
    return Frame(np.rint(floor + light * (frame.samples - 1.0 * floor)).astype(np.uint16), 16)


@pytest.mark.parametrize("seed", [9, 13, 15])
def test_a_frame_lit_in_part_keeps_its_tilings_ratio_and_says_its_whole_error(seed):
    capture = simulate(seed, Design.random_microscope(seed, (640, 768)))
    floor = capture.dark.samples if capture.dark else capture.frame.camera.black
    found = calibrate(lit_in_part(capture.frame, floor, 0.1, 0.4))
    ratio = {"hex": np.sqrt(3) / 2, "square": 1}[found.grid.tiling]
    assert found.grid.row_pitch == pytest.approx(ratio * found.grid.pitch, rel=1e-9)
    assert miss(found.grid, capture.grid, (640, 768)) < min(found.error, 0.25)


def test_a_ratio_that_a_lit_part_clearly_shows_is_kept():
    y, x = np.indices((640, 768))
    white = Frame(np.rint(4000 * (np.cos(y * np.pi / 16.4) * np.cos(x * np.pi / 16)) ** 2), 12)
    grid = calibrate(lit_in_part(white, 0, 0.2, 0.2)).grid
    assert (grid.pitch, grid.row_pitch) == pytest.approx((16, 16.4), abs=0.02)
