"""Films the viewer on a simulated capture, as viewer.webp: `python docs/images/viewer.py`.

It needs chromium and chromedriver on the PATH.
"""

import io
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

SCENE = ["height=2200", "width=3000", "pitch=9.93", "depth=9", "bits=12"]
SLIDE = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('input'))"
DRAWN = "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"


def make_page(folder: Path) -> Path:
    for words in (["simulate", "output=shot.LFR", *SCENE], ["render", "shot.LFR", "layout=html"]):
        subprocess.run([sys.executable, "-m", "lfgnn", *words], cwd=folder, check=True)
    return folder / "shot.LFR.html"


def play(driver: webdriver.Chrome) -> Iterator[None]:
    """Drags round a circle, then sweeps the focus. Yields after each step."""
    aperture, focus, picture = (
        driver.find_element("id", name) for name in ("aperture", "focus", "picture")
    )
    driver.execute_script(SLIDE, aperture, 0)
    turn = np.linspace(0, 2 * np.pi, 17)
    circle = np.rint(70 * np.stack([np.sin(turn), np.cos(turn)], 1)).astype(int)
    webdriver.ActionChains(driver, 0).click_and_hold(picture).move_by_offset(0, 70).perform()
    for right, down in np.diff(circle, axis=0).tolist():
        webdriver.ActionChains(driver, 0).move_by_offset(right, down).perform()
        yield
    webdriver.ActionChains(driver, 0).move_by_offset(0, -70).release().perform()
    driver.execute_script(SLIDE, aperture, 1)
    for angle in turn[:-1]:
        driver.execute_script(SLIDE, focus, 0.75 * np.sin(angle))
        yield


def main() -> None:
    options = webdriver.ChromeOptions()
    for word in ("--headless", "--disable-background-networking", "--enable-unsafe-swiftshader"):
        options.add_argument(word)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    frames = []
    with tempfile.TemporaryDirectory() as folder, webdriver.Chrome(options, service) as driver:
        driver.set_window_size(900, 620)
        driver.get(make_page(Path(folder)).as_uri())
        WebDriverWait(driver, 60).until(lambda _: not _.find_element("id", "notice").is_displayed())
        for _ in play(driver):
            driver.execute_async_script(DRAWN)
            frames.append(Image.open(io.BytesIO(driver.get_screenshot_as_png())).convert("RGB"))
    path = Path(__file__).with_suffix(".webp")
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=130, loop=0, quality=55)


if __name__ == "__main__":
    main()
