import re
from pathlib import Path

import pytest
from torch.utils.tensorboard import SummaryWriter

PAGES = (Path(__file__).parents[2] / "docs").glob("*.md")
ROWS = [row for page in PAGES for row in re.findall(r"(?m)^\| (`.*?`) \|", page.read_text("utf-8"))]
DOCUMENTED = {tag for row in ROWS for tag in re.findall("`(.*?)`", row)}


@pytest.fixture(autouse=True)
def _every_tag_is_documented(monkeypatch):
    """Whatever a test's training shows in TensorBoard must head a row of a table in the docs."""
    tags = set()
    for name in ("add_scalar", "add_figure", "add_image"):
        add = getattr(SummaryWriter, name)

        def recorded(writer, tag, *arguments, add=add, **keys):
            tags.add(tag)
            add(writer, tag, *arguments, **keys)

        monkeypatch.setattr(SummaryWriter, name, recorded)
    yield
    assert tags - DOCUMENTED == set()
