from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import lfgnn
from lfgnn import render
from lfgnn.io.frame import Camera
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import grid_json, read_grid
from lfgnn.optics.geometry.offsets import sensor_offsets
from lfgnn.optics.simulation.recording import Recording
from lfgnn.optics.simulation.simulator import Design, simulate

DESIGN = Design.microscope("brightfield", shape=(150, 180), pitch=11.3, exposure=0.015)


@pytest.fixture(autouse=True)
def in_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def capture():
    return simulate(1, DESIGN)


def saved(name, samples):
    tifffile.imwrite(name, samples, photometric="minisblack")
    return name


def light(path, view=(0, 0), **keys):
    return render(path, view, gamma=False, **keys)[..., 0] / 65535


def stream_of(frame, codec=None):
    Path("s.lfg").write_bytes(lfgnn.encode(frame, codec, effort="fast"))
    return "s.lfg"


def with_hot_pixel(capture):
    samples = capture.frame.samples.copy()
    x, y = np.rint(capture.grid.centre).astype(int)
    samples[y, x] = 65535
    return samples


def test_a_hot_pixel_neither_darkens_the_picture_nor_shows(cli, capture):
    cool, hot = saved("cool.tif", capture.frame.samples), saved("hot.tif", with_hot_pixel(capture))
    assert light(hot) == pytest.approx(light(cool), abs=0.03)
    assert (light(hot, hot_pixels="keep") - light(cool)).max() > 0.05
    done = cli("render", hot, "view=[0,0]", "json=true")
    assert f"levels 0 to {done.records[0]['scale']} become" in done.err
    assert 1 < done.records[0]["scale"] / np.percentile(capture.frame.samples, 99.9) < 1.3


def test_bits_and_scale_fix_the_brightness(capture):
    path = saved("a.tif", capture.frame.samples)
    assert light(path, bits=12) == pytest.approx(4 * light(path, bits=14), abs=1e-3)
    assert light(path, scale=4095) == pytest.approx(light(path, bits=12), abs=1e-3)


def test_a_dark_frame_is_taken_off_pixel_by_pixel(capture):
    Path("grid.json").write_text(grid_json(capture.grid))
    keys = {"white": saved("white.tif", capture.white.samples), "grid": "grid.json"}
    pattern = np.random.default_rng(0).integers(-60, 61, DESIGN.shape)
    plain = light(saved("a.tif", capture.frame.samples), black=100, **keys)
    speckled = saved("b.tif", (capture.frame.samples + pattern).astype("u2"))
    dark = saved("dark.tif", (100 + pattern).astype("u2"))
    assert light(speckled, dark=dark, **keys) == pytest.approx(plain, abs=0.002)
    assert light(speckled, black=100, **keys) != pytest.approx(plain, abs=0.02)


def test_without_its_offset_an_unlit_frame_is_black(capture):
    keys = {"white": saved("white.tif", capture.white.samples), "scale": 1000}
    path = saved("dark.tif", capture.dark.samples)
    assert light(path, (4, 4), **keys).mean() > 0.3
    assert light(path, (4, 4), black=100, **keys).mean() < 0.03


def test_pages_and_files_of_a_recording_keep_their_relative_brightness(cli, capture):
    pages = np.array([(capture.frame.samples - 90) * gain for gain in (1, 3, 2)], "u2")
    means = [light(saved("run.tif", pages), page=page).mean() for page in range(3)]
    assert np.divide(means, means[0]) == pytest.approx([1, 3, 2], rel=0.005)
    files = [saved(f"{n}.tif", page) for n, page in enumerate(pages)]
    records = cli("render", *files, "view=[0,0]", "json=true").records
    assert len({record["scale"] for record in records}) == 1


def test_a_page_of_a_file_is_rendered_without_a_search_for_its_depth(capture, monkeypatch):
    path = saved("run.tif", np.stack([capture.frame.samples] * 12))
    monkeypatch.setattr("lfgnn.io.kept.survey._deepest_sample", None)
    assert light(path, page=11) == pytest.approx(light(path, page=0))


