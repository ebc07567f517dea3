import base64
import io
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

import lfgnn
from lfgnn.evaluation.metrics import psnr
from tests.viewer.conftest import FAR, NEAR, two_planes

SQUARE, WALL = np.s_[22:38, 17:33], np.s_[22:38, 54:70]
PICTURE = """const done = arguments[0];
const twice = (f) => requestAnimationFrame(() => requestAnimationFrame(f));
twice(() => done(document.getElementById("picture").toDataURL()));"""


class Page:
    """A page as its user meets it: through the pointer, the keys and the sliders."""

    def __init__(self, driver, path):
        self.driver, self.uri = driver, Path(path).resolve().as_uri()
        driver.get("about:blank")
        driver.get_log("performance"), driver.get_log("browser")
        driver.get(self.uri)
        self.wait(lambda: not self["notice"].text.startswith("Loading"))

    def __getitem__(self, name):
        return self.driver.find_element("id", name)

    def wait(self, condition):
        return WebDriverWait(self.driver, 60, 0.05).until(lambda _: condition())

    def slide(self, **values):
        script = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('input'))"
        for name, value in values.items():
            self.driver.execute_script(script, self[name], value)
        return self

    def value(self, name):
        return float(self[name].get_property("value"))

    def picture(self):
        text = self.driver.execute_async_script(PICTURE).partition(",")[2]
        return np.array(Image.open(io.BytesIO(base64.b64decode(text))).convert("RGB"))

    def point(self, y, x):
        """Actions that start with the pointer on pixel (y, x) of the 60×80 picture."""
        scale = self["picture"].rect["width"] / 80
        actions = ActionChains(self.driver, duration=0)
        return actions.move_to_element_with_offset(
            self["picture"], (x - 40) * scale, (y - 30) * scale
        )

    def touch(self, *moments):
        for kind, points in zip(["touchStart", *["touchMove"] * 9], moments, strict=False):
            points = [{"x": x, "y": y, "id": n} for n, (x, y) in enumerate(points)]
            self.driver.execute_cdp_cmd(
                "Input.dispatchTouchEvent", {"type": kind, "touchPoints": points}
            )
        self.driver.execute_cdp_cmd(
            "Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []}
        )

    def requests(self):
        events = [
            json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")
        ]
        urls = [
            e["params"]["request"]["url"]
            for e in events
            if e["method"] == "Network.requestWillBeSent"
        ]
        return [url for url in urls if url != self.uri and not url.startswith(("data:", "blob:"))]

    def errors(self):
        return [entry for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]


@pytest.fixture
def page(cli, planes, chromium):
    cli("render", "planes.tif", "layout=html", *planes)
    opened = Page(chromium, "planes.tif.html")
    yield opened
    assert opened.errors() == []


def moved(before, after, part):
    """By how many pixels `part` has moved to the right."""
    shifts = np.arange(-4, 4, 0.1)
    moved = (ndimage.shift(before[..., 0].astype(float), (0, shift), order=1) for shift in shifts)
    return shifts[np.argmin([np.var(each[part] - after[..., 0][part]) for each in moved])]


def sharpness(picture, part):
    return np.abs(np.diff(picture[..., 0][part].astype(float))).mean()


def test_it_loads_with_no_request_and_tells_its_facts(page):
    assert not page["notice"].is_displayed() and page.picture().shape == (60, 80, 3)
    assert page.requests() == [] and "560 × 420" in page["facts"].text
    assert not page["pages"].is_displayed()


@pytest.mark.parametrize(("focus", "exposure"), [(0, 0), (0.6, -1), (-0.35, 0.5)])
def test_its_refocused_picture_is_that_of_render(cli, shot, chromium, focus, exposure):
    cli("render", shot, "output=a.html")
    got = Page(chromium, "a.html").slide(aperture=1, focus=focus, exposure=exposure).picture()
    assert psnr(lfgnn.render(shot, focus=focus, exposure=exposure), got, 8) > 35
    assert psnr(lfgnn.render(shot, focus=focus + 0.5, exposure=exposure), got, 8) < 35


def test_near_things_follow_a_drag_and_far_things_go_the_other_way(page):
    before = page.slide(aperture=0).picture()
    page.point(30, 40).click_and_hold().move_by_offset(10, 0).move_by_offset(
        90, 0
    ).release().perform()
    after = page.picture()
    near, far = moved(before, after, SQUARE), moved(before, after, WALL)
    assert near > 0.8 and far / near == pytest.approx(FAR / NEAR, abs=0.15)
    assert page.value("focus") == 0  # A drag is no click.


