import copy
import dataclasses
import io

import numpy as np
import pytest

import lfgnn
from lfgnn.codec.pipeline.restoring import Restorer
from lfgnn.codec.stream.layout import Container, assemble
from lfgnn.errors import StreamError, UsageError
from lfgnn.optics.geometry.viewmap import gather_view, view_sites


@pytest.fixture(scope="module", params=["archive", "intra_lglt", "layered"])
def stream(request, small_capture):
    frame, grid = small_capture.frame, small_capture.grid
    return lfgnn.encode(frame, request.param, effort="fast", grid=grid)


def damage_chunk(stream, number):
    chunk = Container(stream).chunk(number)
    at = stream.index(chunk) + len(chunk) // 2
    return stream[:at] + bytes([stream[at] ^ 1]) + stream[at + 1 :]


def rewritten(stream, change):
    """The stream with valid checksums over a changed header."""
    container = Container(stream)
    document = copy.deepcopy(container.document)
    change(document)
    return b"".join(assemble(document, [container.chunk(n) for n in range(container.chunk_count)]))


def salvage(stream):
    restorer = Restorer(lfgnn.open(stream), salvage=True)
    restorer.write_mosaic(out := io.BytesIO(), "npy")
    return np.load(io.BytesIO(out.getvalue())), restorer.lost


def test_a_view_and_a_region_are_those_of_the_frame(stream, small_capture):
    samples, reader = small_capture.frame.samples, lfgnn.open(stream)
    sites = view_sites(reader.lattice, reader.shape, reader.bayer, (2, -3))
    assert np.array_equal(reader.view(2, -3), gather_view(samples, sites).samples)
    assert np.array_equal(reader.region(5, 17, 100, 33), samples[5:105, 17:50])
    for call in (lambda: reader.view(40, 0), lambda: reader.region(0, 230, 5, 11)):
        with pytest.raises(UsageError, match="outside"):
            call()


def test_one_view_reads_the_header_and_its_own_chunks_only(small_capture):
    stream = lfgnn.encode(small_capture.frame, "intra_lglt", grid=small_capture.grid)
    reader = lfgnn.open(stream)
    opened = reader.bytes_read
    reader.view(1, 1)
    assert 0 < reader.bytes_read - opened < 2 * (len(stream) - opened) / len(reader.views)


def test_salvage_gives_every_undamaged_chunk_and_names_the_rest(stream, small_capture):
    decoder = lfgnn.open(stream).frame_track.decoder(0)
    samples, place = small_capture.frame.samples, 101 * 240 + 57
    hit = decoder.chunks_holding(np.array([place]))[-1]
    damaged = damage_chunk(stream, hit)
    with pytest.raises(StreamError, match="salvage=true"):
        lfgnn.decode(damaged)
    salvaged, lost = salvage(damaged)
    gone = [c for c in range(decoder.chunk_count) if c == hit or hit in decoder.needs(c)]
    assert lost == [decoder.name(chunk) for chunk in gone]
    wrong = np.flatnonzero(salvaged != samples)
    assert place in wrong and not salvaged.flat[wrong].any()
    assert set(decoder.chunks_holding(wrong)) <= {*gone, *decoder.needs(hit)}


def test_a_cut_stream_is_salvaged_up_to_the_cut(small_capture):
    stream = lfgnn.encode(small_capture.frame, "intra_lglt", grid=small_capture.grid)
    salvaged, lost = salvage(stream[: len(stream) * 3 // 4])
    assert 0.5 < np.mean(salvaged == small_capture.frame.samples) < 0.8
    assert all(name.startswith("view [") for name in lost) and lost


def test_samples_that_miss_the_hash_are_refused(stream):
    with pytest.raises(StreamError, match="hash"):
        lfgnn.decode(rewritten(stream, lambda d: d["frame"]["sha256"].fill(0)))


@pytest.mark.parametrize(
    "fields",
    [
        {"shape": [1 << 20, 1 << 20]},
        {"shape": [192, -240]},
        {"shape": [2, 192, 240]},
        {"shape": [192.0, 240]},
        {"shape": [30000, 30000]},
        {"bits": 17},
        {"bits": True},
        {"dtype": "uint8"},
        {"bayer": "rgb"},
        {"word": "float16"},
        {"offset": -1},
        {"axes": [{"name": "Y", "size": 3}]},
        {"lattice": {"width": 0}},
        {"camera": []},
    ],
    ids=str,
)
def test_invalid_fields_with_valid_checksums_are_refused(stream, fields):
    with pytest.raises(StreamError):
        lfgnn.decode(rewritten(stream, lambda document: document["frame"].update(fields)))


@pytest.mark.parametrize(
    "fields", [{"engine": "later"}, {"chunks": 1 << 40}, {"pages": 2}, {"tables": {}}], ids=str
)
def test_invalid_groups_with_valid_checksums_are_refused(stream, fields):
    with pytest.raises(StreamError):
        lfgnn.decode(rewritten(stream, lambda document: document["groups"][0].update(fields)))


def test_fields_of_a_later_release_are_ignored(stream, small_capture):
    later = rewritten(stream, lambda document: document.update(later=np.arange(3)))
    assert np.array_equal(lfgnn.decode(later).samples, small_capture.frame.samples)


def test_every_page_of_a_stack_is_kept_and_reachable(small_capture):
    samples = np.stack([small_capture.frame.samples, small_capture.white.samples])
    frame = dataclasses.replace(small_capture.frame, samples=samples)
    reader = lfgnn.open(lfgnn.encode(frame, effort="fast", grid=small_capture.grid))
    assert np.array_equal(reader.frame().samples, samples)
    assert np.array_equal(reader.region(3, 4, 5, 6, page=1), samples[1, 3:8, 4:10])
    with pytest.raises(UsageError, match="page 2"):
        reader.view(0, 0, page=2)
