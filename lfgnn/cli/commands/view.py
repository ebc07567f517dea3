"""`lfgnn view`: makes the page of `render layout=html`, and opens it in the browser."""

import dataclasses
import os
import tempfile
import webbrowser
from dataclasses import dataclass
from pathlib import Path

from lfgnn.cli import console
from lfgnn.cli.keys import Enhancing, Sensing
from lfgnn.cli.pages import PageWriter
from lfgnn.viewer.pictures import Request
from lfgnn.viewer.subject import Hints


@dataclass(kw_only=True)
class Keys(Sensing, Enhancing):
    """See conf/view.yaml."""

    exposure: float
    scale: int | None
    fourier: bool | None
    page: int | str


def run(paths: list[Path], keys: Keys) -> int:
    """Show each file or folder. A page from an earlier run is brought up to date."""
    told = {key.name for key in dataclasses.fields(Hints)} & vars(keys).keys() - {"page"}
    hints = Hints(**{name: getattr(keys, name) for name in told}, enhancement=keys.enhancement)
    homes = (path.absolute().parent for path in paths if path.exists())
    if keys.output is None and not all(os.access(home, os.W_OK) for home in homes):
        keys.output = Path(tempfile.mkdtemp(prefix="lfgnn-"))
    writer = PageWriter(keys, Request(exposure=keys.exposure), hints, keys.page, refreshes=True)
    status = writer.run(paths)
    for page in writer.written:
        if not webbrowser.open(page.resolve().as_uri()):
            console.say(f"note: no browser could be started; open {page} in one")
    return status
