from dataclasses import replace

import numpy as np
import pytest

from lfgnn.errors import InputError
from lfgnn.io.formats import NotRawError, wrap
from lfgnn.io.lytro import raw
from lfgnn.io.source import companions, read_source, restore


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("name", "sidecar", "encoding"),
    [
        ("MOD_0001.RAW", "MOD_0001.TXT", "utf-8-sig"),
        ("a.b.raw", "a.b.json", "utf-16"),
        ("frame.bin", "frame_metadata.json", "utf-8"),
    ],
)
def test_a_frame_and_its_sidecar_come_back(lytro, tmp_path, restored, name, sidecar, encoding):
    samples = lytro.samples()
    samples[0, :3] = [0xFF << 2, 0xD8 << 2, 0xFF << 2]  # How a JPEG starts.
    text = lytro.white_sidecar("0042").decode().replace("\n", "\r\n")
    (tmp_path / name).write_bytes(lytro.packed(samples) + b"tail")
    (tmp_path / sidecar).write_bytes(text.encode(encoding) + b"\0\0\0")
    source = read_source(tmp_path / name)
    assert np.array_equal(source.frame.samples, samples)
    assert source.frame.camera.serial == "0042"
    assert companions(tmp_path / name) == [tmp_path / sidecar]
    (tmp_path / "out").mkdir()
    restored(source, tmp_path / "out" / name)
    assert files_in(tmp_path / "out") == files_in(tmp_path)


def test_lfpsplitter_files_are_16_bit_words(lytro, tmp_path, restored):
    samples = lytro.samples(12) << 4
    (tmp_path / "x_imageRef0.raw").write_bytes(samples.astype("<u2").tobytes())
    (tmp_path / "x_metadataRef.json").write_bytes(lytro.text(lytro.metadata(bits=12, old=True)))
    (tmp_path / "x_privateMetadataRef.json").write_text('{"camera": {"serialNumber": "A7"}}')
    source = read_source(tmp_path / "x_imageRef0.raw")
    assert np.array_equal(source.frame.samples, samples)
    assert (source.frame.bits, source.frame.camera.black) == (16, 1024)
    assert source.frame.camera.serial == "A7"
    (tmp_path / "out").mkdir()
    restored(source, tmp_path / "out" / "x_imageRef0.raw")
    assert files_in(tmp_path / "out") == files_in(tmp_path)


def test_a_note_of_the_same_name_is_not_the_sidecar(lytro, tmp_path):
    (tmp_path / "x.raw").write_bytes(lytro.packed(lytro.samples()))
    (tmp_path / "x.txt").write_text("taken at noon")
    (tmp_path / "x.json").write_bytes(lytro.text(lytro.metadata()))
    assert companions(tmp_path / "x.raw") == [tmp_path / "x.json"]


@pytest.mark.parametrize(
    ("size", "sidecar", "cause"),
    [
        (16_137_600, None, "bare F01 frame"),
        (60, b"{oops", r"\.TXT sidecar is not valid JSON"),
        (59, ..., "cut off, or the wrong sidecar"),
    ],
)
def test_what_is_wrong_is_named(lytro, tmp_path, size, sidecar, cause):
    (tmp_path / "x.RAW").write_bytes(bytes(size))
    if sidecar:
        (tmp_path / "x.TXT").write_bytes(lytro.white_sidecar() if sidecar is ... else sidecar)
    with pytest.raises(InputError, match=cause) as raised:
        read_source(tmp_path / "x.RAW")
    assert not isinstance(raised.value, NotRawError)


def test_a_wrapper_cannot_name_where_a_sidecar_goes(lytro):
    source = raw.take_apart(lytro.packed(lytro.samples()), {".TXT": lytro.white_sidecar()})[1]
    forged = wrap({"word": 10, "sidecars": [".py"]}, [b"", b"text"])
    with pytest.raises(InputError, match="no ending of a sidecar"):
        restore(replace(source, wrapper=forged), "out.RAW")
    with pytest.raises(InputError, match="name of the frame's sidecar"):
        restore(source, "out.TXT")


@pytest.mark.parametrize(
    ("name", "size", "bayer", "serial", "zoom", "pitch"),
    [
        ("IMG_0001__frame.json", 16_137_600, "bggr", None, 981, 9.9276),
        ("MOD_0015.TXT", 51_854_880, "grbg", "B5152102610", -560, 14.2961),
        ("lenslet_whiteimage.TXT", 51_854_880, "grbg", "B5143909630", -1040, 14.2983),
    ],
)
def test_real_sidecars_parse(data, name, size, bayer, serial, zoom, pitch):
    header = raw.parse_header({".TXT": (data / "real" / "metadata" / name).read_bytes()}, size)
    assert (header.bayer, header.camera.serial, header.camera.zoom_step) == (bayer, serial, zoom)
    assert header.camera.lenslets[0] == pytest.approx(pitch, abs=1e-4)


@pytest.mark.parametrize(
    ("frame", "sidecars", "strangers"),
    [
        ("x_imageRef0.raw", ["x_metadataRef0.json", "x_privateMetadataRef0.json"], []),
        ("x_imageRef0.raw", ["x_metadataRef1.json", "x_privateMetadataRef2.json"], []),
        ("x_imageRef1.raw", ["x_metadataRef1.json"], ["x_imageRef0.raw", "x_metadataRef0.json"]),
        ("data.C.0__C__MOD_0007.RAW", ["data.C.1__C__MOD_0007.TXT"], ["data.C.0__C__MOD_0006.TXT"]),
    ],
)
def test_sidecars_under_other_tools_names(lytro, tmp_path, restored, frame, sidecars, strangers):
    (tmp_path / frame).write_bytes(lytro.packed(lytro.samples()))
    for name in sidecars + strangers:
        (tmp_path / name).write_bytes(lytro.text(lytro.metadata() | {"name": name}))
    assert companions(tmp_path / frame) == [tmp_path / name for name in sidecars]
    (tmp_path / "out").mkdir()
    source = read_source(tmp_path / frame)
    restored(source, tmp_path / "out" / frame)
    own = {name: data for name, data in files_in(tmp_path).items() if name not in strangers}
    assert files_in(tmp_path / "out") == own


def test_a_frame_does_not_borrow_another_frames_metadata(lytro, tmp_path):
    for name in ("x_imageRef0.raw", "x_imageRef1.raw"):
        (tmp_path / name).write_bytes(lytro.packed(lytro.samples()))
    (tmp_path / "x_metadataRef0.json").write_bytes(lytro.text(lytro.metadata()))
    assert companions(tmp_path / "x_imageRef1.raw") == []


def test_a_stored_frame_gets_its_sidecar_from_the_kept_bytes(lytro, tmp_path, trip):
    (tmp_path / "x.RAW").write_bytes(lytro.packed(lytro.samples()))
    (tmp_path / "x.TXT").write_bytes(lytro.white_sidecar())
    assert np.array_equal(trip(tmp_path / "x.RAW").values[0], [lytro.samples()])
