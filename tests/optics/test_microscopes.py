import hashlib

import numpy as np
import pytest
import tifffile

from lfgnn.errors import UsageError
from lfgnn.io.frame import Camera, check_frame
from lfgnn.optics.simulation.recording import Recording
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.optics.simulation.specimens import SLICES, Bodies, Specimen

SMALL = Design.microscope(shape=(96, 128), pitch=16, rotation=0)


def test_a_released_seed_gives_the_released_samples():
    capture = simulate(0, Design((40, 60)))
    samples = capture.frame.samples.tobytes() + capture.white.samples.tobytes()
    assert hashlib.sha256(samples).hexdigest()[:16] == "0c73ad26f687a1ae"


@pytest.mark.parametrize("seed", range(12))
def test_random_microscopes_give_sound_frames(seed):
    design = Design.random_microscope(seed, (1 + 9 * seed, 100 - 9 * seed))
    frame = simulate(seed, design).frame
    check_frame(frame)
    assert (frame.shape, frame.bits, frame.bayer) == (design.shape, design.bits, "none")


def test_a_bead_moves_by_its_disparity_and_hides_nothing():
    places = np.array([[0.0, 10, 20], [SLICES - 1, 10, 20]])
    beads = Bodies(places, np.full((2, 2), 1.5), np.zeros(2), np.ones(2), np.arange(2))
    ones = np.ones((SLICES, 20, 40), np.float32)
    specimen = Specimen(beads, ones, 0 * ones, np.linspace(2, -1, SLICES), 1, absorbs=False)
    lenslets = np.array([np.arange(40.0), np.full(40, 10)])
    together, apart = (specimen.radiance(lenslets, np.array([[u], [0]]))[:, 0] for u in (0, 4))
    assert sorted(np.argsort(apart)[-2:]) == [20 - 2 * 4, 20 + 4]
    assert together[20] == pytest.approx(apart[12] + apart[24])


def test_a_microscope_has_an_offset_that_only_its_dark_frame_tells():
    capture = simulate(0, Design.microscope(shape=(64, 64), black=320, level_step=16))
    assert capture.frame.camera == Camera()
    assert capture.dark.samples.mean() == pytest.approx(320, abs=1)
    assert not (capture.frame.samples % 16).any()


def test_pages_are_the_truth_plus_fresh_noise():
    recording = Recording(1, SMALL, frames=9)
    errors = [
        (recording.page(n) - recording.true_page(n)) / recording.true_noise(n) for n in (8, 2)
    ]
    assert np.mean(errors) == pytest.approx(0, abs=0.03)
    assert np.std(errors) == pytest.approx(1, abs=0.03)
    assert abs(np.mean(errors[0] * errors[1])) < 0.04
    assert np.array_equal(Recording(1, SMALL, 3).stack().frame().samples[2], recording.page(2))


def test_the_fixed_pattern_stays():
    design = Design.microscope(shape=(96, 128), exposure=0, pattern=1.6, read_noise=1.6)
    pages = Recording(0, design, frames=2).stack().frame().samples
    assert np.corrcoef(pages.reshape(2, -1))[0, 1] == pytest.approx(0.5, abs=0.05)


def test_a_specimen_flashes_or_drifts_as_asked():
    still, flashing = (Recording(2, SMALL, 40, flash=flash) for flash in (0, 1))
    assert np.array_equal(still.true_page(0), still.true_page(39))
    gains = [(flashing.true_page(n) / still.true_page(n)).max() for n in range(0, 40, 4)]
    assert max(gains) > 1.3
    assert np.ptp(gains) > 0.1
    flawless = {"noise": 0, "pattern": 0, "blemish": 0, "falloff": 0}
    design = Design.microscope(shape=(96, 128), pitch=16, rotation=0, **flawless)
    drifting = Recording(2, design, 5, flash=0, drift=0.5)
    assert drifting.true_page(4)[:, 32:] == pytest.approx(drifting.true_page(0)[:, :-32], rel=1e-3)
    with pytest.raises(UsageError):
        Recording(frames=0)


@pytest.mark.parametrize(("name", "load"), [("r.tif", tifffile.imread), ("r.npy", np.load)])
def test_the_command_writes_a_recording(cli, tmp_path, name, load):
    keys = ("scene=cells", "height=96", "width=128", "pitch=16", "rotation=0", "frames=3")
    (made,) = cli("simulate", f"output={tmp_path / name}", *keys, "json=true").records
    recording = Recording(0, SMALL, 3)
    assert np.array_equal(load(made["output"]), recording.stack().frame().samples)
    assert np.array_equal(load(made["dark"]), recording.dark().samples)
    assert "one frame" in cli("simulate", f"output={tmp_path}/r.png", *keys, status=2).err
