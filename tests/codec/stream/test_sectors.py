"""One lost sector of a large stream costs only the tiles whose bytes it holds."""

import errno
import io
import zlib

import numpy as np
import pytest

import lfgnn
from lfgnn.codec.pipeline.restoring import Restorer
from lfgnn.codec.stream import packing, parity, writer
from lfgnn.codec.stream.directory import Directory
from lfgnn.codec.stream.file import StreamFile
from lfgnn.codec.stream.layout import Container, assemble, enclose
from lfgnn.errors import StreamError
from tests.second_decoder.container import read_segment

SECTOR, MIB = 4096, 1 << 20


def lose(stream, at):
    return (stream[:at] + bytes(SECTOR) + stream[at + SECTOR :])[: len(stream)]


def places(stream):
    """Each segment's header, start, chunk borders and end, by the second decoder."""
    start = 0
    while start < len(stream):
        header, chunks, end = read_segment(stream, start)
        first = start + 42 + int.from_bytes(stream[start + 10 : start + 14], "little")
        yield header, start, first + np.cumsum([0, *map(len, chunks)]), end
        start = end


def sweep(stream, source=None):
    """Lose each sector that holds more than tiles, and some runs that straddle those.

    All other chunks must be there, the hashes too, and the loss must be noticed.
    """
    assert len(stream) >= MIB
    segments, starts = list(places(stream)), set()
    for header, start, borders, end in segments:
        shared = borders[header["shared"][-1] + 1] if "shared" in header else borders[0]
        for low, high in ((start, min(shared, start + 40_000)), (borders[-1], end)):
            starts |= {*range(low // SECTOR * SECTOR, high, SECTOR), high - 1}
            starts |= {max(at, 0) for at in range(low - SECTOR + 1, high, 1500)}
        starts |= {shared - 2000} if shared > 2000 else set()
    whole = Directory(StreamFile(stream))
    for at in sorted(starts):
        directory = Directory(StreamFile(damaged := lose(stream, at)))
        assert (
            directory.closed and (directory.header.frame.sha256 == whole.header.frame.sha256).all()
        )
        for number, (header, _, borders, _) in enumerate(segments):
            touched = (borders[:-1] < at + SECTOR) & (borders[1:] > at)
            try:
                container = directory._segment(number).container
            except StreamError:
                assert touched.all() and not header.get("blocks")
                continue
            touched[header.get("shared", [])] = False
            for chunk in np.flatnonzero(~touched).tolist():
                assert container.chunk(chunk) == stream[borders[chunk] : borders[chunk + 1]], at
        assert directory.is_whole() == (damaged == stream)
    if source:
        Restorer(lfgnn.open(lose(stream, segments[0][2][0]))).write_source(out := io.BytesIO())
        assert out.getvalue() == source


def noise(*shape):
    return np.random.default_rng(0).integers(0, 4096, shape, np.uint16)


def test_a_frame_keeps_its_header_and_its_metadata(tmp_path, caplog):
    np.save(path := tmp_path / "a.npy", noise(800, 900))
    path.write_bytes(source := path.read_bytes() + np.random.default_rng(1).bytes(15_000))
    stream = lfgnn.encode(lfgnn.read(path), effort="live")
    sweep(stream, source)
    lfgnn.restore(lose(stream, 3 * SECTOR), tmp_path / "b.npy")
    assert (tmp_path / "b.npy").read_bytes() == source and "was mended" in caplog.text


def test_a_stored_file_loses_nothing(tmp_path):
    from PIL import Image

    Image.fromarray((noise(1100, 1000) >> 4).astype(np.uint8)).save(path := tmp_path / "a.png")
    stream = lfgnn.encode(lfgnn.read(path), exact=True)
    sweep(stream, path.read_bytes())
    assert len(stream) <= 1.01 * path.stat().st_size + 1000


def test_small_segments_at_both_ends_of_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_SEGMENT_GROUPS", 1)
    pages = noise(257, 80, 80)
    pages[:64] = pages[128:192] = pages[256:] = 0
    np.save(path := tmp_path / "a.npy", pages)
    sweep(lfgnn.encode(lfgnn.read(path), effort="live"), path.read_bytes())


@pytest.mark.parametrize("count", [192, 193])
def test_a_recording_stays_closed(tmp_path, count):
    with lfgnn.create(path := tmp_path / "a.lfg", effort="live") as recording:
        for page in (pages := noise(count, 64, 64)):
            recording.append(page)
    sweep(stream := path.read_bytes())
    assert np.array_equal(lfgnn.open(lose(stream, len(stream) - SECTOR)).array[:192], pages[:192])


@pytest.mark.parametrize("bayer", ["none", "grbg"])
def test_the_base_layer_is_mended(small_capture, monkeypatch, bayer):
    monkeypatch.setattr(parity, "LARGE_STREAM", 0)
    frame = lfgnn.Frame(small_capture.frame.samples, small_capture.frame.bits, bayer)
    stream = lfgnn.encode(frame, "layered", effort="fast", grid=small_capture.grid)
    ((header, _, borders, _),) = places(stream)
    end = borders[header["shared"][-1] + 1]
    damaged = lose(stream[:end], max(end - SECTOR, 0)) + stream[end:]
    assert np.array_equal(lfgnn.decode(damaged).samples, frame.samples)


def test_the_size_from_which_on_a_stream_is_protected_is_its_own():
    table = np.random.default_rng(0).integers(0, 256, 9000, np.uint8)
    for payload in range(MIB - 10_200, MIB - 9_400, 100):
        stream = b"".join(assemble({"table": table}, [bytes(payload)]))
        if len(stream) >= MIB:
            assert np.array_equal(Container(lose(stream, SECTOR)).document["table"], table)
        else:
            assert len(stream) < payload + table.size + 1000


def test_a_burst_anywhere_in_a_block_is_mended():
    block = np.random.default_rng(0).bytes(1000)
    stripe = parity.parity(block, parity.stripe_for(49))
    for at in range(0, len(block), 3):
        damaged = (block[:at] + bytes(49) + block[at + 49 :])[: len(block)]
        assert parity.mend(damaged, parity.syndrome(damaged, stripe), zlib.crc32(block)) == block


@pytest.mark.parametrize(
    ("shared", "size"), [([2], 5), ([1, 0], 10), ([0, 0], 10), ([0], 4), ([], 0), ([[0]], 5)]
)
def test_invalid_parity_is_refused(shared, size):
    chunks = [b"first", b"other"]
    index = {"sizes": np.array([5, 5], "u4"), "checksums": np.zeros(2, "u4")}
    index |= {"shared": np.array(shared, "u4"), "parity": np.zeros(size, "u1")}
    with pytest.raises(StreamError):
        Container(b"".join(enclose(packing.pack(index), chunks)))


class Disk(io.BytesIO):
    """Any read that touches its second sector fails with `code`."""

    code = errno.EIO

    def read(self, size):
        if self.tell() < 2 * SECTOR and self.tell() + size > SECTOR:
            raise OSError(self.code, "it failed")
        return super().read(size)


def test_only_a_medium_error_is_damage_and_only_of_its_own_sector():
    disk = Disk(data := np.random.default_rng(0).bytes(4 * SECTOR))
    assert StreamFile(disk).read(100, 3 * SECTOR) == lose(data, SECTOR)[100 : 100 + 3 * SECTOR]
    disk.code = errno.ESTALE
    with pytest.raises(OSError, match="it failed"):
        StreamFile(disk).read(100, 3 * SECTOR)