def test_the_viewpoint_moves_smoothly_between_views(page):
    before = page.slide(aperture=0).picture()
    page.point(30, 40).click_and_hold().move_by_offset(20, 0).release().perform()
    assert 0.1 < moved(before, page.picture(), SQUARE) < 0.6 * NEAR


@pytest.mark.parametrize(("x", "part", "focus"), [(25, SQUARE, NEAR), (62, WALL, FAR)])
def test_a_click_sharpens_the_spot(page, x, part, focus):
    before = page.slide(aperture=1).picture()
    page.point(30, x).click().perform()
    assert page.value("focus") == pytest.approx(focus, abs=0.1)
    assert sharpness(page.picture(), part) > 1.2 * sharpness(before, part)


def test_touch_drags_taps_and_pinches(page):
    before, box = page.slide(aperture=0).picture(), page["picture"].rect
    x, y = box["x"] + box["width"] * 25 / 80, box["y"] + box["height"] / 2
    page.touch([(x, y)], [(x + 30, y)], [(x + 100, y)])
    assert moved(before, page.picture(), SQUARE) > 0.8
    page.touch([(x, y)])
    assert page.value("focus") == pytest.approx(NEAR, abs=0.1)
    page.touch([(x, y), (x + 100, y)], [(x - 50, y), (x + 150, y)])
    page.wait(lambda: page["picture"].rect["width"] > 1.9 * box["width"])


def test_the_keyboard_moves_zooms_and_saves(page, tmp_path):
    page.driver.execute_cdp_cmd(
        "Browser.setDownloadBehavior",
        {"behavior": "allow", "downloadPath": str(tmp_path / "saved")},
    )
    before, width = page.slide(aperture=0).picture(), page["picture"].rect["width"]
    page["stage"].send_keys(Keys.ARROW_RIGHT * 4, "++++")
    assert moved(before, page.picture(), SQUARE) < -0.8
    assert page["picture"].rect["width"] == pytest.approx(2 * width, abs=2)
    page["stage"].send_keys("]s")
    page.wait((saved := tmp_path / "saved" / "planes.tif.png").exists)
    assert page.value("focus") > 0
    assert np.array_equal(np.array(Image.open(saved).convert("RGB")), page.picture())
    page["stage"].send_keys("0")
    assert np.array_equal(page.slide(aperture=0).picture(), before)


def test_a_recording_has_a_slider_of_evenly_spaced_pages(cli, planes, chromium):
    pages = np.stack([two_planes(0)] * 11 + [two_planes(1)] * 12)
    tifffile.imwrite("run.tif", pages, photometric="minisblack")
    (record,) = cli("render", "run.tif", "layout=html", *planes, "json=true").records
    assert record["pages"] == list(range(0, 23, 2))
    page = Page(chromium, "run.tif.html").slide(aperture=1, page=11)
    keys = {"grid": "grid.json", "white": "white.tif", "scale": 4095, "depth": 8}
    last = lfgnn.render("run.tif", focus=0, page=22, **keys)
    page.wait(lambda: psnr(last, page.picture()[..., :1], 8) > 35)
    assert "22" in page["pages"].text


def test_names_stay_text_and_the_index_leads_to_each_page(cli, planes, chromium):
    name = "<img src=x onerror=alert(1)> &amp; #1 {{script}} <!--<script>.tif"
    Path("in/more").mkdir(parents=True)
    Path("planes.tif").rename(Path("in/more", name))
    Path("in/notes.txt").write_text("no light field")
    assert "notes.txt is left out" in cli("render", "in", "layout=html", *planes).err
    chromium.get(Path("in.pages/index.html").resolve().as_uri())
    (link,) = chromium.find_elements("tag name", "a")
    assert link.text == f"more/{name}"
    assert link.find_element("tag name", "img").get_property("naturalWidth") == 80
    assert link.get_property("href").endswith(".tif.html")
    link.click()
    assert chromium.title == name
    page = Page(chromium, Path("in.pages/more", f"{name}.html"))
    assert page["name"].text == name and page.errors() == page.requests() == []


def test_it_says_so_where_there_is_no_webgl(page):
    source = {"source": "HTMLCanvasElement.prototype.getContext = () => null"}
    added = page.driver.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", source)
    try:
        assert "WebGL" in Page(page.driver, "planes.tif.html")["notice"].text
    finally:
        page.driver.execute_cdp_cmd("Page.removeScriptToEvaluateOnNewDocument", added)
