from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lfgnn.io.source import read_source
from lfgnn.optics.geometry.gridfile import read_grid
from lfgnn.optics.simulation.simulator import Design, simulate

SMALL = ("height=160", "width=200")


@pytest.fixture(autouse=True)
def in_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("output", ["a & b.LFR", "x.RAW", "x.tif", "x.png", "x.npy", "folder"])
def test_simulated_files_calibrate_to_their_true_grid(cli, output):
    (made,) = cli("simulate", f"output={output}", "seed=4", *SMALL, "json=true").records
    capture = simulate(4, Design((160, 200)))
    for key, frame in (("output", capture.frame), ("white", capture.white)):
        assert np.array_equal(read_source(made[key]).frame.samples, frame.samples)
    assert read_grid(made["grid"]) == capture.grid
    done = cli("calibrate", made["output"], f"white={Path(made['white']).parent}", "json=true")
    (found,) = done.records
    assert Path(made["white"]).name in done.err
    assert (found["origin"], found["output"]) == ("white image", made["output"] + ".grid.json")
    assert found["fit_error"] < 0.1
    assert read_grid(found["output"]).pitch == pytest.approx(14.29, abs=0.02)


def test_outputs_are_kept_and_bad_settings_write_nothing(cli):
    cli("simulate", *SMALL, "bits=14", status=2)
    cli("simulate", *SMALL, "pitch=0", status=2)
    assert not list(Path().iterdir())
    cli("simulate", *SMALL)
    before = Path("simulated.lfr").read_bytes()
    cli("simulate", *SMALL, "seed=1", status=1)
    assert Path("simulated.lfr").read_bytes() == before
    cli("simulate", *SMALL, "seed=1", "overwrite=true")
    assert Path("simulated.lfr").read_bytes() != before


def test_an_embedded_white_image_is_used(cli, write_shot, small_capture):
    shot = write_shot(Path("shot.lfr"), white=small_capture.white)
    assert "from the white image" in cli("calibrate", shot).out


def test_the_overlay_marks_the_bright_lenslets(cli, write_shot, small_capture):
    white = write_shot(Path("white.lfr"), frame=small_capture.white)
    cli("calibrate", white, "output=grid.json", "overlay=true")
    picture = np.array(Image.open("grid.png")).astype(int)
    marked = (picture == (255, 0, 0)).all(-1)
    beside = np.roll(marked, (1, 1), (0, 1)) & ~marked
    assert np.percentile(picture[beside], 5) > np.median(picture)


def test_a_frame_without_lenslets_fails_and_the_rest_go_on(cli, shot):
    np.save("flat.npy", np.zeros((64, 64), np.uint8))
    done = cli("calibrate", "flat.npy", shot, "output=grids", status=1)
    assert "flat.npy: shows no lenslet grid" in done.err
    assert [path.name for path in Path("grids").iterdir()] == ["shot.LFR.grid.json"]


def test_two_inputs_of_one_name_do_not_share_a_grid_file(cli, write_shot):
    shots = write_shot(Path("a/x.LFR")), write_shot(Path("b/x.LFR"))
    assert "x.LFR.grid.json" in cli("calibrate", *shots, "output=o", "overwrite=true", status=2).err
    assert not Path("o").exists()
