import runpy
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def test_the_published_tables_follow_from_the_published_points():
    update = runpy.run_path(str(DOCS / "results/update.py"))
    page, runs = (DOCS / "results.md").read_text("utf-8"), update["read_runs"]()
    assert update["with_tables"](page, runs) == page
    for run, points in runs.items():
        assert update["with_tables"](page, runs | {run: points[::2]}) != page
