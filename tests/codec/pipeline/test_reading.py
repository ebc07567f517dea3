"""Reading a recording as analysis does: from anywhere, in any order, and in other processes."""

import http.server
import io
import multiprocessing
import os
import pickle
import re
import threading
from pathlib import Path

import numpy as np
import pytest

import lfgnn
from lfgnn.codec.stream.pages.groups import OpenGroup
from lfgnn.support import lazy

RUN, GRID = Path("run.lfg"), lfgnn.Grid("square", 9.0, 9.0, 0.0, (4.0, 4.0))
FILES = Path("/proc/self/fd")
MASK = np.random.default_rng(0).random((150, 24, 40)) < 0.001


def encoded(samples, bits=12, grid=GRID, **frame):
    return lfgnn.encode(lfgnn.Frame(samples, bits, **frame), effort="live", grid=grid)


@pytest.fixture(scope="module")
def stream(pages):
    return encoded(pages)


@pytest.fixture
def decodes(monkeypatch):
    """How many pages of tiles each decode gives."""
    counts, decode = [], OpenGroup.decode

    def counting(group, chunks, out, *more):
        counts.append(len(chunks) * len(out))
        decode(group, chunks, out, *more)

    monkeypatch.setattr(OpenGroup, "decode", counting)
    return counts


@pytest.mark.parametrize("block", [1 << 24, 500], ids=["at once", "in blocks"])
def test_lists_and_masks_index_as_in_numpy(stream, pages, block, monkeypatch):
    monkeypatch.setattr(lazy, "_BLOCK", block)
    array, ys, xs = lfgnn.open(stream).array, np.arange(20), np.arange(20) * 2
    keys = [[149, 0, 0, -70], [], MASK, MASK[:, 0, 0], np.array([[1], [99]], "u1")]
    keys += [np.s_[::-7, ys, xs], np.s_[3, :, [1, 0]], np.s_[ys * 7, None, ..., xs]]
    for key in [*keys, np.s_[5:, MASK.any(0)], np.ix_([3, 80], [2], [5, 4])]:
        assert array[key].shape == pages[key].shape and np.array_equal(array[key], pages[key])
    for key in ([150], [0.5], MASK[1:], np.s_[[1, 2], [1, 2, 3]]):
        with pytest.raises(IndexError):
            array[key]
    for compare in (array.__eq__, array.__ne__):
        with pytest.raises(TypeError, match="slice it first"):
            compare(4095)


def test_an_array_outlasts_its_reader_but_never_takes_another_stream_for_its_own(stream, pages):
    tokenize = pytest.importorskip("dask.base").tokenize
    RUN.write_bytes(stream)
    with lfgnn.open(RUN) as reader:
        array, closed, packed = reader.array, lfgnn.open(RUN), pickle.dumps(reader)
    assert np.array_equal(array[70], pages[70]) and pickle.loads(packed).pages == 150
    assert tokenize(array) == tokenize(closed.array)
    closed.close()
    RUN.unlink()
    RUN.write_bytes(encoded(pages[::-1]))
    assert tokenize(array) != tokenize(lfgnn.open(RUN).array)
    for stale in (pickle.loads(pickle.dumps(array)), closed.array):
        with pytest.raises(lfgnn.StreamError, match="no longer the stream"):
            stale[0]


def test_a_pickled_array_keeps_its_length_while_the_recording_grows(pages):
    with lfgnn.create(RUN, effort="live", grid=GRID) as writer:
        writer.append(pages[0])
        writer.flush()
        packed = pickle.dumps(lfgnn.open(RUN).array)
        writer.append(pages[1])
    assert np.array_equal(pickle.loads(packed), pages[:1])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_needs_neither_the_position_nor_the_locks_of_its_parent(stream, pages):
    RUN.write_bytes(stream)
    reader = lfgnn.open(RUN)
    file, array = reader.directory.file, reader.array
    assert np.array_equal(array[0], pages[0])
    position = file._file.seek(7)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(not np.array_equal(array[100], pages[100])), daemon=True
    )
    with file._lock(), reader._cache._lock():
        child.start()
    child.join(60)
    assert child.exitcode == 0 and file._file.tell() == position


def test_an_open_file_is_read_and_left_open(stream, pages):
    RUN.write_bytes(stream)
    for file in (RUN.open("rb"), io.BytesIO(stream)):
        with file, lfgnn.open(file) as reader:
            assert np.array_equal(pickle.loads(pickle.dumps(reader.array))[70], pages[70])
            assert np.array_equal(reader.array[70], pages[70])
            reader.close()
            assert not file.closed and reader.bytes_read < 0.6 * len(stream)
    with RUN.open() as text, pytest.raises(lfgnn.UsageError, match="'rb'"):
        lfgnn.open(text)


