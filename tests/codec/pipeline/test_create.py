import hashlib
import resource
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile

import lfgnn
from lfgnn.codec.pipeline.tracks import TrackCoder
from tests.second_decoder.container import read_stream

RUN = Path("run.lfg")
CAMERA = """
import os, sys, numpy as np, lfgnn
pages = np.load("pages.npy")
writer = lfgnn.create("run.lfg", bits=12, effort="live")
try:
    for page in [*pages, *pages][:200]:
        writer.append(page)
except OSError as error:
    sys.exit(error.strerror)
os.kill(os.getpid(), 9)
"""
FORGETFUL = """
import multiprocessing, os, numpy as np, lfgnn
writer = lfgnn.create("run.lfg", effort="live", threads=2)
for page in np.load("pages.npy"):
    writer.append(page)
    if writer.pages == 3:
        (child := multiprocessing.get_context("fork").Process()).start()
        child.join()
        assert not os.path.getsize("run.lfg")
"""


def record(pages, **keys):
    with lfgnn.create(RUN, **{"effort": "live", **keys}) as writer:
        for page in pages:
            writer.append(page)


def test_pages_come_back_though_the_caller_reuses_its_buffer(cli, pages):
    buffer = np.empty_like(pages[0])
    with lfgnn.create(RUN, bits=12, effort="live") as writer:
        for page in pages:
            buffer[...] = page
            writer.append(buffer)
    frame = lfgnn.decode(RUN)
    assert frame.bits == 12 and np.array_equal(frame.samples, pages)
    (facts,) = cli("verify", RUN, "json=true").records
    assert facts["samples_sha256"] == hashlib.sha256(pages).hexdigest()
    cli("decode", RUN)
    assert np.array_equal(tifffile.imread("run.tif"), pages)
    header, _ = read_stream(RUN.read_bytes())
    assert [group["pages"] for group in header["frame"]["pages"]] == [64, 64, 22]


@pytest.mark.parametrize("keys", [{"effort": "fast"}, {"codec": "dglt"}], ids=str)
def test_other_engines_record_too(small_capture, keys):
    pages = [small_capture.frame.samples, small_capture.white.samples]
    record(pages, bayer="grbg", grid=small_capture.grid, **keys)
    assert np.array_equal(lfgnn.decode(RUN).samples, pages)


@pytest.mark.parametrize(
    ("word", "bits", "ends"),
    [
        ("uint8", None, (0, 255)),
        ("int8", None, (-128, 127)),
        ("int16", None, (-32768, 32767)),
        ("int16", 12, (-50, 4095)),
        (">u2", 12, (0, 4095)),
        ("int64", None, (0, 65535)),
        ("int32", 10, (-7, 1023)),
    ],
)
def test_a_recording_keeps_the_type_of_its_numbers(word, bits, ends):
    page = np.resize(np.array(ends, word), (5, 7))
    record([page], bits=bits)
    array = lfgnn.open(RUN).array
    assert (array.dtype.name, array.shape) == (page.dtype.name, (1, 5, 7))
    assert np.array_equal(array[0], page)


def test_a_refused_page_leaves_the_recording_whole(pages):
    wrong = {
        "whole numbers .24, 40.": pages[0, :5],
        "float32": pages[0].astype(np.float32),
        "sample of 4096": np.full_like(pages[0], 4096),
        "sample of -1": np.full(pages[0].shape, -1),
    }
    with pytest.raises(KeyError), lfgnn.create(RUN, bits=12, effort="live") as writer:
        for page, (message, bad) in zip(pages, wrong.items(), strict=False):
            writer.append(page)
            with pytest.raises(lfgnn.InputError, match=message):
                writer.append(bad)
        raise KeyError("the caller's own failure")
    assert np.array_equal(lfgnn.decode(RUN).samples, pages[:4])
    with pytest.raises(lfgnn.UsageError, match="closed"):
        writer.append(pages[0])


def test_nothing_is_replaced_and_nothing_empty_is_left(pages):
    with pytest.raises(lfgnn.UsageError, match="no page"):
        record([])
    with pytest.raises(lfgnn.UsageError, match="did you mean 'effort'"):
        record(pages, efort="live")
    assert not RUN.exists()
    RUN.write_text("mine")
    with pytest.raises(lfgnn.InputError, match="exists"):
        record(pages)
    assert RUN.read_text() == "mine"
    record(pages[:1], overwrite=True)
    assert lfgnn.open(RUN).pages == 1


def test_the_caller_waits_for_a_slow_coder(pages, monkeypatch):
    go, add = threading.Event(), TrackCoder.add
    monkeypatch.setattr(TrackCoder, "add", lambda *given: go.wait() and add(*given))
    with lfgnn.create(RUN, effort="live") as writer:
        camera = threading.Thread(target=lambda: list(map(writer.append, pages)))
        camera.start()
        while writer.pages < 128:
            camera.join(0.01)
        camera.join(0.1)
        assert camera.is_alive() and writer.pages == 128
        go.set()
        camera.join()
    assert np.array_equal(lfgnn.decode(RUN).samples, pages)


def test_after_a_kill_salvage_gives_every_finished_group(cli, pages):
    np.save("pages.npy", pages)
    assert subprocess.run([sys.executable, "-c", CAMERA]).returncode == -9
    assert "never closed" in cli("decode", RUN, status=1).err
    cli("decode", RUN, "salvage=true", status=1)
    salvaged = tifffile.imread("run.tif")
    assert len(salvaged) in (128, 192)
    assert np.array_equal(salvaged, np.concatenate([pages, pages])[: len(salvaged)])


def test_a_writer_that_is_left_open_is_closed_at_the_exit_but_not_by_a_child(pages):
    np.save("pages.npy", pages)
    subprocess.run([sys.executable, "-c", FORGETFUL], check=True)
    assert np.array_equal(lfgnn.decode(RUN).samples, pages)


def test_closing_waits_for_a_page_that_another_thread_is_appending(pages):
    begun, go = threading.Event(), threading.Event()

    class SlowPage:
        def __array__(self, *_, **__):
            begun.set()
            go.wait(0.5)
            return pages[1]

    with lfgnn.create(RUN, effort="live") as writer:
        writer.append(pages[0])
        (camera := threading.Thread(target=writer.append, args=[SlowPage()])).start()
        begun.wait()
    go.set()
    camera.join()
    assert np.array_equal(lfgnn.decode(RUN).samples, pages[:2])


def test_a_full_disk_is_an_error_and_spares_the_finished_groups(cli, pages):
    np.save("pages.npy", pages)
    record(pages[:64], bits=12)
    room = RUN.stat().st_size * 3 // 2
    RUN.unlink()
    done = subprocess.run(
        [sys.executable, "-c", CAMERA],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert done.returncode == 1 and "File too large" in done.stderr
    assert "after the first 64" in cli("decode", RUN, "salvage=true", status=1).err
    assert np.array_equal(tifffile.imread("run.tif"), pages[:64])


def test_a_target_is_met_over_the_groups(pages):
    record(pages, bits=12, psnr=55)
    error = np.mean((lfgnn.decode(RUN).samples - pages.astype(float)) ** 2)
    assert 10 * np.log10(4095**2 / error) == pytest.approx(55, abs=0.1)
    record(pages, bits=12, bps=3, overwrite=True)
    assert 8 * RUN.stat().st_size / pages.size == pytest.approx(3, rel=0.05)
