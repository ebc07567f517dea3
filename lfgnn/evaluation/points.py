"""A measured point, and `results.csv`."""

import csv
import dataclasses
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_FORMULA = re.compile(r"^(?='*\s*[=+\-@])")
"""A spreadsheet would start to compute here. An apostrophe there keeps the cell as text."""
ESTIMATED = "estimate"
"""This note marks a point whose size is not that of a real file. Its label says so too."""


@dataclass(frozen=True, kw_only=True)
class Point:
    """One row of `results.csv`."""

    image: str
    codec: str
    qp: float | None
    """Lossless coding has None."""
    bytes: int
    bps: float
    bpp: float
    psnr: float
    mosaic_psnr: float | None
    domain: str
    kind: str
    label: str
    encode_seconds: float
    decode_seconds: float
    threads: int
    worst_needs: int
    mean_needs: float
    malvar_needs: int | None
    note: str

    @property
    def title(self) -> str:
        """Return the label, with a warning where a lossy point is scaled from a subset."""
        is_subset = self.note not in ("", ESTIMATED) and self.qp is not None
        return f"{self.label}, some views" if is_subset else self.label


@dataclass(frozen=True)
class Gap:
    """Points that were not measured, and why."""

    image: str
    codec: str
    label: str
    cause: str
    failed: bool = False


def printable(name: str) -> str:
    """Spell out the control characters and undecodable bytes in `name`."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def write_csv(points: Iterable[Point], path: Path) -> None:
    """Write the table in UTF-8. No cell of text is one that a spreadsheet would run."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(field.name for field in dataclasses.fields(Point))
        writer.writerows(map(_cell, dataclasses.astuple(point)) for point in points)


def read_csv(path: Path) -> list[Point]:
    """Read what `write_csv` wrote."""
    fields = dataclasses.fields(Point)
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [Point(**{f.name: _value(row[f.name], f.type) for f in fields}) for row in rows]


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _FORMULA.sub("'", printable(value))
    return f"{value:.7g}" if isinstance(value, float) else value


def _value(cell: str, kind: object) -> Any:
    if kind is str:
        return cell.removeprefix("'") if _FORMULA.match(cell) else cell
    return (int if kind in (int, int | None) else float)(cell) if cell else None
