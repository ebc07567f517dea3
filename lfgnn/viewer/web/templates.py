"""The HTML, style and script that lie beside this module, and the index of a folder's pages."""

import html
import os
import re
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from urllib.parse import quote

INDEX = "index.html"
_MARK = b'<meta name="generator" content="lfgnn">'


def source_text(name: str) -> str:
    """Return one of this folder's files."""
    return (resources.files("lfgnn.viewer.web") / name).read_text(encoding="utf-8")


def fill(template: str, **parts: str) -> bytes:
    """Return the template with each `{{name}}` replaced. What is put in is not searched again."""
    text = re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], source_text(template))
    return text.encode(errors="replace")


def index_html(title: str, pages: Iterable[tuple[Path, str]]) -> bytes:
    """Make a page of thumbnails, from each page's relative path and its JPEG in base 64."""
    cards = (
        f'<a class="card" href="./{quote(os.fsencode(path.as_posix()))}">'
        f'<img alt="" src="data:image/jpeg;base64,{thumbnail}">'
        f"<span>{html.escape(path.with_suffix('').as_posix())}</span></a>"
        for path, thumbnail in pages
    )
    style = source_text("style.css")
    return fill(INDEX, title=html.escape(title), style=style, cards="\n".join(cards))


def is_ours(path: Path) -> bool:
    """Return whether `path` is a page that lfgnn wrote, and so can write again."""
    try:
        with path.open("rb") as file:
            return _MARK in file.read(1000)
    except OSError:
        return False
