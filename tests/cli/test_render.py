import configparser
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import lfgnn
from lfgnn import UsageError, render
from lfgnn.codec.stream.layout import Container
from lfgnn.evaluation.metrics import psnr
from lfgnn.optics.geometry.gridfile import grid_json
from lfgnn.optics.simulation.simulator import Design, simulate

SIDE = 11


def picture(path):
    return imagecodecs.imread(path)


@pytest.fixture
def views(shot):
    return render(shot)


@pytest.fixture
def chunks_read(monkeypatch):
    read, original = set(), Container.chunk
    monkeypatch.setattr(Container, "chunk", lambda self, n: read.add(n) or original(self, n))
    return read


def test_png_is_a_file_a_view(cli, shot, views):
    done = cli("render", shot, "json=true")
    assert "shading is estimated" in done.err
    assert done.records[0]["views"] == [SIDE, SIDE]
    assert len(list(Path("shot.LFR.views").iterdir())) == SIDE * SIDE
    np.testing.assert_array_equal(picture("shot.LFR.views/view_03_07.png"), views[3, 7])


def test_one_view_is_that_of_all(cli, shot, views):
    cli("render", shot, "view=[-2,1]")
    np.testing.assert_array_equal(picture("shot.LFR.view_-2_1.png"), views[3, 6])
    cli("render", shot, "view=[-2,1]", "output=one.tif")
    np.testing.assert_array_equal(tifffile.imread("one.tif"), views[3, 6])
    cli("render", shot, "view=[-2,1]", "output=one.npy")
    np.testing.assert_array_equal(np.load("one.npy"), views[3:4, 6:7])
    cli("render", shot, "view=[-2,1]", "layout=pleno", "output=pleno")
    assert [file.name for file in Path("pleno").iterdir()] == ["006_003.ppm"]


def test_pleno_has_the_column_first_and_ten_bits(cli, shot, views):
    cli("render", shot, "layout=pleno", "output=out")
    magic, size, peak, samples = Path("out/007_003.ppm").read_bytes().split(b"\n", 3)
    height, width = views.shape[2:4]
    assert (magic, size, peak) == (b"P6", b"%d %d" % (width, height), b"1023")
    levels = np.frombuffer(samples, ">u2").reshape(height, width, 3)
    np.testing.assert_allclose(levels / 1023 * 255, views[3, 7], atol=0.7)


def test_hci_is_the_central_nine_by_nine(cli, shot, views):
    cli("render", shot, "layout=hci", "output=out")
    assert len(list(Path("out").glob("*.png"))) == 81
    np.testing.assert_array_equal(picture("out/input_Cam040.png"), views[5, 5])
    np.testing.assert_array_equal(picture("out/input_Cam021.png"), views[3, 4])
    config = configparser.ConfigParser()
    config.read("out/parameters.cfg")
    assert config.getint("intrinsics", "image_resolution_x_px") == views.shape[3]


def test_arrays_and_tiled_pictures(cli, shot, views):
    height, width = views.shape[2:4]
    for layout in ("npy", "eslf", "sheet", "mat"):
        cli("render", shot, f"layout={layout}")
    np.testing.assert_array_equal(np.load("shot.LFR.views.npy"), views)
    np.testing.assert_array_equal(picture("shot.LFR.eslf.png")[3::SIDE, 7::SIDE], views[3, 7])
    tile = picture("shot.LFR.sheet.png")[3 * height : 4 * height, 7 * width : 8 * width]
    np.testing.assert_array_equal(tile, views[3, 7])
    field = scipy.io.loadmat("shot.LFR.mat")["LF"]
    assert (field.shape, field.dtype) == ((SIDE, SIDE, height, width, 4), np.uint16)
    np.testing.assert_allclose(field[..., :3] / 257, views, atol=0.51)
    assert field[5, 5, 0, 0, 3] > field[5, 0, 0, 0, 3] > field[0, 0, 0, 0, 3] == 0


def test_gif_circles_the_central_view(cli, shot, views):
    cli("render", shot, "layout=gif")
    with Image.open("shot.LFR.gif") as gif:
        assert gif.n_frames >= 12
        assert psnr(views[5, 8], np.array(gif.convert("RGB")), 8) > 30


def test_focus_gives_one_picture_like_the_central_view(cli, shot, views):
    cli("render", shot, "focus=0", "output=out")
    assert psnr(views[5, 5], picture("out/shot.LFR.focus_0.png"), 8) > 22


