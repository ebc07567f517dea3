"""A measured point, and `results.csv`."""

import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lfgnn.errors import InputError

_FORMULA = re.compile(r"^(?='*\s*[=+\-@])")
"""A spreadsheet would start to compute here. An apostrophe there keeps the cell as text."""
ESTIMATED = "estimate"
"""This note marks a point whose size is not that of a real file. Its label says so too."""
ENHANCED = "enhanced"
"""This is the kind of a point whose decode was enhanced, and ends the name of its codec."""
SCALED = "scaled from"
"""So starts the note of a point for which only some of the views were coded."""


@dataclass(frozen=True, kw_only=True)
class Point:
    """One row of `results.csv`. A point from elsewhere has None or NaN for what it leaves out."""

    image: str
    codec: str
    qp: float | None
    """Lossless coding has None."""
    bytes: int | None
    bps: float
    bpp: float
    psnr: float
    mosaic_psnr: float | None
    domain: str
    kind: str
    label: str
    encode_seconds: float | None
    decode_seconds: float | None
    threads: int | None
    worst_needs: int | None
    mean_needs: float | None
    malvar_needs: int | None
    note: str

    @property
    def plain_codec(self) -> str | None:
        """For an enhanced point, name the codec whose decode was enhanced."""
        return self.codec.removesuffix(f"_{ENHANCED}") if self.kind == ENHANCED else None

    @property
    def title(self) -> str:
        """Return the label, with a warning where a point is scaled from a subset of the views."""
        return f"{self.label}, some views" if self.note.startswith(SCALED) else self.label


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


def csv_text(head: Iterable[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table in which no cell of text is one that a spreadsheet would run."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(head)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def write_csv(points: Iterable[Point], path: Path) -> None:
    """Write the points in UTF-8."""
    head = (field.name for field in dataclasses.fields(Point))
    path.write_bytes(csv_text(head, map(dataclasses.astuple, points)).encode())


def read_csv(path: Path) -> list[Point]:
    """Read what `write_csv` wrote, or some of its columns: a codec, a rate and a PSNR at least."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file, skipinitialspace=True)
            rows = [(reader.line_num, row) for row in reader]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (UnicodeDecodeError, csv.Error) as error:
        raise InputError(f"{path} is no CSV file in UTF-8") from error
    if not rows:
        raise InputError(f"{path} holds no points")
    return [_point(row, f"{path}, line {line}") for line, row in rows]


def _point(row: dict[str, str], where: str) -> Point:
    values: dict[str, Any] = {}
    for field in dataclasses.fields(Point):
        cell = row.get(field.name) or ""
        try:
            values[field.name] = _value(cell, field.type)
        except (ValueError, OverflowError):
            raise InputError(f"{where}: {field.name} must be a number, not '{cell}'") from None
    rates, psnrs = (
        [values[name] for name in names if (row.get(name) or "").strip()]
        for names in (("bytes", "bps", "bpp"), ("psnr", "mosaic_psnr"))
    )
    if not (values["codec"] and rates and psnrs):
        raise InputError(f"{where} needs a codec, bytes, bps or bpp, and psnr or mosaic_psnr")
    if not all(0 < rate < math.inf for rate in rates):
        raise InputError(f"{where}: a rate must be above 0")
    if values["qp"] is None and math.inf not in psnrs:
        values["qp"] = math.nan
    return Point(**values | {"label": values["label"] or values["codec"]})


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _FORMULA.sub("'", printable(value))
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    return value


def _value(cell: str, kind: object) -> Any:
    if kind is str:
        return cell.removeprefix("'") if _FORMULA.match(cell) else cell
    if not cell.strip():
        return math.nan if kind is float else None
    return round(float(cell)) if kind == int | None else float(cell)