@pytest.mark.parametrize("ranges", [True, False])
def test_a_url_is_read_in_the_ranges_that_are_needed(stream, pages, ranges, caplog):
    pytest.importorskip("fsspec"), pytest.importorskip("aiohttp")
    sent = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked = ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            body = stream[int(asked[1]) : int(asked[2]) + 1] if asked else stream
            self.send_response(404 if self.path != "/run.lfg" else 206 if asked else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_GET(self):
            sent.append(self.wfile.write(self.do_HEAD()))

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            with lfgnn.open(url := f"http://127.0.0.1:{server.server_port}/run.lfg") as reader:
                assert np.array_equal(reader.array[140], pages[140])
            assert sum(sent) < (0.25 if ranges else 1.01) * len(stream)
            assert ("ignores ranges" in caplog.text) != ranges
            assert np.array_equal(pickle.loads(pickle.dumps(reader.array))[3], pages[3])
            with pytest.raises(FileNotFoundError):
                lfgnn.open(url + "x")
        finally:
            server.shutdown()


def test_a_list_of_streams_is_one_run(pages):
    signed = pages[:9].astype(np.int16) - 500
    with lfgnn.create(RUN, effort="live", grid=GRID, bits=12) as writer:
        for number in range(4, 9):
            writer.append(signed[number], {"time": number})
            if number == 6:
                writer.flush()
                head = encoded(pages[:3], 10, word="int16", offset=-500)
                reader = lfgnn.open([head, encoded(pages[3], word="int16", offset=-500), RUN])
                assert reader.growing and np.array_equal(reader.array, signed[:7])
    assert (reader.refresh(), reader.growing) == (2, False)
    assert np.array_equal(pickle.loads(pickle.dumps(reader)).array[[8, 3, 0]], signed[[8, 3, 0]])
    assert [reader.page_metadata(n) for n in (3, 4)] == [{}, {"time": 4}]
    frame = reader.frame()
    assert np.array_equal(frame.samples.astype(int) + frame.offset, signed)
    assert np.array_equal(reader.region(1, 2, 3, 4, page=2), frame.samples[2, 1:4, 2:6])
    assert frame.samples[2, 13, 13] in reader.view(0, 0, page=2).samples
    with pytest.raises(lfgnn.InputError, match=r"no run.*run.lfg are 40×24 int16"):
        lfgnn.open([encoded(pages[0]), RUN])


@pytest.mark.skipif(not FILES.exists(), reason="it counts open files")
def test_a_long_list_keeps_few_files_open(pages):
    RUN.write_bytes(encoded(pages[0]))
    before, reader = len(list(FILES.iterdir())), lfgnn.open([RUN] * 60)
    assert (reader.array[:] == pages[0]).all() and reader.axes[0].size == 60
    assert len(list(FILES.iterdir())) - before < 25


def test_the_view_array_holds_the_counts_at_each_offset():
    page, y, x = np.indices((3, 72, 90))
    ramp = (10000 * page + 100 * y + x).astype(np.uint16)
    views = lfgnn.open(encoded(ramp, 16)).view_array
    assert (views.shape, views.dtype) == ((3, 9, 9, 8, 10), np.float32)
    assert np.allclose(views[2, 6, 1], ramp[2, 6::9, 1::9], atol=0.1)
    assert np.allclose(views[[2, 0], 4, ::4, 3, 5], ramp[[2, 0], 31, 45:54:4], atol=0.1)
    colour = lfgnn.open(encoded(ramp[1], 16, bayer="rggb")).view_array
    assert np.allclose(colour[4, 4, 3, 5], [ramp[1, 31, 49]] * 3, atol=0.1)
    fourier = lfgnn.Grid("square", 65.0, 65.0, 0.0, (32.0, 32.0))
    wide = np.tile(ramp[0], (3, 3))[:195, :195]
    views = lfgnn.open(encoded(wide, 16, fourier)).view_array
    assert views.shape == (3, 3, 65, 65) and np.array_equal(views[1, 2], wide[65:130, 130:])


def test_traces_decode_each_tile_once_and_the_cache_is_bounded(decodes):
    random = np.random.default_rng(0)
    pages = random.poisson(300, (66, 8, 2200)).astype(np.uint16)
    stream = encoded(pages)
    reader = lfgnn.open(stream)
    tiles = reader.frame_track.decoder(0).chunk_count
    for left in random.integers(0, 2100, 100):
        assert np.array_equal(
            reader.array[:, 2:6, left : left + 99], pages[:, 2:6, left:][..., :99]
        )
    assert tiles > 1 and sum(decodes) <= 66 * tiles
    for limit, count in ((1 << 29, 2), (1000, 3)):
        array = lfgnn.open(stream, cache_bytes=limit).array
        decodes.clear()
        for number in (63, 62, 65, 63):
            assert np.array_equal(array[number], pages[number])
        assert len(decodes) == count
