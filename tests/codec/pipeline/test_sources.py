"""Whole files through `encode` and `decode`: what is promised of them, and what is said."""

import dataclasses
import io
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import lfgnn
from lfgnn.codec.pipeline import proof
from lfgnn.codec.pipeline.tracks import TrackCoder

FAST = "effort=live"


@pytest.fixture
def mosaic(small_capture):
    return small_capture.frame.samples


def round_trip(cli, name, *keys):
    """What `encode` printed, and whether the file came back byte for byte."""
    done = cli("encode", name, FAST, "verify=true", "overwrite=true", *keys)
    cli("decode", f"{name}.lfg", "output=back/", "overwrite=true")
    return done, Path("back", name).read_bytes() == Path(name).read_bytes()


def within_bound(name):
    return Path(f"{name}.lfg").stat().st_size <= 1.01 * Path(name).stat().st_size + 1000


def test_compressed_samples_are_not_called_the_same_bytes_unless_exact(cli, mosaic):
    Image.fromarray(mosaic).save("a.png", compress_level=1)
    done, _ = round_trip(cli, "a.png")
    assert "not the same bytes" in done.out and "byte for byte" not in done.out
    assert np.array_equal(np.array(Image.open("back/a.png")), mosaic)
    done, same = round_trip(cli, "a.png", "exact=true")
    assert same and "byte for byte" in done.out and within_bound("a.png")
    with lfgnn.open("a.png.lfg") as reader:
        assert np.array_equal(reader.array[5:9, ::7], mosaic[5:9, ::7])
        assert reader.view(0, 0).samples.any()
    cli("encode", "a.png", "exact=true", "qp=4", status=2)


def test_exact_keeps_the_views_of_another_codec_and_says_what_that_costs(cli, mosaic):
    Image.fromarray(mosaic).save("a.png")
    done, same = round_trip(cli, "a.png", "exact=true", "codec=dglt", "bayer=grbg")
    assert same and "% of the source's size" in done.err
    assert lfgnn.open("a.png.lfg").frame_track.group(0).engine.by_views


def test_a_resumed_run_with_exact_replaces_a_stream_that_is_not(cli, mosaic):
    Path("in").mkdir()
    Image.fromarray(mosaic).save("in/a.png")
    runs = [("exact=false", "done", "samples"), ("exact=true", "done", "bytes")]
    for key, status, restores in [*runs, ("exact=false", "kept", "bytes")]:
        (facts,) = cli("encode", "in", "output=out", FAST, key, "json=true").records
        assert (facts["status"], facts["restores"]) == (status, restores)


def test_a_jpeg_takes_no_more_room_and_needs_no_library_to_come_back(cli, mosaic, monkeypatch):
    Image.fromarray((mosaic >> 2).astype(np.uint8)).save("a.jpg", quality=85)
    done, same = round_trip(cli, "a.jpg")
    assert same and within_bound("a.jpg") and "stored as it is" in done.out
    assert np.array_equal(lfgnn.decode("a.jpg.lfg").samples, np.array(Image.open("a.jpg")))
    monkeypatch.setattr("lfgnn.io.parts.read_stored", None)
    lfgnn.restore("a.jpg.lfg", "again.jpg")
    assert Path("again.jpg").read_bytes() == Path("a.jpg").read_bytes()


def test_a_lossy_stream_of_a_jpeg_does_not_hold_the_jpeg(cli, mosaic):
    Image.fromarray((mosaic >> 2).astype(np.uint8)).save("a.jpg", quality=95, comment="f/2")
    round_trip(cli, "a.jpg", "max_error=30")
    small = lfgnn.encode(lfgnn.read("a.jpg"), effort="live", max_error=30)
    assert len(small) == Path("a.jpg.lfg").stat().st_size < Path("a.jpg").stat().st_size / 2
    assert Image.open("back/a.jpg").info["comment"] == b"f/2"


@pytest.mark.parametrize("effort", ["live", "fast"])
def test_no_lossless_stream_outgrows_its_source(cli, write_shot, small_capture, effort):
    noise = np.random.default_rng(0).integers(0, 1024, (192, 240), np.uint16)
    frame = dataclasses.replace(small_capture.frame, samples=noise)
    write_shot(Path("noise.lfr"), frame=frame)
    write_shot(Path("noise.RAW"), frame=frame, raw=True)
    np.save("tiny.npy", noise[:2, :3])
    tifffile.imwrite("repeats.tif", np.tile(noise[:3], (300, 1)), compression="lzma")
    for name in ("noise.lfr", "tiny.npy", "repeats.tif", "noise.RAW"):
        _, same = round_trip(cli, name, f"effort={effort}")
        sidecar = Path("noise.TXT").stat().st_size * name.endswith("RAW")
        size = Path(name).stat().st_size + sidecar
        assert same and Path(f"{name}.lfg").stat().st_size <= 1.01 * size + 1000, name
        assert np.array_equal(lfgnn.decode(f"{name}.lfg").samples, lfgnn.read(name).samples)
    assert Path("back/noise.TXT").read_bytes() == Path("noise.TXT").read_bytes()


