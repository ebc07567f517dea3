"""Nothing is called lossless, and nothing is written, that a decoder would not bear out."""

import dataclasses
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

import lfgnn
from lfgnn.codec.engine import Engine
from lfgnn.codec.pipeline import preparation, provenance
from lfgnn.codec.pipeline.passes import Passes
from lfgnn.codec.pipeline.tracks import TrackCoder
from lfgnn.codec.registry import ENGINES
from lfgnn.optics.calibration.choice import Choice
from lfgnn.optics.geometry.grid import Grid

LIVE = "effort=live"
KEYS = {
    "archive": ["effort=fast"],
    "recording": ["effort=fast"],
    "live": [LIVE],
    "lifting": ["codec=dglt", "bayer=grbg"],
    "layered": ["codec=layered", "effort=fast", "bayer=none"],
}


def plant(monkeypatch, fault):
    """Pass all that an engine codes through `fault`. Gives the names of the engines that ran."""
    ran, encode = [], Engine.encode

    def faulty(engine, *given):
        coded = encode(engine, *given)
        ran.append(coded.engine or engine.name)
        return fault(coded)

    monkeypatch.setattr(Engine, "encode", faulty)
    return ran


def flip_a_bit(coded):
    chunks = list(coded.chunks)
    largest = bytearray(chunks[number := int(np.argmax(list(map(len, chunks))))])
    largest[len(largest) // 2] ^= 16
    chunks[number] = bytes(largest)
    return dataclasses.replace(coded, chunks=chunks)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_fault_in_any_encoder_fails_and_leaves_no_stream(cli, small_capture, monkeypatch, engine):
    samples = small_capture.frame.samples
    np.save("a.npy", [samples, samples[::-1]] if engine == "recording" else samples)
    ran = plant(monkeypatch, flip_a_bit)
    assert "does not decode to it" in cli("encode", "a.npy", *KEYS[engine], status=1).err
    assert ran == [engine] and os.listdir() == ["a.npy"]  # noqa: PTH208


@pytest.mark.parametrize(("keys", "error"), [({}, 1), ({"max_error": 2}, 3)])
def test_a_broken_bound_is_an_error(pages, monkeypatch, keys, error):
    plant(monkeypatch, lambda coded: dataclasses.replace(coded, reconstruction=pages[:3] + error))
    with pytest.raises(lfgnn.InputError, match=f"changed a sample by {error}"):
        lfgnn.encode(lfgnn.Frame(pages[:3], 12), effort="live", **keys)


def change_in_place(path, at):
    """Flip a bit, and leave the file's size and time as they were."""
    status, data = path.stat(), bytearray(path.read_bytes())
    data[data.index(at) if isinstance(at, bytes) else at] ^= 1
    with path.open("r+b") as file:
        file.write(data)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("after", [(TrackCoder, "add"), (Passes, "code")], ids=["coding", "proof"])
@pytest.mark.parametrize(
    ("name", "at"), [("a.tif", 2000), ("a.tif", b"larva"), ("zip.tif", b"larva"), ("a.TXT", b"{")]
)
def test_a_source_that_changes_is_an_error_whatever_its_time_says(
    cli, pages, write_shot, monkeypatch, name, at, after, threads
):
    for file, compression in (("a.tif", None), ("zip.tif", "zlib")):
        tifffile.imwrite(file, pages[:9], description="larva", compression=compression)
    write_shot(Path("a.RAW"), raw=True)
    step = getattr(*after)

    def then_change(*given, **named):
        result = step(*given, **named)
        change_in_place(Path(name), at)
        return result

    monkeypatch.setattr(*after, then_change)
    source = name.replace("TXT", "RAW")
    said = cli("encode", source, LIVE, f"threads={threads}", status=1).err
    assert "changed while it was read" in said and not Path(f"{source}.lfg").exists()


def test_compressed_samples_are_compared_with_a_fresh_read(cli, pages, monkeypatch):
    def misread(stack):
        return dataclasses.replace(stack, read=lambda start, stop: stack.read(start, stop) ^ 1)

    monkeypatch.setattr(preparation, "_held", misread)
    tifffile.imwrite("a.tif", pages[:9], compression="zlib")
    assert "changed" in cli("encode", "a.tif", LIVE, status=1).err


def record(pages):
    with lfgnn.create("run.lfg", effort="live") as writer:
        for page in pages:
            writer.append(page)


@pytest.mark.parametrize("fault", ["grid", "tables"])
def test_a_header_that_a_decoder_would_refuse_is_never_written(pages, monkeypatch, fault):
    if fault == "grid":
        grid = Grid("square", 0.45, 0.45, 0.0, (1.0, 1.0))
        monkeypatch.setattr(preparation, "choose", lambda *given: Choice(None, grid))
    else:
        plant(monkeypatch, lambda coded: dataclasses.replace(coded, tables={}))
    for write in (record, lambda pages: lfgnn.encode(lfgnn.Frame(pages, 12), effort="live")):
        with pytest.raises(lfgnn.InputError, match="a decoder would refuse"):
            write(pages[:3])
    assert not Path("run.lfg").exists()


@pytest.mark.parametrize(
    "fields", [{"domain": "linear"}, {"offset": -5}, {"camera": lfgnn.Camera(gains=(np.nan,) * 3)}]
)
def test_a_frame_that_no_header_can_describe_is_refused(pages, fields):
    with pytest.raises(lfgnn.InputError, match="a decoder would refuse"):
        lfgnn.encode(lfgnn.Frame(pages[:3], 12, **fields), effort="live")


def test_a_found_grid_that_no_stream_can_hold_is_no_grid(small_capture, monkeypatch):
    grid = Grid("square", 0.45, 0.45, 0.0, (1.0, 1.0))
    monkeypatch.setattr("lfgnn.optics.calibration.finding.correct_pitch", lambda *given: grid)
    stream = lfgnn.encode(lfgnn.Frame(small_capture.white.samples, 10), effort="live")
    assert lfgnn.open(stream).grid is None


@pytest.mark.parametrize(
    ("word", "shift"), [("i4", -70_000), (">u4", 100_000), ("i8", -(1 << 62)), ("u8", 1 << 63)]
)
def test_wide_words_far_from_zero_come_back(cli, pages, word, shift):
    np.save("a.npy", numbers := (pages[:3].astype(word) + shift).astype(word))
    (facts,) = cli("encode", "a.npy", LIVE, "json=true").records
    assert (facts["restores"], facts["bits"], facts["stored"]) == ("bytes", 10, False)
    assert np.array_equal(lfgnn.open("a.npy.lfg").array, numbers)
    cli("encode", "a.npy", LIVE, "max_error=2", "output=b.lfg")
    lfgnn.restore("b.lfg", "b.npy")
    assert np.abs(np.load("b.npy").astype(object) - numbers.astype(object)).max() == 2


def test_info_promises_nothing_that_encode_refuses(cli, pages):
    colour = np.repeat(pages[:6, ..., None], 3, -1)
    colour[5, 0, 0, 1] += 1
    np.save("colour.npy", colour)
    np.save("wide.npy", pages[:2].astype(np.int32) * 1000)
    for name, cause in (("colour.npy", "colour picture"), ("wide.npy", "16 bits cannot hold")):
        for command in ("info", "encode"):
            assert cause in cli(command, name, status=1).err


def test_python_verifies_on_request_and_warns_of_a_lossy_file(pages, monkeypatch, caplog):
    frame = lfgnn.Frame(pages[:3], 12)
    for keys in ({}, {"max_error": 2}):
        lfgnn.restore(lfgnn.encode(frame, effort="live", verify=True, **keys), f"{len(keys)}.npy")
        assert ("lossy" in caplog.text) == bool(keys)
    plant(monkeypatch, flip_a_bit)
    with pytest.raises(lfgnn.InputError, match="does not decode to it"):
        lfgnn.encode(frame, effort="live", verify=True)


def test_a_frame_whose_file_changed_under_the_reader_is_not_called_exact(pages, monkeypatch):
    def late_hash(path, file_hash=provenance.file_hash):
        change_in_place(path, 2000)
        return file_hash(path)

    monkeypatch.setattr(provenance, "file_hash", late_hash)
    np.save("a.npy", pages[:3])
    with pytest.raises(lfgnn.InputError, match="changed while it was read"):
        lfgnn.encode(lfgnn.read("a.npy"), effort="live")


def test_a_later_run_keeps_a_stream_in_the_display_domain(cli, write_shot):
    Path("in").mkdir()
    write_shot(Path("in/a.LFR"))
    for status in ("done", "kept"):
        (facts,) = cli("encode", "in", "output=out", LIVE, "domain=display", "json=true").records
        assert facts["status"] == status
