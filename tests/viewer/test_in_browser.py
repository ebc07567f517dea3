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
from lfgnn import Grid
from lfgnn.evaluation.metrics import psnr
from lfgnn.optics.geometry.gridfile import grid_json
from tests.viewer.conftest import FAR, NEAR, two_planes

pytestmark = pytest.mark.slow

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

    def saved(self, keys, name):
        """Type `keys`, which end with S, and give the picture that is saved as `name`."""
        place = {"behavior": "allow", "downloadPath": str(Path("saved").resolve())}
        self.driver.execute_cdp_cmd("Browser.setDownloadBehavior", place)
        self["stage"].send_keys(keys)
        self.wait((file := Path("saved", name)).exists)
        return np.array(Image.open(file).convert("RGB"))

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
    assert not page["pages"].is_displayed() and not page["index"].is_displayed()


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


def test_the_keyboard_moves_zooms_and_saves_what_is_on_the_screen(page):
    before, width = page.slide(aperture=0).picture(), page["picture"].rect["width"]
    page["stage"].send_keys(Keys.ARROW_RIGHT * 4, "++++]")
    assert moved(before, page.picture(), SQUARE) < -0.8 and page.value("focus") > 0
    assert page["picture"].rect["width"] == pytest.approx(2 * width, abs=2)
    page["stage"].send_keys(Keys.SHIFT, Keys.ARROW_RIGHT * 3)
    saved = page.saved("s", "planes_view.png")
    screen = np.array(Image.open(io.BytesIO(page["stage"].screenshot_as_png)).convert("RGB"))
    assert saved.shape == screen.shape
    assert psnr(screen[4:-4, 4:-4], saved[4:-4, 4:-4], 8) > 35  # Inside the focus ring.
    page["stage"].send_keys("0")
    assert np.array_equal(page.slide(aperture=0).picture(), before)


@pytest.mark.parametrize(("modifiers", "works"), [(1, True), (3, True), (2, False), (4, False)])
def test_a_bracket_may_need_option_or_altgr_but_is_no_shortcut(page, modifiers, works):
    key = {"type": "keyDown", "key": "]", "modifiers": modifiers}  # 1 is Alt, 2 Ctrl and 4 Meta.
    page.driver.execute_cdp_cmd("Input.dispatchKeyEvent", key)
    assert (page.value("focus") > 0) == works


def test_each_slider_has_a_name_and_says_its_value(page):
    names = ["focus", "aperture", "exposure", "zoom"]
    assert [page[name].accessible_name.lower() for name in names] == names
    assert page.slide(zoom=1)["zoom"].get_attribute("aria-valuetext") == "2.0 ×"


def test_the_picture_returns_with_the_context(page):
    before = page.slide(focus=0.5).picture()
    lose = "(window.gpu = picture.getContext('webgl2').getExtension('WEBGL_lose_context'))"
    page.driver.execute_script(f"{lose}.loseContext()")
    page.wait(page["notice"].is_displayed)
    page.driver.execute_script("gpu.restoreContext()")
    page.wait(lambda: not page["notice"].is_displayed())
    assert np.array_equal(page.picture(), before)


@pytest.mark.parametrize(("width", "height"), [(667, 320), (360, 560)])
def test_on_a_phone_the_picture_stays_and_scrolling_moves_no_slider(page, width, height):
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": True}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    try:
        box = "return arguments[0].getBoundingClientRect().toJSON()"
        page.driver.execute_script("exposure.scrollIntoView({block: 'nearest'})")
        stage, slider = (page.driver.execute_script(box, page[n]) for n in ("stage", "exposure"))
        assert stage["top"] == 0 and stage["bottom"] <= height and slider["bottom"] <= height + 1
        x, y = slider["left"] + 20, slider["top"] + 10
        page.touch([(x, y)], [(x + 2, y - 30)], [(x + 4, y - 60)])
        assert page.value("exposure") == 0
        assert page.driver.execute_script(box, page["stage"]) == stage
        page.driver.execute_script("exposure.scrollIntoView({block: 'center'})")
        y = page.driver.execute_script(box, page["exposure"])["top"] + 10
        page.touch([(x, y)], [(x + 20, y)], [(x + 40, y + 2)])
        assert page.value("exposure") < -0.5
    finally:
        page.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_a_recording_is_stepped_through_and_saved_by_page(cli, planes, chromium):
    pages = np.stack([two_planes(0)] * 14 + [two_planes(1)] * 2)
    tifffile.imwrite("run.tif", pages, photometric="minisblack")
    cli("render", "run.tif", "layout=html", "page=12:", *planes)
    page = Page(chromium, "run.tif.html").slide(aperture=1, page=1)
    slow = "const real = createImageBitmap; createImageBitmap = (...all) =>"
    chromium.execute_script(f"{slow} new Promise((go) => setTimeout(go, 300, real(...all)))")
    saved = Image.fromarray(page.saved(".s", "run_page14.png")).resize((80, 60), Image.NEAREST)
    keys = {"grid": "grid.json", "white": "white.tif", "scale": 4095, "depth": 8}
    assert psnr(lfgnn.render("run.tif", focus=0, page=14, **keys), np.array(saved)[..., :1], 8) > 35
    assert "14" in page["pages"].text
    cli("render", "run.tif", "output=one.html", "page=15", *planes)
    assert "15" in Page(chromium, "one.html")["pages"].text


def test_a_click_focuses_a_fourier_microscope_on_a_hex_grid(cli, planes, chromium):
    grid, focus = Grid("hex", 200, 173.2, 0, (320, 280)), 13
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random((300, 300)), 1.5)
    points = np.indices((560, 640))[::-1].reshape(2, -1).T
    centres = grid.nearest(points)
    x, y = (points - centres + 150 + focus * (centres - grid.centre) / grid.pitch).T
    light = 0.5 + 4 * (ndimage.map_coordinates(texture, (y, x), order=1) - 0.5)
    tifffile.imwrite("fourier.tif", (4095 * light.clip(0, 1)).astype(np.uint16).reshape(560, 640))
    Path("hex.json").write_text(grid_json(grid))
    cli("render", "fourier.tif", "layout=html", "grid=hex.json", "scale=4095")
    page = Page(chromium, "fourier.tif.html").slide(aperture=1)
    page["picture"].click()
    assert page.value("focus") == pytest.approx(focus, abs=0.5)
    sharp = lfgnn.render("fourier.tif", focus=focus, grid=Path("hex.json"), scale=4095, depth=8)
    assert psnr(sharp[50:150, 50:150], page.picture()[50:150, 50:150, :1], 8) > 33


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
    page["index"].click()
    assert chromium.title == "in"


def test_it_says_so_where_there_is_no_webgl(page):
    source = {"source": "HTMLCanvasElement.prototype.getContext = () => null"}
    added = page.driver.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", source)
    try:
        assert "WebGL" in Page(page.driver, "planes.tif.html")["notice"].text
    finally:
        page.driver.execute_cdp_cmd("Page.removeScriptToEvaluateOnNewDocument", added)