@pytest.mark.parametrize("threads", [1, 2])
def test_a_file_whose_parts_do_not_add_up_is_stored(cli, mosaic, monkeypatch, threads):
    def forgetful(parts, out, put_together=proof.put_together):
        put_together(parts, whole := io.BytesIO())
        out.write(whole.getvalue()[:-1])

    monkeypatch.setattr(proof, "put_together", forgetful)
    np.save("a.npy", mosaic)
    done, same = round_trip(cli, "a.npy", f"threads={threads}")
    assert same and "do not give its bytes back" in done.err


def test_a_file_that_changes_while_it_is_read_gets_no_stream(cli, mosaic, monkeypatch):
    def add(*given, add=TrackCoder.add):
        with Path("a.npy").open("ab") as file:
            file.write(b"more")
        add(*given)

    monkeypatch.setattr(TrackCoder, "add", add)
    np.save("a.npy", mosaic)
    assert "changed while it was read" in cli("encode", "a.npy", FAST, status=1).err
    assert os.listdir() == ["a.npy"]  # noqa: PTH208


def test_pages_of_other_sizes_come_back_and_are_never_dropped_in_silence(cli, mosaic, caplog):
    with tifffile.TiffWriter("a.tif") as tiff:
        for page in (mosaic, mosaic[:90, :100], mosaic[::-1]):
            tiff.write(page, metadata=None)
    assert round_trip(cli, "a.tif")[1]
    assert "1 other page" in cli("info", "a.tif.lfg").out
    for source in ("a.tif", "a.tif.lfg"):
        assert "left out" in cli("decode", source, "output=b.npy", "overwrite=true").err
        assert np.array_equal(np.load("b.npy"), [mosaic, mosaic[::-1]])
    caplog.clear()
    lfgnn.read("a.tif")
    assert "left out" in caplog.text


def test_negative_numbers_keep_their_sign_in_every_output(cli, mosaic):
    signed = mosaic.astype(np.int16) - 150
    tifffile.imwrite("a.tif", signed)
    assert round_trip(cli, "a.tif")[1]
    cli("decode", "a.tif.lfg", "region=[0,0,9,9]", "output=b.npy")
    for got, wanted in (
        (np.load("b.npy"), signed[:9, :9]),
        (lfgnn.open("a.tif.lfg").array, signed),
    ):
        assert got.dtype == np.int16 and np.array_equal(got, wanted)


def test_a_stream_takes_the_time_of_its_source_and_gives_it_back(cli, write_shot):
    source, then = write_shot(Path("a.RAW"), raw=True), 1_300_000_000_123_456_000
    os.utime(source, ns=(then, then))
    round_trip(cli, "a.RAW")
    lfgnn.restore("a.RAW.lfg", "again.RAW")
    for name in ("a.RAW.lfg", "back/a.RAW", "back/a.TXT", "again.RAW"):
        assert Path(name).stat().st_mtime_ns == then


def test_decode_writes_the_mosaic_of_a_camera_file(cli, write_shot, mosaic):
    write_shot(Path("a.LFR"))
    cli("decode", "a.LFR")
    assert np.array_equal(tifffile.imread("a.LFR.tif"), mosaic)
    cli("decode", "a.LFR", "region=[1,2,3,4]", "output=b.npy")
    assert np.array_equal(np.load("b.npy"), mosaic[1:4, 2:6])
    assert ".tif" in cli("decode", "a.LFR", "output=b.LFR", status=2).err


def test_salvage_of_a_stored_file_spares_all_but_the_damaged_byte(cli):
    np.save("a.npy", np.random.default_rng(0).integers(0, 256, (300, 400), np.uint8))
    Image.fromarray(np.load("a.npy")).save("a.png")
    cli("encode", "a.png", "exact=true")
    stream = bytearray(Path("a.png.lfg").read_bytes())
    stream[60_000] ^= 1
    Path("a.png.lfg").write_bytes(stream)
    cli("decode", "a.png.lfg", "output=b.png", status=1)
    assert (
        "some of bytes" in cli("decode", "a.png.lfg", "output=b.png", "salvage=true", status=1).err
    )
    ours, theirs = (np.fromfile(name, np.uint8) for name in ("a.png", "b.png"))
    assert np.count_nonzero(ours != theirs) == 1


@pytest.mark.parametrize(
    "name",
    ["stacks/imagej.tif", "stacks/micromanager.tif", "camera/colorchart.dng", "f01/IMG_3.jpg"],
)
def test_real_files_come_back_byte_for_byte(cli, data, name):
    Path(Path(name).name).symlink_to(data / "real" / name)
    assert round_trip(cli, Path(name).name)[1] and within_bound(Path(name).name)
