"""Redraws the plots and tables of docs/results.md: `python docs/results/update.py [RESULTS.csv]`.

A table is whatever stands between `<!-- NAME -->` and `<!-- end -->`.
"""

import re
import sys
from pathlib import Path

from lfgnn.evaluation.points import Point, read_csv, write_csv
from lfgnn.evaluation.reporting import tables
from lfgnn.evaluation.reporting.plots import PANELS, plot

HERE = Path(__file__).parent
PLOT_NAMES = ("first", "second", "mosaic")


def markdown(table: tables.Table) -> str:
    rule = ["---" if at < table.words else "---:" for at in range(len(table.head))]
    return "".join(f"| {' | '.join(row)} |\n" for row in [table.head, rule, *table.rows])


def with_tables(page: str, points: list[Point]) -> str:
    """`page`, with its tables as `points` give them."""
    made = {
        "claims": tables.claims(points),
        "views against intra_lglt": tables.bjontegaard(points, "intra_lglt", "views"),
        "mosaic against hevc_mosaic": tables.bjontegaard(points, "hevc_mosaic", "mosaic"),
        "lossless": tables.lossless(points),
        "random access": tables.random_access(points),
    }
    marked = re.compile(rf"(<!-- ({'|'.join(made)}) -->\n).*?(<!-- end -->)", re.DOTALL)
    return marked.sub(lambda match: f"{match[1]}\n{markdown(made[match[2]])}\n{match[3]}", page)


def main(source: Path) -> None:
    points, page = read_csv(source), HERE.with_suffix(".md")
    write_csv(points, HERE / "results.csv")
    for image in tables.distinct(point.image for point in points):
        for name, panel in zip(PLOT_NAMES, PANELS, strict=True):
            if svg := plot(points, image, panel):
                (HERE / f"{Path(image).stem}-{name}.svg").write_text(svg, encoding="utf-8")
    page.write_text(with_tables(page.read_text(encoding="utf-8"), points), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else HERE / "results.csv")
