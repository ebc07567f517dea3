import io
import pickle
import threading
import time
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

import lfgnn
from lfgnn.codec.pipeline import encoding, preparation
from lfgnn.codec.pipeline.restoring import Restorer
from lfgnn.codec.pipeline.sinks import Hashing
from lfgnn.codec.pipeline.tracks import TrackCoder
from lfgnn.codec.stream import writer
from lfgnn.errors import StreamError
from lfgnn.support.pages import PageCount

LIVE = ("effort=live", "json=true")


@pytest.fixture(scope="module")
def stream(pages):
    """Each of its three groups is a segment."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "_SEGMENT_GROUPS", 1)
        return lfgnn.encode(lfgnn.Frame(pages, 12), effort="live")


def spans(stream):
    return [(each.start, each.end) for each in lfgnn.open(stream).directory.containers()]


def wiped(stream, start, size):
    return stream[:start] + b"\x55" * size + stream[start + size :]


def salvage(stream):
    restorer = Restorer(lfgnn.open(stream), salvage=True)
    restorer.write_mosaic(out := io.BytesIO(), "npy")
    return np.load(io.BytesIO(out.getvalue())), restorer.lost


@settings(max_examples=60)
@given(st.data())
def test_the_array_is_indexed_as_numpy_is(stream, pages, data):
    array = lfgnn.open(stream).array
    for _ in range(3):  # Later answers come from what earlier ones have decoded.
        key = data.draw(basic_indices(pages.shape, allow_newaxis=True))
        got = array[key]
        assert (type(got), got.dtype, got.shape) == (type(pages[key]), "u2", pages[key].shape)
        assert np.array_equal(got, pages[key])


def test_the_array_describes_itself_and_refuses_what_it_cannot_do(stream, pages):
    array = lfgnn.open(stream).array
    assert (array.shape, array.ndim, len(array)) == (pages.shape, 3, 150)
    assert array.chunks == (64, 24, 40) and np.array_equal(np.asarray(array), pages)
    array[5][...] = 0  # What it gives is the caller's own.
    assert np.array_equal(array[5], pages[5])
    for key in (150, -151, True, 1.0, (0, 0, 0, 0), (..., ...)):
        with pytest.raises(IndexError):
            array[key]


def test_an_array_is_pickled_by_its_path_and_shared_by_threads(stream, pages, monkeypatch):
    Path("run.lfg").write_bytes(stream)
    packed = pickle.dumps(lfgnn.open("run.lfg").array)
    monkeypatch.chdir("/")
    array, order = pickle.loads(packed), np.random.default_rng(0).permutation(150)
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(array.__getitem__, order)), pages[order])
    assert len(packed) < 2000


def test_one_page_reads_one_group(cli, stream, pages):
    Path("run.lfg").write_bytes(stream)
    (facts,) = cli("decode", "run.lfg", "page=100", "json=true").records
    assert np.array_equal(tifffile.imread("run.page_100.tif"), pages[100])
    assert facts["bytes_read"] < len(stream) / 2
    cli("decode", "run.lfg", "page=0", "region=[2,3,4,5]", "output=a.npy")
    assert np.array_equal(np.load("a.npy"), pages[0, 2:6, 3:8])
    cli("decode", "run.lfg", "region=[2,3,4,5]", "output=b.npy")
    assert np.array_equal(np.load("b.npy"), pages[:, 2:6, 3:8])
    assert "0 to 149" in cli("decode", "run.lfg", "page=150", status=1).err
    cli("decode", "run.lfg", "page=0", "salvage=true", status=2)


def test_a_damaged_chunk_costs_its_own_group(stream, pages):
    start, end = spans(stream)[1]
    damaged = wiped(stream, (start + end) // 2, 1)
    with pytest.raises(StreamError, match="of pages 64 to 127 is damaged"):
        lfgnn.decode(damaged)
    samples, lost = salvage(damaged)
    assert len(lost) == 1 and not samples[samples != pages].any()
    assert set(np.nonzero(samples != pages)[0]) == set(range(64, 128))
    assert np.array_equal(lfgnn.open(damaged).array[130], pages[130])


@pytest.mark.parametrize("number", range(3))
def test_a_segment_that_is_wiped_out_costs_only_its_pages(stream, pages, number):
    start, end = spans(stream)[number]
    samples, lost = salvage(wiped(stream, start, end - start))
    gone = np.arange(150) // 64 == number
    assert np.array_equal(samples[~gone], pages[~gone]) and not samples[gone].any()
    assert lost[0] == f"pages {64 * number} to {min(64 * number + 63, 149)}"


def test_every_label_and_header_survives_one_spot(stream, pages):
    for start, end in spans(stream):
        for at in (start, start + 9, start + 50, end - 50, end - 1):
            damaged = wiped(stream, at, 1)
            assert np.array_equal(lfgnn.decode(damaged).samples, pages)
            assert not lfgnn.open(damaged).directory.is_whole()
    assert lfgnn.open(stream).directory.is_whole()


def test_every_cut_is_noticed_and_the_groups_before_it_are_salvaged(stream, pages):
    ends = [end for _, end in spans(stream)]
    sizes = {*range(0, len(stream), 997), *(end + n for end in ends for n in range(-45, 45, 4))}
    for size in sorted(size for size in {*sizes, *ends} if size < len(stream)):
        with pytest.raises(StreamError, match="cut off"):
            lfgnn.decode(stream[:size])
        if whole := 64 * sum(end <= size for end in ends):
            assert np.array_equal(salvage(stream[:size])[0][:whole], pages[:whole])


def test_bytes_after_the_end_are_a_flaw_that_loses_nothing(stream, pages, caplog):
    for more in (b"junk", stream):
        assert np.array_equal(lfgnn.decode(stream + more).samples, pages)
        assert f"{len(more):,} foreign bytes follow" in caplog.text


def test_segments_of_another_stream_are_refused(stream, pages):
    (_, first), (_, second), _ = spans(stream)
    with pytest.raises(StreamError):
        lfgnn.decode(stream[first:second] + stream[:first] + stream[second:])


def test_progress_counts_pages(pages):
    seen = []
    stream = lfgnn.encode(lfgnn.Frame(pages, 12), effort="live", progress=lambda *p: seen.append(p))
    assert seen == sorted(seen) and seen[-1] == (150, 150) and type(seen[0][1]) is PageCount
    seen.clear()
    lfgnn.decode(stream, progress=lambda *p: seen.append(p))
    assert {(64, 150), (128, 150), (150, 150)} <= set(seen)


def test_a_long_recording_meets_a_target_in_one_pass(pages, monkeypatch):
    monkeypatch.setattr(encoding, "GROUP_SAMPLES", 0)
    stream = lfgnn.encode(lfgnn.Frame(pages, 12), effort="live", psnr=52)
    error = np.mean((lfgnn.decode(stream).samples - pages.astype(float)) ** 2)
    assert 10 * np.log10(4095**2 / error) == pytest.approx(52, abs=0.1)


def test_memory_does_not_grow_with_the_recording(cli, monkeypatch):
    monkeypatch.setattr(preparation, "_HELD_SAMPLES", 0)
    monkeypatch.setattr(writer, "_SEGMENT_BYTES", 1 << 20)
    pages, peaks = np.random.default_rng(0).poisson(500, (64, 256, 256)).astype("u2"), []
    for groups in (1, 3, 9):  # The first run loads the kernels.
        tifffile.imwrite("run.tif", np.tile(pages, (groups, 1, 1)), photometric="minisblack")
        tracemalloc.start()
        cli("encode", "run.tif", "verify=true", "overwrite=true", "threads=1", *LIVE)
        cli("decode", "run.tif.lfg", "output=back.tif", "overwrite=true", "threads=1")
        cli("decode", "run.tif.lfg", "output=back.npy", "overwrite=true", "threads=1")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert Path("back.tif").read_bytes() == Path("run.tif").read_bytes()
    assert peaks[2] < peaks[1] + pages.nbytes


def test_a_proof_that_lags_keeps_no_earlier_group_in_memory(cli, pages, monkeypatch):
    monkeypatch.setattr(preparation, "_HELD_SAMPLES", 0)
    monkeypatch.setattr("lfgnn.io.kept.supply._BATCH_BYTES", pages[:4].nbytes)
    groups, held, add, write = [], [], TrackCoder.add, Hashing.write
    second_group = threading.Event()

    def slow_write(sink, data):
        if memoryview(data).nbytes >= pages[0].nbytes:
            second_group.wait(1)
            second_group.set()
        return write(sink, data)

    def watched_add(coder, samples, *rest):
        if groups:
            time.sleep(0.1)
            held.append(groups[-1]() is not None)
            second_group.set()
        groups.append(weakref.ref(samples if samples.base is None else samples.base))
        add(coder, samples, *rest)

    monkeypatch.setattr(Hashing, "write", slow_write)
    monkeypatch.setattr(TrackCoder, "add", watched_add)
    tifffile.imwrite("run.tif", pages, photometric="minisblack")
    assert cli("encode", "run.tif", "threads=2", *LIVE).records[0]["restores"] == "bytes"
    assert held == [False, False]
