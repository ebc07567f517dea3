"""Runs each page's `sh` and `python` blocks in order, in a folder of small simulated files.

A block after `<!-- not run: why -->` only has its keys checked. A block whose first line is a
comment with a file name is written to that file.
"""

import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import tifffile

from lfgnn.cli.compose import config_text
from lfgnn.cli.main import COMMANDS
from lfgnn.optics.geometry.gridfile import grid_json
from lfgnn.support.moved import MOVED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run.*-->\n+)?^```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
COMMAND = re.compile(r"(?:\S*/)?(?:lfgnn (.*)|python (train|encode)\.py\b(.*))")
SET_UP = re.compile(r"(\S*/)?(make|pip|git|cd|source|tensorboard|dask|export|run)\b")


@pytest.fixture
def folder(shot, write_shot, small_capture, monkeypatch):
    write_shot(Path("demo/shot.LFR"))
    write_shot(Path("photos/one.LFR"), 1)
    write_shot(Path("photos/two.LFR"), 2)
    write_shot(Path("whites/MOD_0001.RAW"), raw=True, frame=small_capture.white)
    tifffile.imwrite("mosaic.tif", small_capture.frame.samples)
    tifffile.imwrite("white.tif", small_capture.white.samples)
    Path("grid.json").write_text(grid_json(small_capture.grid))
    monkeypatch.syspath_prepend(Path.cwd())


def briefly(words):
    """The keys that make a training run short."""
    if words[0] != "train":
        return []
    validation = ["++codec.recipe.validation=[96,128]"] * (
        {"codec=archive", "task=enhance"}.isdisjoint(words)
    )
    return ["steps=2", "simulated_shape=[128,160]", "simulated=3", *validation]


def run_line(line, cli, only_check):
    match = COMMAND.fullmatch(line)
    if match:
        words = shlex.split(match[1] or match[2] + match[3], comments=True)
        if only_check:
            cli(*words, "--cfg", "job")
        else:
            cli(*words, *briefly(words))
    elif not only_check and not SET_UP.match(line):
        subprocess.run(re.sub("^python ", f"{sys.executable} ", line), shell=True, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_commands_of_a_page_work(page, folder, cli):
    names = {"__name__": "__main__"}
    for not_run, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file := re.match(r"# ([\w/]+\.(?:py|yaml))\n", code):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(code, encoding="utf-8")
            sys.modules.pop(Path(file[1]).stem, None)
            importlib.invalidate_caches()
        elif language == "python" and not not_run:
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in filter(None, map(str.strip, code.replace("\\\n", "").splitlines())):
                run_line(line, cli, bool(not_run))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for name, anchor in re.findall(r"\]\((?!\w+://)([^)#\s]*)#?([^)\s]*)\)", text):
        assert (target := page.parent / name if name else page).exists()
        assert not anchor or anchor in anchors(target)


def test_the_docs_name_each_module_where_editors_find_it():
    """An old path still imports, but only at run time."""
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = set(re.findall(r"\blfgnn\.([\w.]*\w)", text))
    assert "nn.archive" in names
    assert {name for name in names for old in MOVED if f"{name}.".startswith(f"{old}.")} == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_the_commands_page_names_every_key(command):
    text = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    keys = re.findall(r"(?m)^(?:  - )?(\w+):", config_text(command))
    assert [key for key in keys if key != "defaults" and f"`{key}`" not in text] == []
