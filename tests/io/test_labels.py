import json
from dataclasses import replace

import numpy as np
import pytest

from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import Camera, Frame
from lfgnn.io.images import dng
from lfgnn.io.labels import Labels, labelled, relabelled
from lfgnn.io.lytro.metadata import lytro_header
from lfgnn.io.source import read_source
from lfgnn.io.stack import Stack

SAMPLES = np.arange(100, 700, dtype=np.uint16).reshape(20, 30)
STACK = Stack.of(Frame(SAMPLES, 10))


def test_a_dark_recording_gives_each_pixel_its_mean_and_changes_no_sample(tmp_path):
    np.save(tmp_path / "dark.npy", np.stack([SAMPLES // 10, SAMPLES // 10 + 3]))
    (stack,) = labelled([STACK], Labels(dark=tmp_path / "dark.npy"), states_bayer=False)
    assert np.array_equal(stack.camera.dark, SAMPLES // 10 + 1.5)
    assert stack.camera.to_dict() == {"black": 41}
    assert np.array_equal(stack.frame().samples, SAMPLES)


def test_black_counts_in_the_numbers_of_the_file():
    signed = replace(STACK, word="int16", offset=-50)
    assert labelled([signed], Labels(black=20), False)[0].camera.black == 70
    assert labelled([signed], Labels(), False)[0].camera.black == 50


def test_only_a_stated_depth_tells_the_saturation():
    assert labelled([STACK], Labels(), False)[0].camera.saturation is None
    assert labelled([STACK], Labels(bits=10), False)[0].camera.saturation == 1023
    assert relabelled(STACK, Labels(bits=12)).page(0).saturation == 4095


def test_labels_that_do_not_fit_are_refused(tmp_path):
    np.save(tmp_path / "dark.npy", SAMPLES[:10])
    with pytest.raises(InputError, match="dark frame is 30×10"):
        relabelled(STACK, Labels(dark=tmp_path / "dark.npy"))
    with pytest.raises(InputError, match="bits=10 or more"):
        relabelled(STACK, Labels(bits=9)).page(0)
    with pytest.raises(InputError, match="black=1023"):
        relabelled(STACK, Labels(bits=10, black=1023))
    for keys in ({"black": -1}, {"bits": 17}, {"black": 1, "dark": tmp_path}):
        with pytest.raises(UsageError):
            Labels(**keys)


def test_a_linearisation_table_is_kept_to_within_a_level():
    table = np.rint(64 + (np.arange(1024) / 8) ** 2)
    tags = {"LinearizationTable": table, "BlackLevel": [164], "WhiteLevel": [table[1000]]}
    camera = Camera.from_dict(json.loads(json.dumps(dng.camera(tags).to_dict())))
    knots = np.reshape(camera.linearisation, (-1, 2))
    assert np.abs(np.interp(np.arange(1024), *knots.T) - table).max() <= 1
    assert (camera.black, camera.saturation) == (80, 1000)
    assert Camera.from_dict({"linearisation": [5, 0, 5, 9]}).linearisation is None


def test_the_sensor_offset_runs_from_the_lenslet_and_the_bias_is_read():
    mla = {"lensPitch": 20, "sensorOffset": {"x": 6, "y": -2}}
    image = {"width": 100, "height": 80, "modulationExposureBias": -1.125}
    metadata = {"image": image, "devices": {"sensor": {"pixelPitch": 2}, "mla": mla}}
    camera = lytro_header("lytro", metadata, {}, 100 * 80 * 12 // 8).camera
    assert (camera.lenslets[3:], camera.exposure_bias) == ((47, 41), -1.125)


@pytest.mark.parametrize("name", ["IMG_1", "IMG_3", "IMG_4"])
def test_real_f01_mosaics_keep_their_black_level(data, name):
    assert read_source(data / f"real/f01/{name}.jpg", "bggr").frame.camera.black == 10
