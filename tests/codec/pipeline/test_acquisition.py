"""What a writer stores besides samples, and when its pages reach the disk."""

import datetime
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile

import lfgnn
from lfgnn.codec.pipeline.tracks import TrackCoder

RUN, FISH = Path("run.lfg"), {"fish": 3, "#": ["µ <&>", None]}
GRID = lfgnn.Grid("square", 8.0, 8.0, 0.0, (3.5, 3.5))
LAB = """
import os, signal, sys, threading, numpy as np, lfgnn
pages = np.load("pages.npy")

def record(name, pages, event=lambda: None):
    with lfgnn.create(name, effort="live", threads=2) as writer:
        for page in pages:
            writer.append(page)
            if writer.pages == 70:
                event(writer)

def fork(writer):
    if os.fork():
        return os.wait()
    try:
        writer.append(pages[0])
    except lfgnn.UsageError:
        print("refused")
    sys.exit()

def late():
    threading.main_thread().join()
    record("late.lfg", pages[:69])
    shared.append(pages[0])

record("forked.lfg", pages, fork)
shared = lfgnn.create("shared.lfg", effort="live")
threading.Thread(target=late).start()
signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
record("stopped.lfg", pages, lambda _: signal.raise_signal(signal.SIGTERM))
"""


def create(**keys):
    return lfgnn.create(RUN, **{"effort": "live", "grid": GRID, **keys})


@pytest.fixture
def annotated(pages):
    with create(pixel_size=np.float32(0.25), metadata=FISH) as writer:
        for number, page in enumerate(pages):
            writer.append(page, {"time": number / 4, "z": np.int8(3)} if number != 5 else None)


def ome(path):
    """The attributes of Pixels and of each Plane, and the JSON of each annotation."""
    with tifffile.TiffFile(path) as tiff:
        root = ElementTree.fromstring(tiff.ome_metadata)
    planes = [plane.attrib for plane in root.iterfind(".//{*}Plane")]
    return (
        root.find(".//{*}Pixels").attrib,
        planes,
        [json.loads(m.text) for m in root.iterfind(".//{*}M")],
    )


def test_the_reader_and_info_give_what_the_writer_took(cli, annotated):
    with lfgnn.open(RUN) as reader:
        assert (reader.pixel_size, reader.metadata) == (0.25, FISH)
        assert [reader.page_metadata(n) for n in (5, 64, -1)] == [
            {},
            {"time": 16, "z": 3},
            {"time": 37.25, "z": 3},
        ]
        with pytest.raises(lfgnn.UsageError, match="outside"):
            reader.page_metadata(150)
    (facts,) = cli("info", RUN, "json=true").records
    assert (facts["pixel_size"], facts["metadata"], facts["growing"]) == (0.25, FISH, False)
    assert "0.25 µm" in cli("info", RUN).out


def test_a_decoded_tiff_and_its_excerpts_carry_them_as_ome(cli, annotated, pages):
    cli("decode", RUN)
    pixels, planes, notes = ome("run.tif")
    assert (pixels["PhysicalSizeX"], pixels["SizeT"], notes[-1]) == ("0.25", "150", FISH)
    assert (planes[5]["TheT"], planes[5]["DeltaT"], planes[5]["PositionZ"]) == ("6", "1.5", "3")
    assert np.array_equal(tifffile.imread("run.tif"), pages)
    cli("decode", RUN, "page=60:70", "region=[2,3,10,1]", "output=crop.tif")
    pixels, planes, _ = ome("crop.tif")
    assert (pixels["PhysicalSizeY"], planes[0]["TheT"], planes[0]["DeltaT"]) == (
        "0.25",
        "0",
        "15.0",
    )
    assert np.array_equal(tifffile.imread("crop.tif").ravel(), pages[60:70, 2:12, 3].ravel())
    with tifffile.TiffFile("crop.tif") as tiff:
        assert [page.shape for page in tiff.pages] == [(10, 1)] * 10
    (facts,) = cli("info", "crop.tif", "json=true").records
    assert (facts["pixel_size"], facts["first_page"]["time"]) == (0.25, 15)
    cli("decode", RUN, "page=149:", "view=[0,0]")
    assert ome("run.page_149-.view_0_0.tif")[0]["PhysicalSizeX"] == "2.0"
    assert "outside" in cli("decode", RUN, "page=140:151", status=1).err


@pytest.mark.parametrize("source", ["a.tif", "a.tif.lfg"])
def test_a_part_of_a_hyperstack_keeps_its_axes(cli, pages, source):
    stack, scales = pages[:24].reshape(4, 3, 2, 24, 40), {"spacing": 3.0, "finterval": 0.5}
    metadata = {"axes": "TZCYX", "unit": "um", **scales}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(4, 4), metadata=metadata)
    cli("encode", "a.tif", "effort=live")
    parts = {
        "region=[0,0,8,9]": ("TZCYX", stack[..., :8, :9]),
        "page=6:18": ("TZCYX", stack[1:3]),
        "page=8:12": ("ZCYX", stack[1, 1:]),
        "page=7": ("YX", pages[7]),
    }
    for key, (axes, wanted) in parts.items():
        cli("decode", source, key, "output=part.tif", "overwrite=true")
        with tifffile.TiffFile("part.tif") as tiff:
            assert tiff.series[0].axes == axes and np.array_equal(tiff.asarray(), wanted)
        pixels = ome("part.tif")[0]
        assert pixels["PhysicalSizeX"] == "0.25"
        assert pixels.get("PhysicalSizeZ") == ("3.0" if "Z" in axes else None)


def test_a_crop_keeps_its_stage_positions(cli, pages):
    stack = pages[:12].reshape(2, 3, 2, 24, 40)
    tifffile.imwrite("a.tif", stack, metadata={"axes": "TRZYX"})
    cli("decode", "a.tif", "region=[0,0,8,9]", "output=crop.tif")
    with tifffile.TiffFile("crop.tif") as tiff:
        assert tiff.series[0].axes == "TRZYX" and np.array_equal(tiff.asarray(), stack[..., :8, :9])
    with tifffile.TiffFile("crop.tif", is_shaped=False) as tiff:
        assert np.array_equal(tiff.asarray(series=2), stack[:, 2, :, :8, :9])


def test_salvage_keeps_the_records_of_the_pages_that_it_saves(cli, annotated):
    RUN.write_bytes(RUN.read_bytes()[: list(lfgnn.open(RUN).directory.containers())[1].end + 50])
    cli("decode", RUN, "salvage=true", status=1)
    pixels, planes, notes = ome("run.tif")
    assert (pixels["SizeT"], planes[-1]["DeltaT"], notes[-1]) == ("128", "31.75", FISH)


@pytest.mark.parametrize(
    "keys",
    [
        {"white": "absent.tif"},
        {"white": "run.lfg"},
        {"white": 3},
        {"grid": "absent.json"},
        {"dark": "absent.tif"},
        {"threads": "2"},
        {"pixel_size": -1},
        {"flush_every": float("nan")},
        {"metadata": {"a": 1j}},
        {"metadata": {"a": float("nan")}},
    ],
    ids=str,
)
def test_create_refuses_a_bad_setting_and_spares_the_old_file(keys):
    RUN.write_text("mine")
    with pytest.raises(lfgnn.LfgnnError):
        create(overwrite=True, **keys)
    assert list(Path().iterdir()) == [RUN] and RUN.read_text() == "mine"


def test_what_needs_a_page_is_refused_with_the_first(pages):
    RUN.write_text("mine")
    white = lfgnn.Frame(pages[0, :8], 12)
    with pytest.raises(lfgnn.CalibrationError), create(white=white, overwrite=True) as writer:
        writer.append(pages[0])
    assert not writer.pages and RUN.read_text() == "mine"


def test_a_white_image_is_read_before_the_first_page_is_taken(small_capture):
    tifffile.imwrite("white.tif", small_capture.white.samples)
    with create(white="white.tif", grid=None, bayer="grbg") as writer:
        writer.append(small_capture.frame.samples)
        Path("white.tif").unlink()
    reader = lfgnn.open(RUN)
    assert (
        reader.grid.pitch == pytest.approx(small_capture.grid.pitch, abs=0.05) and reader.shading()
    )


def test_numpy_numbers_are_settings_and_a_bad_record_refuses_its_page(pages, monkeypatch):
    grid = lfgnn.Grid("square", np.float32(8), np.int64(8), 0, np.array([3.5, 3.5]))
    keys = {"bits": np.int64(12), "black": np.uint8(9), "max_error": np.uint8(1)}
    with create(grid=grid, threads=np.int8(2), **keys) as writer, monkeypatch.context() as patch:
        patch.chdir("..")
        with pytest.raises(lfgnn.InputError, match="holds a set"):
            writer.append(pages[1], {"a": {1}})
        writer.append(pages[0], {"day": datetime.date(2020, 1, 2), "xy": np.arange(2)})
    with lfgnn.open(RUN) as reader:
        assert (reader.pages, reader.bits, reader.camera.black) == (1, 12, 9)
        assert reader.page_metadata(0) == {"day": "2020-01-02", "xy": [0, 1]}


def test_a_reader_and_info_follow_the_writer(cli, pages):
    with create(flush_every=0.05, metadata=FISH) as writer:
        writer.append(pages[0])
        deadline = time.monotonic() + 300
        while not RUN.stat().st_size and time.monotonic() < deadline:
            time.sleep(0.01)
        reader = lfgnn.open(RUN)
        first = reader.array
        for page in pages[1:100]:
            writer.append(page, {"time": writer.pages})
        writer.flush()
        assert (reader.refresh(), reader.growing, reader.metadata) == (99, True, FISH)
        assert reader.page_metadata(99) == {"time": 99} and len(first) == 1
        (facts,) = cli("info", RUN, "json=true").records
        assert (facts["pages"], facts["growing"]) == (100, True)
    assert (reader.refresh(), reader.growing) == (0, False)
    assert np.array_equal(reader.frame().samples, pages[:100])


def test_a_flush_leaves_later_groups_aligned(pages):
    with create(flush_every=None) as writer:
        for page in pages:
            writer.append(page)
            if writer.pages == 3:
                writer.flush()
    reader = lfgnn.open(RUN)
    assert [reader.frame_track.group(n).pages.stop for n in (0, 3, 64)] == [3, 64, 128]
    assert reader.array.chunks[0] == 64


def test_ctrl_c_while_waiting_for_the_coder_loses_no_page(pages, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    add, main, waiting = TrackCoder.add, threading.get_ident(), threading.Semaphore(0)

    def interrupt_then_add(coder, *given):
        if coder.pages != 64:
            waiting.acquire()
            time.sleep(0.1)
            signal.pthread_kill(main, signal.SIGINT)
            time.sleep(0.1)
        add(coder, *given)

    monkeypatch.setattr(TrackCoder, "add", interrupt_then_add)
    writer = create(flush_every=None)
    for page in pages[:128]:
        writer.append(page)
    with pytest.raises(KeyboardInterrupt):
        waiting.release()
        writer.append(pages[0])
    writer.append(pages[128])
    with pytest.raises(KeyboardInterrupt):
        waiting.release()
        writer.close()
    assert np.array_equal(lfgnn.decode(RUN).samples, pages[:129])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
def test_forks_late_threads_and_sigterm_lose_no_page(pages):
    np.save("pages.npy", pages)
    done = subprocess.run([sys.executable, "-c", LAB], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (143, "refused\n"), done.stderr
    for name, count in {"forked": 150, "late": 69, "shared": 1, "stopped": 70}.items():
        assert np.array_equal(lfgnn.decode(f"{name}.lfg").samples, pages[:count])
