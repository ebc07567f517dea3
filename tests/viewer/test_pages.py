import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from lfgnn.viewer.web import page
from tests.viewer.conftest import two_planes


def data(path):
    return json.loads(re.search('"application/json">(.*)</script>', Path(path).read_text())[1])


def cards(index):
    return re.findall("<span>(.*)</span>", Path(index).read_text())


@pytest.fixture
def opened(monkeypatch):
    uris = []
    monkeypatch.setattr("webbrowser.open", lambda uri: uris.append(uri) or True)
    return uris


def test_view_opens_its_page_and_replaces_only_its_own(cli, planes, opened):
    for _ in range(2):
        cli("view", "planes.tif", *planes)
    assert opened == [Path("planes.tif.html").resolve().as_uri()] * 2
    Path("planes.tif.html").write_text("mine")
    assert "exists" in cli("view", "planes.tif", *planes, status=1).err
    assert Path("planes.tif.html").read_text() == "mine" and len(opened) == 2


def test_view_names_the_page_where_no_browser_starts(cli, planes, monkeypatch):
    monkeypatch.setattr("webbrowser.open", lambda uri: False)
    assert "open planes.tif.html in one" in cli("view", "planes.tif", *planes).err


def test_a_page_keeps_within_its_bytes(cli, planes, monkeypatch):
    cli("render", "planes.tif", "output=fine.html", *planes)
    most = Path("fine.html").stat().st_size // 3
    monkeypatch.setattr(page, "_MOST_BYTES", most)
    monkeypatch.setattr(page, "_LEAST_PAGE_BYTES", 0)
    cli("render", "planes.tif", "output=coarse.html", *planes)
    assert most * 0.7 < sum(map(len, data("coarse.html")["frames"][0]["sheets"])) <= most


@pytest.mark.parametrize("key", ["focus=0.5", "view=[0,0]", "gamma=false", "depth=16"])
def test_keys_that_a_page_cannot_follow_are_refused(cli, planes, key):
    assert "layout=html" in cli("render", "planes.tif", "layout=html", key, status=2).err


def test_a_recording_shows_all_pages_that_fit_and_says_what_it_leaves_out(cli, planes, monkeypatch):
    def shown(*keys):
        printed = cli("render", "run.tif", "layout=html", "overwrite=true", *planes, *keys)
        return [frame["page"] for frame in data("run.tif.html")["frames"]], printed.err

    tifffile.imwrite("run.tif", np.stack([two_planes()] * 15), photometric="minisblack")
    assert shown()[0] == list(range(15))
    assert shown("page=3:6")[0] == [3, 4, 5] and shown("page=:1")[0] == shown("page=0:1")[0] == [0]
    size = sum(map(len, data("run.tif.html")["frames"][0]["sheets"]))
    monkeypatch.setattr(page, "_RECORDING_BYTES", 3 * size)
    pages, said = shown()
    assert pages == [0, 7, 14] and "only 3 of the 15 pages" in said
    assert data("run.tif.html")["facts"]["Pages"] == "3 of 15, from 0 to 14"
    for key, status in {"page=6:3": 2, "page=a:b": 2, "page=9:16": 1}.items():
        assert "page" in cli("render", "run.tif", "output=x.html", key, status=status).err
    assert "layout=html takes A:B" in cli("render", "run.tif", "page=1:3", status=2).err


def test_a_page_that_is_clipped_is_named(cli, planes):
    pages = np.stack([two_planes() // 6] * 10)
    pages[7] *= 6
    tifffile.imwrite("run.tif", pages, photometric="minisblack")
    assert "page 7 is brighter" in cli("render", "run.tif", "layout=html", *planes[:2]).err


def test_files_of_one_command_share_a_scale_and_are_named_in_notes(cli, planes):
    tifffile.imwrite("dim.tif", two_planes() // 4)
    printed = cli("render", "planes.tif", "dim.tif", "layout=html", *planes[:2])
    assert data("dim.tif.html")["facts"]["Levels"] == data("planes.tif.html")["facts"]["Levels"]
    assert "note: dim.tif: levels" in printed.err


def test_the_facts_follow_the_keys(cli, planes):
    cli("render", "planes.tif", "layout=html", "bits=14", "bayer=grbg", *planes[:2])
    assert data("planes.tif.html")["facts"]["Sensor"] == "560 × 420, 14 bits, GRBG"


@pytest.fixture
def photos(planes):
    Path("in").mkdir()
    for name in ("shot10.tif", "shot9.tif"):
        shutil.copy("planes.tif", Path("in", name))
    return ["in", "layout=html", *planes]


def test_a_gallery_makes_only_what_is_new_and_its_index_is_whole(cli, photos, opened):
    cli("render", *photos)
    made = (first := Path("in.pages/shot9.tif.html")).stat().st_ino
    Path("in.pages/shot10.tif.html").unlink()
    shutil.copy("planes.tif", "in/Shot2.tif")
    cli("render", *photos)
    cli("view", "in", *photos[2:])
    assert cards("in.pages/index.html") == ["Shot2.tif", "shot9.tif", "shot10.tif"]
    assert "overwrite=true makes it anew" in cli("render", *photos, "exposure=1").err
    assert first.stat().st_ino == made
    cli("view", "in", *photos[2:], "exposure=1")
    assert first.stat().st_ino != made


def test_a_gallery_has_one_card_for_each_photo_and_a_line_for_a_broken_one(cli, photos):
    cli("encode", "in/shot9.tif", "effort=live")
    shutil.copy("white.tif", "in")
    Path("in/cut.tif").write_bytes(Path("planes.tif").read_bytes()[:5000])
    printed = cli("render", "in", "layout=html", "grid=grid.json", "white=in", status=1)
    assert cards("in.pages/index.html") == ["shot9.tif", "shot10.tif"]
    assert "cut.tif is not shown: " in Path("in.pages/index.html").read_text()
    assert "white.tif seems a white" in printed.err and "shot9.tif.lfg is left out" in printed.err
