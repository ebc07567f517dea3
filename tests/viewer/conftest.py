import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from lfgnn import Grid
from lfgnn.optics.geometry.gridfile import grid_json

PITCH, NEAR, FAR = 7, 0.8, -0.5
QUIET = ["--headless", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync", "--enable-unsafe-swiftshader"]


def two_planes(seed=0):
    """60×80 lenslets: a near square over rows 15 to 45 and columns 10 to 40, and a wall.

    From one view to the next, the square moves by −NEAR pixels and the wall by −FAR.
    """
    textures = ndimage.gaussian_filter(np.random.default_rng(seed).random((2, 60, 80)), (0, 1, 1))
    textures = (0.4 + 2.5 * (textures - 0.5)).clip(0.02, 1)
    (y, down), (x, right) = (
        np.divmod(axis, PITCH) for axis in np.indices((60 * PITCH, 80 * PITCH))
    )
    places = [(y + d * (down - 3), x + d * (right - 3)) for d in (NEAR, FAR)]
    near, far = (
        ndimage.map_coordinates(texture, place, order=1, mode="nearest")
        for texture, place in zip(textures, places, strict=True)
    )
    in_front = (abs(places[0][0] - 30) < 15) & (abs(places[0][1] - 25) < 15)
    return np.rint(4095 * np.where(in_front, near, far)).astype(np.uint16)


@pytest.fixture
def planes(tmp_path, monkeypatch):
    """The keys with which to render `planes.tif`, in a fresh current folder."""
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("planes.tif", mosaic := two_planes())
    tifffile.imwrite("white.tif", np.full_like(mosaic, 4095))
    Path("grid.json").write_text(grid_json(Grid("square", PITCH, PITCH, 0, (3, 3))))
    return ["grid=grid.json", "white=white.tif", "scale=4095"]


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not (program and shutil.which("chromedriver")):
        stop = pytest.fail if os.environ.get("LFGNN_NEEDS_BROWSER") else pytest.skip
        stop("the viewer's tests need chromium and chromedriver on the PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for word in [*QUIET, "--window-size=1100,760", *["--no-sandbox"] * is_root]:
        options.add_argument(word)
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('profile')}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver
