from pathlib import Path

import pytest

from lfgnn.viewer.web import page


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
    assert most * 0.7 < Path("coarse.html").read_text().index("<script>") - 6000 < most + 3000


@pytest.mark.parametrize("key", ["focus=0.5", "view=[0,0]", "gamma=false", "depth=16"])
def test_keys_that_a_page_cannot_follow_are_refused(cli, planes, key):
    assert "layout=html" in cli("render", "planes.tif", "layout=html", key, status=2).err
