import runpy
from pathlib import Path

from lfgnn.evaluation.points import read_csv

DOCS = Path(__file__).parents[2] / "docs"


def test_the_published_tables_follow_from_the_published_points():
    with_tables = runpy.run_path(str(DOCS / "results/update.py"))["with_tables"]
    page, points = (DOCS / "results.md").read_text("utf-8"), read_csv(DOCS / "results/results.csv")
    assert with_tables(page, points) == page
    assert with_tables(page, points[::2]) != page
