"""Redraws the plots and tables of docs/results.md: `python docs/results/update.py [NEW.csv [RUN]]`.

The points of each of the page's runs are kept in RUN.csv here, and NEW.csv replaces them.
A table is whatever stands between `<!-- NAME -->` and `<!-- end -->`.
"""

import dataclasses
import re
import sys
from collections import defaultdict
from pathlib import Path

from lfgnn.evaluation.points import Point, read_csv, write_csv
from lfgnn.evaluation.reporting import tables
from lfgnn.evaluation.reporting.plots import PANELS, plot

HERE = Path(__file__).parent
PLOTS = {
    "results": {panel.name: panel for panel in PANELS},
    "sensor": {"sensor": dataclasses.replace(PANELS[-1], title="The sensor domain")},
    "instruments": {"real": dataclasses.replace(PANELS[-1], title="")},
    "uniform": {},
    "reference": {},
    "ablation": {},
}
"""For each run, the plots of each of its frames."""
SHORT_NAMES = {"light_field": "antleg", "Lightfield_GUVExperim1": "microscope"}

Runs = dict[str, list[Point]]


def read_runs() -> Runs:
    """Each run's points, with the frames named as the page names them."""

    def renamed(point: Point) -> Point:
        stem = Path(point.image).stem
        return dataclasses.replace(point, image=SHORT_NAMES.get(stem, stem))

    return {run: [renamed(point) for point in read_csv(HERE / f"{run}.csv")] for run in PLOTS}


def markdown(table: tables.Table) -> str:
    rule = ["---" if at < table.words else "---:" for at in range(len(table.head))]
    return "".join(f"| {' | '.join(row)} |\n" for row in [table.head, rule, *table.rows])


def against_x265(points: list[Point]) -> tables.Table:
    """The BD-rates alone, by the mosaic's PSNR."""
    table = tables.bjontegaard(points, "hevc_mosaic", "mosaic")
    first = len(table.head) // 2 + 1
    heads = [head.removeprefix("BD-rate, ") for head in table.head[first:]]
    return tables.Table(["BD-rate", *heads], [[row[0], *row[first:]] for row in table.rows])


def balancing(points: list[Point]) -> tables.Table:
    """What white balancing saves x265."""
    pair = [point for point in points if point.codec in tables.HEVC_MOSAICS]
    names = dict(zip(tables.HEVC_MOSAICS, ("hevc_mosaic", "apart"), strict=True))
    return against_x265([dataclasses.replace(point, codec=names[point.codec]) for point in pair])


def claims(scaled: list[Point], uniform: list[Point]) -> tables.Table:
    """The paper's claims with its own quantiser, and then with ours. The anchors are the same."""
    codecs = {point.codec for point in uniform}
    theirs = tables.claims([*uniform, *(point for point in scaled if point.codec not in codecs)])
    pairs = zip(theirs.rows, tables.claims(scaled).rows, strict=True)
    head = [*theirs.head, *(f"scaled, {image}" for image in theirs.head[3:])]
    return tables.Table(head, [[*row, *ours[3:]] for row, ours in pairs], theirs.words)


def scaling(scaled: list[Point], uniform: list[Point]) -> tables.Table:
    """The BD-PSNR of scaled steps over the uniform one."""
    rows = []
    for codec in tables.distinct(point.codec for point in uniform):
        base = [dataclasses.replace(p, codec="uniform") for p in uniform if p.codec == codec]
        table = tables.bjontegaard(
            base + [p for p in scaled if p.codec == codec], "uniform", "views"
        )
        rows += [row[: len(row) // 2 + 1] for row in table.rows]
    return tables.Table(table.head[: len(rows[0])], rows)


def random_access(points: list[Point]) -> tables.Table:
    """The views that one view needs, with one row for all codecs whose figures are equal."""
    table, codecs = tables.random_access(points), defaultdict(list)
    for label, *figures in table.rows:
        codecs[tuple(figures)].append(label.removesuffix(", some views"))
    return tables.Table(table.head, [["; ".join(codecs[same]), *same] for same in codecs])


def ablation(points: list[Point]) -> tables.Table:
    """Each run of the reference codec's sweep, against that with the paper's settings."""
    runs = []
    for point in points:
        if found := re.search(r"codec=_([a-z]+)_(\d+)_", point.codec):
            key = f"`codec.{found[1]}={found[2]}`"
            runs.append(dataclasses.replace(point, codec=key, label=key))
    table = tables.bjontegaard(runs, "`codec.block=8`", "views")
    return tables.Table(["Change", *table.head[1:]], table.rows)


def with_tables(page: str, runs: Runs) -> str:
    """`page`, with its tables as the points give them."""
    display, sensor, real, uniform, reference, sweep = (runs[run] for run in PLOTS)
    sizes = tables.lossless(real)
    made = {
        "real against x265": against_x265(real),
        "real lossless": tables.Table(
            ["bps", *sizes.head[2:]], [[r[0], *r[2:]] for r in sizes.rows]
        ),
        "sensor against x265": against_x265(sensor),
        "balancing": balancing(sensor),
        "display against x265": against_x265(display),
        "claims": claims(display, uniform),
        "scaling": scaling(display, uniform),
        "reference": tables.bjontegaard(reference, "intra_lglt", "views"),
        "ablation": ablation(sweep),
        "views against intra_lglt": tables.bjontegaard(display, "intra_lglt", "views"),
        "lossless": tables.lossless(display),
        "random access": random_access(display),
    }
    marked = re.compile(rf"(<!-- ({'|'.join(made)}) -->\n).*?(<!-- end -->)", re.DOTALL)
    return marked.sub(lambda match: f"{match[1]}\n{markdown(made[match[2]])}\n{match[3]}", page)


def main(source: str | None = None, run: str = "results") -> None:
    if source:
        write_csv(read_csv(Path(source)), HERE / f"{run}.csv")
    runs, page = read_runs(), HERE.with_suffix(".md")
    for run, points in runs.items():
        for image in tables.distinct(point.image for point in points):
            for name, panel in PLOTS[run].items():
                titled = dataclasses.replace(panel, title=panel.title or image)
                if svg := plot(points, image, titled):
                    (HERE / f"{image}-{name}.svg").write_text(svg, encoding="utf-8")
    page.write_text(with_tables(page.read_text(encoding="utf-8"), runs), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
