"""The reader's side of napari's contract. It needs neither napari nor Qt."""

import pkgutil
import tomllib
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml

import lfgnn
from lfgnn.codec.stream.pages.track import TrackReader
from lfgnn.optics.geometry.gridfile import grid_json
from lfgnn.plugins.napari_reader import get_reader
from lfgnn.plugins.pictures import LazyPictures

pytest.importorskip("pint")
GRID = lfgnn.Grid(tiling="square", pitch=9.0, row_pitch=9.0, rotation=0.0, centre=(4.0, 4.0))


def layers_of(path):
    return get_reader(path=str(path))(str(path))


def hyperstack(cli, folder, unit):
    """Each sample tells its page, row and column."""
    page, y, x = np.indices((6, 72, 90))
    data = (10000 * page + 100 * y + x).astype(np.uint16).reshape(3, 2, 72, 90)
    metadata = {"axes": "TZYX", "unit": unit, "spacing": 3.0, "finterval": 0.5}
    tifffile.imwrite(folder / "a.tif", data, imagej=True, resolution=(4, 4), metadata=metadata)
    (folder / "grid.json").write_text(grid_json(GRID))
    cli(
        "encode",
        folder / "a.tif",
        "effort=live",
        f"grid={folder}/grid.json",
        f"output={folder}/a.lfg",
    )
    return data, layers_of(folder / "a.lfg")


def test_the_entry_point_leads_to_the_reader(tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    package, name = project["entry-points"]["napari.manifest"]["lfgnn"].split(":")
    manifest = yaml.safe_load(resources.files(package).joinpath(name).read_text())
    (command,), (reader,) = (manifest["contributions"][key] for key in ("commands", "readers"))
    assert reader["command"] == command["id"] and manifest["name"] == project["name"]
    assert pkgutil.resolve_name(command["python_name"]) is get_reader
    (tmp_path / "other.txt").write_text("no stream")
    assert get_reader([str(tmp_path / "other.txt")]) is None


def test_a_hyperstack_keeps_its_axes_and_is_read_lazily(cli, tmp_path, monkeypatch):
    asked, window = [], TrackReader.window
    monkeypatch.setattr(
        TrackReader, "window", lambda self, *a: asked.extend(a[0]) or window(self, *a)
    )
    data, ((mosaic, keys, kind), _) = hyperstack(cli, tmp_path, "um")
    assert (kind, mosaic.shape, keys["axis_labels"]) == ("image", data.shape, list("TZYX"))
    assert keys["scale"] == [0.5, 3.0, 0.25, 0.25] and all(keys["units"])
    asked.clear()
    assert np.array_equal(mosaic[2, 1], data[2, 1]) and asked == [5]


def test_a_view_holds_the_counts_at_its_offset_from_where_it_is_drawn(cli, tmp_path):
    _, (_, (views, keys, _)) = hyperstack(cli, tmp_path, "um")
    assert views.shape == (9, 9, 3, 2, 8, 10) and not keys["visible"]
    at = (6, 1, 1, 1, 3, 5)
    down, right, time, depth, y, x = np.multiply(at, keys["scale"]) + keys["translate"]
    assert (down, right, time, depth) == (2, -3, 0.5, 3.0)
    assert views[at] == pytest.approx(30000 + 100 * (4 * y + down) + 4 * x + right, abs=0.1)


def test_a_unit_that_napari_would_refuse_is_left_out(cli, tmp_path, caplog):
    _, ((_, keys, _), _) = hyperstack(cli, tmp_path, "widgets")
    assert keys["units"][1:] == [None] * 3


def test_a_colour_view_is_the_rendered_one(tmp_path, small_capture):
    path = tmp_path / "a.lfg"
    path.write_bytes(lfgnn.encode(small_capture.frame, effort="live", grid=small_capture.grid))
    (mosaic, _, _), (views, keys, _) = layers_of(path)
    assert np.array_equal(mosaic, small_capture.frame.samples) and keys["rgb"]
    reach = len(views) // 2
    assert np.array_equal(views[reach + 1, reach - 2], lfgnn.render(path, (1, -2)))


@pytest.mark.parametrize(
    "key", [np.s_[1], np.s_[::-1, 1:, -2], np.s_[..., 1::2], np.s_[:0], np.s_[1, 2, 3, 4]]
)
def test_lazy_pictures_are_indexed_as_numpy_would(key):
    data = np.arange(120).reshape(2, 3, 4, 5)
    assert np.array_equal(LazyPictures((2, 3), (4, 5), int, data.__getitem__)[key], data[key])


def test_a_folder_or_a_stack_is_one_run_whose_contrast_spans_it(tmp_path):
    frames = np.random.default_rng(0).poisson(900, (11, 18, 27)).astype(np.uint16)
    frames[0] //= 100
    for number, frame in enumerate([*frames, frames[1, :9]]):
        stream = lfgnn.encode(lfgnn.Frame(frame, 12), effort="live", grid=GRID)
        (tmp_path / f"{number}.lfg").write_bytes(stream)
    (mosaic, keys, _), (views, _, _), (other, _, _), _ = layers_of(tmp_path)
    assert np.array_equal(mosaic, frames) and (views.shape[2], other.shape) == (11, (9, 27))
    assert keys["contrast_limits"][0] < 10 and keys["contrast_limits"][1] > 950
    paths = [str(tmp_path / name) for name in ("7.lfg", "2.lfg")]
    assert np.array_equal(get_reader(paths)(paths)[0][0], frames[[7, 2]])
