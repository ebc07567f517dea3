import io
import logging
import tarfile
import zipfile

import numpy as np
import pytest
import tifffile

from lfgnn.errors import CalibrationError, InputError
from lfgnn.io.formats import NotRawError
from lfgnn.io.frame import Camera, Frame
from lfgnn.io.lytro import bundles
from lfgnn.io.whites import find_white


def frame(serial="B1", zoom=100, focus=10, shape=(6, 8)):
    camera = Camera(64, 1023, serial=serial, zoom_step=zoom, focus_step=focus)
    return Frame(np.zeros(shape, np.uint16), 10, "grbg", camera)


@pytest.fixture
def files(lytro):
    """By name. Each white image is flat, and its level tells which it is."""
    whites = {
        500: {"serial": "B2", "zoom": 100, "focus": 10},
        600: {"zoom": 90, "focus": 500},
        700: {"zoom": 90, "focus": -200},
        800: {"zoom": 120, "focus": 10},
        900: {"zoom": 100, "focus": 10, "dark": True},
        66: {"zoom": 100, "focus": 10},
    }
    made = {}
    for level, settings in whites.items():
        made[f"unit/MOD_{level}.RAW"] = lytro.packed(np.full((6, 8), level))
        made[f"unit/MOD_{level}.txt"] = lytro.white_sidecar(**settings)
    return made


def as_folder(path, files, lytro=None):
    for name, content in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content)
    return path


def as_tar(path, files, lytro=None, mode="w"):
    with tarfile.open(path / "caldata", mode) as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return path / "caldata"


def as_compressed_tar(path, files, lytro):
    return as_tar(path, files, mode="w:gz")


def as_zip_in_a_folder(path, files, lytro):
    with zipfile.ZipFile(path / "backup.bin", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def as_lytro_volumes(path, files, lytro):
    """Frames in one volume, and their sidecars in the next."""
    for volume in range(2):
        part = list(files.items())[volume::2]
        listed = [
            {"name": "C:\\" + n.replace("/", "\\"), "dataRef": lytro.name(c)} for n, c in part
        ]
        sections = [lytro.section(lytro.text({"files": listed}), b"M")]
        sections += [lytro.section(content) for _, content in part]
        (path / f"data.C.{volume}").write_bytes(lytro.container(sections))
    return path / "data.C.0"


@pytest.mark.parametrize(
    "store", [as_folder, as_tar, as_compressed_tar, as_zip_in_a_folder, as_lytro_volumes]
)
def test_serial_then_zoom_then_focus(lytro, files, tmp_path, caplog, store):
    caplog.set_level(logging.INFO)
    path = store(tmp_path, files, lytro)
    before = sorted(tmp_path.rglob("*"))
    assert find_white(path, frame()).samples[0, 0] == 700
    assert "MOD_700.RAW (serial B1, zoom 90, focus -200" in caplog.text
    assert find_white(path, frame(zoom=115)).samples[0, 0] == 800
    assert find_white(path, frame("b2", zoom=-900)).samples[0, 0] == 500
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("wanted", [frame("B9"), frame(None), frame(shape=(4, 4))])
def test_a_miss_shows_what_was_wanted_and_found(files, tmp_path, wanted):
    with pytest.raises(CalibrationError, match=r"wanted .*zoom 100.*found 4 of serial B1, 8×6"):
        find_white(as_folder(tmp_path, files), wanted)


def test_the_units_serial_overrides_the_sidecars(files, tmp_path):
    files["unit/unit_info.json"] = b'{"camera": {"serialNumber": "B7"}}'
    assert find_white(as_folder(tmp_path, files), frame("B7")).samples[0, 0] == 500


def test_a_parser_is_not_blamed_on_calibration(files, tmp_path, caplog):
    files["unit/MOD_500.txt"] = b"{broken"
    folder = as_folder(tmp_path / "whites", files)
    assert find_white(folder, frame()).samples[0, 0] == 700
    assert "MOD_500.RAW" in caplog.text
    cut = as_tar(tmp_path, files)
    cut.write_bytes(cut.read_bytes()[:1700])
    (tmp_path / "notes.md").write_text("hello")
    for path in (folder, folder / "unit/MOD_500.RAW", cut, tmp_path / "notes.md", tmp_path / "no"):
        with pytest.raises(InputError, match="white=") as raised:
            find_white(path, frame("B2"))
        assert not isinstance(raised.value, CalibrationError | NotRawError)


def test_a_named_file_is_used_even_from_another_camera(files, tmp_path, caplog):
    path = as_folder(tmp_path, files) / "unit/MOD_500.txt"
    assert find_white(path, frame()).samples[0, 0] == 500
    assert "from camera B2" in caplog.text
    with pytest.raises(CalibrationError, match="is 8×6 and the frame 4×4"):
        find_white(path, frame(shape=(4, 4)))


def test_a_home_made_white_frame(tmp_path):
    tifffile.imwrite(tmp_path / "Flat field.tif", np.full((6, 8), 4000, np.uint16))
    tifffile.imwrite(tmp_path / "sample.tif", np.full((6, 8), 300, np.uint16))
    for path in (tmp_path, tmp_path / "Flat field.tif"):
        white = find_white(path, frame())
        assert (white.samples[0, 0], white.bayer, white.camera.black) == (4000, "grbg", 256)


@pytest.mark.parametrize(
    ("limit", "cause"), [("MAX_ARCHIVE_BYTES", "bytes"), ("MAX_SECTIONS", "mem")]
)
def test_archives_are_limited(files, tmp_path, monkeypatch, limit, cause):
    monkeypatch.setattr(bundles, limit, 5)
    with pytest.raises(InputError, match=f"{cause}.*over the limit"):
        find_white(as_tar(tmp_path, files), frame())


def test_lfp_readers_prefixes_may_differ_between_a_frame_and_its_sidecar(tmp_path, files):
    def exported(name):
        volume = 2 if name.endswith("RAW") else 3
        return f"data.C.{volume}__C__T1CALIB__{name.removeprefix('unit/')}"

    folder = as_folder(tmp_path, {exported(name): content for name, content in files.items()})
    assert find_white(folder, frame(zoom=119)).samples[0, 0] == 800
    for name in ("unit/MOD_600.RAW", "unit/MOD_600.txt"):
        assert find_white(folder / exported(name), frame()).samples[0, 0] == 600