def test_mono_stays_mono_and_deep(cli, tmp_path):
    design = Design(shape=(150, 180), tiling="square", pitch=7.4, bits=16, bayer="none")
    capture = simulate(0, design)
    frame, grid = tmp_path / "cells.tif", tmp_path / "grid.json"
    tifffile.imwrite(frame, np.stack([capture.frame.samples, capture.frame.samples // 2]))
    grid.write_text(grid_json(capture.grid))
    cli("render", frame, f"grid={grid}", "gamma=false", f"output={tmp_path / 'out'}")
    central = picture(tmp_path / "out/view_03_03.png")
    assert (central.shape, central.dtype) == ((20, 24), np.uint16)
    darker = render(frame, (0, 0), grid=grid, gamma=False, page=1, exposure=1)[..., 0]
    assert psnr(central, darker, 16) > 45
    assert "0 to 1" in cli("render", frame, "page=2", status=1).err
    assert "9×9" in cli("render", frame, f"grid={grid}", "layout=hci", status=1).err
    assert not list(tmp_path.glob("*hci*"))


@pytest.mark.parametrize("codec", ["archive", "intra_lglt"])
def test_a_lossless_stream_renders_as_its_source(shot, views, codec):
    Path("s.lfg").write_bytes(lfgnn.encode(lfgnn.read(shot), codec, effort="fast"))
    np.testing.assert_array_equal(render("s.lfg"), views)
    np.testing.assert_array_equal(render("s.lfg", (1, -2)), views[6, 3])


def test_one_view_decodes_only_its_chunks(shot, chunks_read):
    Path("s.lfg").write_bytes(lfgnn.encode(lfgnn.read(shot), "intra_lglt", qp=16))
    render("s.lfg", (1, -2), demosaic="view")
    assert len(chunks_read) == 1
    render("s.lfg", (1, -2))
    assert 9 < len(chunks_read) < 60


@pytest.mark.parametrize("domain", ["sensor", "display"])
def test_the_preview_needs_only_the_base_layer(cli, shot, views, chunks_read, domain):
    Path("s.lfg").write_bytes(lfgnn.encode(lfgnn.read(shot), "layered", qp=10, domain=domain))
    cli("render", "s.lfg", "preview=true")
    assert len(chunks_read) == 1
    assert psnr(views[5, 5], picture("s.lfg.preview.png"), 8) > 27


def test_a_white_image_is_used_and_named(cli, shot, small_capture):
    tifffile.imwrite("white.tif", small_capture.white.samples)
    done = cli("render", shot, "white=white.tif", "view=[0,0]")
    assert "white.tif" in done.err
    assert "estimated" not in done.err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["layout=plenno"], "pleno"),
        (["demosaic=malver"], "malvar"),
        (["view=[0,6]"], "-5 to 5"),
        (["view=[0,0]", "focus=1"], "conflict"),
        (["view=[0,0]", "layout=gif"], "one picture"),
        (["output=all.png"], "layout=sheet"),
        (["depth=12"], "8 or 16"),
    ],
)
def test_wrong_usage_writes_nothing(cli, shot, keys, message):
    assert message in cli("render", shot, *keys, status=2).err
    assert [path.name for path in Path().iterdir()] == [shot.name]


def test_bad_inputs_fail_and_the_rest_finish(cli, shot):
    noise = np.random.default_rng(0).integers(0, 255, (96, 96), np.uint8)
    np.save("noise.npy", noise)
    done = cli("render", "noise.npy", "absent.lfr", shot, "view=[0,0]", "output=out", status=1)
    assert "noise.npy" in done.err
    assert "absent.lfr" in done.err
    assert [path.name for path in Path("out").iterdir()] == ["shot.LFR.view_0_0.png"]
    assert "layered" in cli("render", shot, "preview=true", status=1).err


def test_two_inputs_never_share_an_output(cli, shot, write_shot):
    twin = write_shot(Path("other/shot.LFR"), number=1)
    assert "both" in cli("render", shot, twin, "output=out", "overwrite=true", status=2).err
    assert "only layout=html takes a folder" in cli("render", ".", status=1).err


def test_outputs_are_kept(cli, shot):
    Path("out").mkdir()
    Path("out/view_05_05.png").write_text("mine")
    assert "overwrite" in cli("render", shot, "output=out", status=1).err
    assert [file.read_text() for file in Path("out").iterdir()] == ["mine"]
    cli("render", shot, "output=out", "overwrite=true")
    assert picture("out/view_05_05.png").ndim == 3


def test_render_says_that_it_takes_a_path(small_capture):
    with pytest.raises(UsageError, match=r"takes a path or a Frame, not ndarray"):
        render(small_capture.frame.samples)


def test_a_frame_renders_as_its_file_and_a_list_gives_a_focal_stack(
    tmp_path, write_shot, small_capture
):
    path = write_shot(tmp_path / "a.LFR", white=small_capture.white)
    stack = render(lfgnn.read(path), focus=[-0.5, 1])
    assert np.array_equal(stack, [render(path, focus=-0.5), render(path, focus=1)])
    assert render(small_capture.frame, focus=np.array([0.5])).shape == stack[:1].shape
    with pytest.raises(UsageError, match="a list of numbers"):
        render(path, focus=[])
