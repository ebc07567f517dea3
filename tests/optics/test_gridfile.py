import json
import math

import numpy as np
import pytest

from lfgnn.errors import CalibrationError, InputError
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import grid_json, read_grid

GRID = Grid("hex", 14.29115, 12.380707, -0.00054261, (1030.016, 767.318))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_grid_comes_back_exactly(tmp_path, encoding):
    text = grid_json(GRID, fit_error=0.1).replace("\n", "\r\n")
    (tmp_path / "grid").write_bytes(text.encode(encoding) + b"\0\0")
    assert read_grid(tmp_path / "grid") == GRID


@pytest.mark.parametrize("shifted", [1, 2])
def test_the_toolbox_grid_has_the_toolbox_centres(tmp_path, shifted):
    model = {"HSpacing": 14, "VSpacing": 12, "HOffset": 5, "VOffset": 8, "Rot": 0.01}
    model |= {"Orientation": "horz", "FirstPosShiftRow": shifted}
    (tmp_path / "MOD.grid.json").write_text(json.dumps({"LensletGridModel": model}))
    ours = read_grid(tmp_path / "MOD.grid.json").centres(*np.mgrid[-2:9, -2:9]).reshape(-1, 2)
    for row, column in np.ndindex(3, 3):
        place = complex(column * 14 + 7 * (row % 2 == shifted - 1), row * 12)
        theirs = complex(4, 7) + place * complex(math.cos(0.01), math.sin(0.01))
        assert np.abs(ours @ [1, 1j] - theirs).min() < 1e-9


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pitch": None}, "pitch is missing"),
        ({"pitch": "14,3"}, "pitch is '14,3'"),
        ({"row_pitch": 2e-5}, "row_pitch is 2e-05"),
        ({"rotation": 90}, "radians"),
        ({"rotation": math.nan}, "rotation is nan"),
        ({"tiling": "hexagon"}, '"hex" or "square"'),
        ({"centre": [1]}, "centre must be"),
        ({"centre": [1e12, 0]}, "far off"),
    ],
)
def test_a_bad_field_is_named(tmp_path, change, cause):
    (tmp_path / "g.json").write_text(json.dumps(json.loads(grid_json(GRID)) | change))
    with pytest.raises(InputError, match=rf"g\.json: .*{cause}") as raised:
        read_grid(tmp_path / "g.json")
    assert not isinstance(raised.value, CalibrationError)


def test_words_may_have_any_letter_case(tmp_path):
    (tmp_path / "own.json").write_text(grid_json(GRID).upper())
    assert read_grid(tmp_path / "own.json") == GRID
    model = {"HSpacing": 14, "VSpacing": 12, "HOffset": 5, "VOffset": 8, "Rot": 0}
    text = json.dumps({"LensletGridModel": model | {"Orientation": "horz", "FirstPosShiftRow": 2}})
    (tmp_path / "toolbox.json").write_text(text.swapcase())
    assert read_grid(tmp_path / "toolbox.json") == Grid("hex", 14, 12, 0, (4, 7))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('\n\n{"pitch": 14\r\n "rotation": 0}', "line 4, column 2, at '\"rotation"),
        ("\n  pitch = 14", "line 2, column 3, at 'pitch = 14'"),
        ('{"pitch": 14,', "line 1, column 14, where the text ends"),
        ('{"pitch": 14, "Pitch": 15}', "Pitch is given twice"),
    ],
)
def test_the_place_of_a_fault_is_named(tmp_path, text, cause):
    (tmp_path / "g.json").write_bytes(text.encode())
    with pytest.raises(InputError, match=cause):
        read_grid(tmp_path / "g.json")