def test_only_the_needed_pages_of_a_stream_are_read(cli, monkeypatch):
    recording = Recording(1, replace(DESIGN, shape=(80, 90)), frames=140)
    source = saved("run.tif", recording.stack().frame().samples)
    cli("encode", source, "effort=live", "verify=false", "output=s.lfg")
    with lfgnn.open("s.lfg") as reader:
        kind, read = type(reader.frame_track), set()
    window = kind.window
    monkeypatch.setattr(kind, "window", lambda s, at, *a: read.update(at) or window(s, at, *a))
    assert np.array_equal(render("s.lfg", (0, 1), page=100), render(source, (0, 1), page=100))
    cli("calibrate", "s.lfg", "output=grid.json")
    assert read == {0, 1, 2, 3, 64, 100, 128}
    assert read_grid("grid.json").pitch == pytest.approx(11.3, abs=0.05)


@pytest.mark.parametrize("codec", ["archive", "intra_lglt"])
def test_with_a_white_image_a_stream_renders_as_its_source(capture, codec):
    source = saved("a.tif", with_hot_pixel(capture))
    stream, white = stream_of(lfgnn.read(source), codec), saved("w.tif", capture.white.samples)
    for keys in ({"white": white}, {"white": white, "black": 100}, {}):
        views = render(source, **keys)
        assert np.array_equal(render(stream, **keys), views)
        assert np.array_equal(render(stream, (0, 0), **keys), views[5, 5])


def test_a_streams_curve_and_exposure_bias_are_applied(small_capture):
    frame = small_capture.frame
    plain = render(stream_of(frame), (0, 0), gamma=False).astype(int)
    biased = replace(frame, camera=replace(frame.camera, exposure_bias=-1))
    halved = render(stream_of(biased), (0, 0), gamma=False)
    assert halved[plain < 250] == pytest.approx(plain[plain < 250] / 2, abs=1)
    roots = np.arange(0, 1024, 8.0)
    curve = tuple(np.stack([roots * 4, roots**2 / 1024], 1).ravel().tolist())
    camera = replace(frame.camera, black=1024, saturation=4064, linearisation=curve)
    curved = replace(frame, samples=np.rint(128 * np.sqrt(frame.samples)).astype("u2"))
    picture = render(stream_of(replace(curved, bits=12, camera=camera)), (0, 0), gamma=False)
    assert np.abs(picture - plain * 959 / 944).mean() < 1.5


def test_each_lenslet_of_a_fourier_microscope_is_a_view(cli):
    grid = Grid("hex", 140, 121, 0, (219.5, 189.5))
    right, down = offsets = sensor_offsets(grid, range(380), 440)
    x, y = (np.indices((380, 440))[::-1] - offsets - np.reshape(grid.centre, (2, 1, 1))) / 140
    bead = np.exp(-((right - 10 + 4 * x) ** 2 + (down + 4 * y) ** 2) / 8)
    samples = (np.hypot(right, down) < 65) * (300 + 2000 * bead) * (np.hypot(x, y) < 1.1)
    source = saved("a.tif", np.random.default_rng(0).poisson(samples + 5).astype("u2"))
    views = render(source, bits=12)[..., 0]
    assert views.shape[:2] == (5, 5)
    middle = (views.shape[2] - 1) / 2
    for view, place in {(2, 2): (0, 10), (2, 3): (0, 6), (3, 2): (-3.5, 8)}.items():
        peak = np.unravel_index(views[view].argmax(), views.shape[2:])
        assert np.subtract(peak, middle) == pytest.approx(place, abs=1.5)
    sharp, blurred = (light(source, None, focus=focus, bits=12).max() for focus in (4, -4))
    assert sharp > 1.5 * blurred
    stream = stream_of(replace(lfgnn.read(source), camera=Camera()))
    assert np.array_equal(render(stream, bits=12)[..., 0], views)
    assert np.array_equal(lfgnn.decode(stream).samples, tifffile.imread(source))
    cli("calibrate", source, "overlay=true")
