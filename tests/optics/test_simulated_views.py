"""Decoded views, read from their usual layouts and put behind the modelled sensor."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift

import lfgnn
from lfgnn.evaluation.metrics import psnr
from lfgnn.io.view_layouts import LAYOUTS, Views
from lfgnn.io.view_reading import read_views


def plane(side, disparity=0.6, size=(48, 64)):
    """The views of a textured plane."""
    texture = gaussian_filter(np.random.default_rng(0).normal(size=(*size, 3)), (2, 2, 0))
    texture = 128 + 35 * texture / texture.std()
    steps = disparity * (np.arange(side) - (side - 1) / 2)
    views = [[shift(texture, (y, x, 0), order=1, mode="grid-wrap") for x in steps] for y in steps]
    return np.rint(views).clip(0, 255).astype(np.uint8)


VIEWS = plane(9)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("views").mkdir()


def write(name, views=VIEWS):
    for row, column in np.ndindex(views.shape[:2]):
        imagecodecs.imwrite(Path("views", name(row, column)), views[row, column].copy())
    return Path("views")


@pytest.mark.parametrize("name", sorted(LAYOUTS.keys() - {"gif"}))
def test_what_render_writes_is_read_back(name):
    layout = LAYOUTS[name]
    depth = layout.depth or 8
    pixels = VIEWS if depth == 8 else VIEWS.astype(np.uint16) << (depth - 8)
    path = Path("views" if layout.is_folder else f"shot{layout.ending}")
    layout.write(Views(pixels, depth), path, 1)
    read = read_views(path)
    assert read.depth == depth and np.array_equal(read.pixels, pixels)


@pytest.mark.parametrize("backwards", [False, True])
def test_a_gantry_may_run_either_way(backwards):
    folder = write(lambda r, c: f"out_{r:02}_{8 - c if backwards else c:02}_-8.{r}_10.{c}_.png")
    assert np.array_equal(read_views(folder).pixels, VIEWS)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        (lambda r, c: f"lf2_{r + 1}_{c + 1}.png", "rows"),
        (lambda r, c: f"{c}-{r}.png", "columns"),
        (lambda r, c: f"picture{9 * r + c + 1}.png", "rows"),
        (lambda r, c: f"picture{9 * c + r}.png", "columns"),
        (lambda r, c: f"view_{c}_{r}.png", "columns"),  # The parallax belies these names.
    ],
)
def test_an_ambiguous_order_is_an_error_until_it_is_given(name, order):
    with pytest.raises(lfgnn.InputError, match=r"ambiguous.*order=rows"):
        read_views(write(name))
    assert np.array_equal(read_views(Path("views"), order).pixels, VIEWS)


def test_views_that_make_no_square_need_their_shape():
    folder = write(lambda r, c: f"input_Cam{5 * r + c:03}.png", VIEWS[:3, :5])
    with pytest.raises(lfgnn.InputError, match="15 numbered views make no square"):
        read_views(folder)
    assert np.array_equal(read_views(folder, shape=(3, 5)).pixels, VIEWS[:3, :5])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.unlink(), "8 of 3×3.*follows view_1_0.png"),
        (lambda file: file.write_bytes(b"no picture"), "view_1_1.png is damaged"),
        (lambda file: imagecodecs.imwrite(file, VIEWS[0, 0, :9]), "view_1_1.png differs"),
        (lambda file: file.with_suffix(".jpg").write_bytes(b""), "have one place"),
    ],
)
def test_a_spoilt_folder_is_refused(spoil, message):
    folder = write(lambda r, c: f"view_{r}_{c}.png", VIEWS[:3, :3])
    spoil(folder / "view_1_1.png")
    with pytest.raises(lfgnn.InputError, match=message):
        read_views(folder)


def test_arrays():
    assert np.array_equal(read_views(VIEWS / 255).pixels, VIEWS * np.uint16(257))
    assert read_views(VIEWS[..., 0]).pixels.shape == (9, 9, 48, 64, 1)
    assert read_views(VIEWS * np.uint16(4)).depth == 10
    dark = VIEWS.copy()
    dark[0, 0] = 0
    assert read_views(dark).pixels[0, 0].mean() == pytest.approx(128, abs=3)
    for seed in range(20):  # Noise has no parallax to go by.
        noise = np.random.default_rng(seed).integers(
            256, size=(3, 3, 8 + 2 * seed, 32, 3), dtype="u1"
        )
        assert np.array_equal(read_views(noise).pixels, noise)
    for wrong in (VIEWS.transpose(2, 3, 0, 1, 4), VIEWS.reshape(81, 48, 64, 3)):
        with pytest.raises(lfgnn.InputError, match="ambiguous in an array"):
            read_views(wrong)
    with pytest.raises(lfgnn.InputError, match="floats from 0 to 1"):
        read_views(VIEWS.astype(float))


@pytest.mark.parametrize("keys", [[], ["tiling=square", "rotation=1.5708"]])
def test_rendering_gives_the_views_back(cli, keys):
    np.save("views.npy", VIEWS)
    assert "modelled sensor" in cli("simulate", "views=views.npy", "noise=0", *keys).out
    views = lfgnn.render(
        "simulated.lfr", white="simulated_white.RAW", grid="simulated_true_grid.json"
    )
    assert views.shape == VIEWS.shape
    for row, column in ((4, 4), (2, 5), (5, 2)):
        ours, inner = views[row, column, 3:-3, 3:-3], VIEWS[:, :, 3:-3, 3:-3]
        each = np.array([[psnr(view, ours, 8) for view in views] for views in inner])
        assert each[row, column] == each.max() > 33


def test_keys_that_do_not_suit_views_are_refused(cli):
    np.save("views.npy", VIEWS)
    assert "leave out" in cli("simulate", "views=views.npy", "frames=3", status=2).err
    assert "fill a sensor of" in cli("simulate", "views=views.npy", "height=900", status=2).err
    assert "add views=" in cli("simulate", "order=rows", status=2).err
    assert "absent: no such" in cli("simulate", "views=absent", status=1).err


@pytest.mark.slow
def test_train_takes_a_folder_of_views_and_says_so(cli):
    write(lambda r, c: f"input_Cam{9 * r + c:03}.png")
    imagecodecs.imwrite("views/valid_mask.png", VIEWS[0, 0, ..., 0].copy())
    said = cli("train", ".", "codec=dglt", "+codec.recipe.validation=[48,64]").err
    assert "files: 1," in said and "sensor and noise are modelled" in said
