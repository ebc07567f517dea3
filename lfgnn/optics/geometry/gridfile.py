"""Grid files: our own, and the Light Field Toolbox's `.grid.json`."""

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lfgnn.errors import InputError
from lfgnn.io.formats import blaming
from lfgnn.io.jsontext import as_number, as_numbers, look_up, parse_json
from lfgnn.io.limits import MAX_JSON_BYTES, check_limit
from lfgnn.optics.geometry.grid import Grid

MIN_PITCH, MAX_PITCH = 2, 4096


def grid_json(grid: Grid, **extra: Any) -> str:
    """Return the text of a grid file. Readers ignore the `extra` fields."""
    return json.dumps({**asdict(grid), **extra}, indent=2) + "\n"


def read_grid(path: str | os.PathLike[str]) -> Grid:
    """Read the grid in a file of either kind."""
    path = Path(path)
    try:
        if not path.is_file():
            raise InputError("is not a file; `lfgnn calibrate` writes one")
        with blaming("cannot be read"):
            check_limit(path.stat().st_size, MAX_JSON_BYTES, "bytes")
            tree = _folded(parse_json(path.read_bytes()))
        toolbox = look_up(tree, "lensletgridmodel") or (tree if "hspacing" in tree else None)
        grid = _toolbox_grid(toolbox) if toolbox else _own_grid(tree)
        check_grid(grid)
    except InputError as error:
        raise InputError(f"grid={path}: {error}") from None
    return grid


def check_grid(grid: Grid) -> None:
    """Refuse a grid that no camera has."""
    if grid.tiling not in ("hex", "square"):
        found = repr(grid.tiling) if grid.tiling else "missing"
        raise InputError(f'tiling is {found}; it must be "hex" or "square"')
    for name, pitch in (("pitch", grid.pitch), ("row_pitch", grid.row_pitch)):
        if not MIN_PITCH <= pitch <= MAX_PITCH:
            raise InputError(f"{name} is {pitch:g}; it must be {MIN_PITCH} to {MAX_PITCH} pixels")
    if not abs(grid.rotation) <= 2 * math.pi:
        raise InputError(f"rotation is {grid.rotation:g}; it must be in radians")
    if not all(abs(coordinate) <= 1e6 for coordinate in grid.centre):
        raise InputError("centre is far off any sensor; it must be a lenslet's x and y in pixels")


def _folded(tree: Any) -> Any:
    """Return the tree with its keys in lower case, so that they may be written in any."""
    if not isinstance(tree, dict):
        return tree
    folded: dict[str, Any] = {}
    for key, value in tree.items():
        name, value = key.strip().lower(), _folded(value)
        if name in folded and folded[name] != value:
            raise InputError(f"{key} is given twice, in different letter case; keep one")
        folded[name] = value
    return folded


def _numbers(tree: Any, *keys: str) -> list[float]:
    numbers = []
    for key in keys:
        value = look_up(tree, key.lower())
        number = as_number(value)
        if number is None:
            found = "is missing" if value is None else f"is {value!r:.40}"
            raise InputError(f"{key} {found}; a grid file needs numbers for {', '.join(keys)}")
        numbers.append(number)
    return numbers


def _own_grid(tree: dict[str, Any]) -> Grid:
    pitch, row_pitch, rotation = _numbers(tree, "pitch", "row_pitch", "rotation")
    centre = as_numbers(look_up(tree, "centre", "center"), 2)
    if centre is None:
        raise InputError("centre must be a lenslet's [x, y], in pixels")
    tiling = str(tree.get("tiling") or "").strip().lower()
    return Grid(tiling, pitch, row_pitch, rotation, (centre[0], centre[1]))


def _toolbox_grid(model: Any) -> Grid:
    """Its offsets count from 1, and its first row is the shifted one if FirstPosShiftRow is 1."""
    keys = ("HSpacing", "VSpacing", "Rot", "HOffset", "VOffset", "FirstPosShiftRow")
    pitch, row_pitch, rotation, x, y, shifted_row = _numbers(model, *keys)
    if str(look_up(model, "orientation") or "horz").strip().lower() != "horz":
        raise InputError(
            'Orientation is not "horz", the only one that lfgnn reads from this format'
        )
    shift = pitch / 2 if shifted_row == 1 else 0
    centre = (x - 1 + shift * math.cos(rotation), y - 1 + shift * math.sin(rotation))
    return Grid("hex", pitch, row_pitch, rotation, centre)
