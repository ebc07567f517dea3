"""The HTML, style and script that lie beside this module, and the index of a folder's pages."""

import html
import os
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from urllib.parse import quote

INDEX = "index.html"
_MARK = b'<meta name="generator" content="lfgnn">'
_CARD = re.compile(rb'<meta name="card" data-fingerprint="(\w+)" content="([\w+/=]+)">')


def source_text(name: str) -> str:
    """Return one of this folder's files."""
    return (resources.files("lfgnn.viewer.web") / name).read_text(encoding="utf-8")


def fill(template: str, **parts: str) -> bytes:
    """Return the template with each `{{name}}` replaced. What is put in is not searched again."""
    text = re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], source_text(template))
    return text.encode(errors="replace")


def index_html(title: str, cards: Mapping[Path, str], failures: Mapping[Path, str]) -> bytes:
    """Make a gallery's index, from the pages' thumbnails and the failed files' causes.

    The paths are relative, and the thumbnails are JPEGs in base 64.
    """
    links = (
        f'<a class="card" href="./{quote(os.fsencode(path.as_posix()))}">'
        f'<img alt="" src="data:image/jpeg;base64,{cards[path]}">'
        f"<span>{html.escape(path.with_suffix('').as_posix())}</span></a>"
        for path in sorted(cards, key=natural_order)
    )
    lines = (
        f"<li>{html.escape(f'{path.as_posix()} is not shown: {failures[path]}')}</li>"
        for path in sorted(failures, key=natural_order)
    )
    return fill(
        INDEX,
        title=html.escape(title),
        style=source_text("style.css"),
        cards="\n".join(links),
        failures="\n".join(lines),
    )


def natural_order(path: Path) -> list[list[str | int]]:
    """Return a key that sorts names as people count: `shot2` comes before `shot10`."""
    pieces = (re.split(r"([0-9]+)", part.casefold()) for part in path.parts)
    return [[int(text) if at % 2 else text for at, text in enumerate(part)] for part in pieces]


def is_ours(path: Path) -> bool:
    """Return whether `path` is a page that lfgnn wrote, and so can write again."""
    return _MARK in _head(path, 1000)


def read_card(path: Path) -> tuple[str, str] | None:
    """Return the fingerprint and the thumbnail that a gallery's page holds."""
    found = _CARD.search(_head(path, 1 << 20))
    return (found[1].decode(), found[2].decode()) if found else None


def _head(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""
