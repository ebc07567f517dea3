"""The results in the forms that a paper takes: tables as CSV and LaTeX, and plots as PDF."""

import re
from collections.abc import Iterator, Sequence
from statistics import fmean

from lfgnn.evaluation.points import Point, csv_text, printable
from lfgnn.evaluation.reporting import tables
from lfgnn.evaluation.reporting.plots import PANELS, draw
from lfgnn.evaluation.reporting.tables import Comparison

BD_CSV, BD_LATEX, PLOTS = "bd.csv", "bd.tex", "plots"
_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        **{mark: f"{{{mark}}}" for mark in "[*"},  # They would be arguments of the `\\` before.
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "−": "$-$",
        "–": "--",
    }
)


def bd_csv(comparisons: Sequence[Comparison]) -> str:
    """Return a row for each codec on each image, and one for its mean over the images."""
    rows: list[Sequence[object]] = []
    for comparison in comparisons:
        for row in comparison.rows:
            names = (comparison.reference, comparison.measure, row.codec)
            each = zip(comparison.images, row.bd_psnr, row.bd_rate, strict=True)
            rows += [(*names, image, gain, change) for image, gain, change in each]
            if len(comparison.images) > 1:
                rows.append((*names, "mean", _mean(row.bd_psnr), _mean(row.bd_rate)))
    return csv_text(("reference", "measure", "codec", "image", "bd_psnr", "bd_rate"), rows)


def bd_latex(comparisons: Sequence[Comparison]) -> str:
    """Return a `table` for each comparison."""
    lines = [r"% These tables need \usepackage{booktabs}."]
    for comparison in comparisons:
        table = comparison.table
        head, *rows = (" & ".join(map(_escaped, row)) + r" \\" for row in (table.head, *table.rows))
        frames = f", on {comparison.images[0]}" * (len(comparison.images) == 1)
        caption = _escaped(f"Against {comparison.label}, by the PSNR of the {comparison.measure}")
        lines += ["", r"\begin{table}", r"\centering", rf"\caption{{{caption}{_escaped(frames)}.}}"]
        lines += [rf"\begin{{tabular}}{{l{'r' * (len(table.head) - 1)}}}", r"\toprule", head]
        lines += [r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def pdf_plots(points: Sequence[Point]) -> Iterator[tuple[str, bytes]]:
    """Yield each plot of the report as a PDF, with a file name that LaTeX can include."""
    images = tables.distinct(point.image for point in points)
    stems = [re.sub(r"[^A-Za-z0-9]+", "_", image).strip("_")[-100:] for image in images]
    folded = [stem.lower() for stem in stems]
    for number, (image, stem) in enumerate(zip(images, stems, strict=True), 1):
        unique = stem if stem and folded.count(stem.lower()) == 1 else f"{stem}-{number}"
        for panel in PANELS:
            if data := draw(points, image, panel, "pdf"):
                yield f"{unique}-{panel.name}.pdf", data


def _mean(values: Sequence[float | None]) -> float | None:
    """A mean over only some of the images is left out, since it would not compare."""
    known = [value for value in values if value is not None]
    return fmean(known) if len(known) == len(values) else None


def _escaped(text: str) -> str:
    return printable(text).translate(_LATEX)
