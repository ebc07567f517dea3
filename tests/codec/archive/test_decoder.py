import contextlib

import numpy as np
import pytest

from lfgnn.codec.archive.chunks import ArchiveDecoder, TileCoder
from lfgnn.codec.archive.header import write_header
from lfgnn.codec.engine import Coded
from lfgnn.errors import StreamError
from tests.archive_cases import unfitted


@pytest.fixture(scope="module")
def stream():
    samples, sensor, header = unfitted("lossy")
    samples[:36, 44:] = header.levels[5]
    out, limits = np.zeros_like(samples), np.full(len(header.levels), 12)
    chunks = [TileCoder(header).encode(tile, samples, limits, out) for tile in range(4)]
    assert {chunk[0] for chunk in chunks} == {0, 1, 2}
    return sensor, Coded(write_header(header), chunks, out)


def test_a_region_reads_only_its_tiles(stream):
    sensor, coded = stream
    decoder, out = ArchiveDecoder(sensor, coded.tables), np.zeros(sensor.shape, np.uint16)
    tiles = decoder.chunks_holding(np.array([43, 36 * 51, 37 * 51 + 43]))
    assert tiles == [0, 2]
    assert decoder.name(3) == "tile 3 [36,44,2,7]"
    decoder.decode(tiles, {tile: coded.chunks[tile] for tile in tiles}.__getitem__, out)
    np.testing.assert_array_equal(out[:, :44], coded.reconstruction[:, :44])
    assert not out[:, 44:].any()


def test_cut_and_padded_chunks_are_refused(stream, decode):
    sensor, coded = stream
    for tile in (0, 1, 3):
        chunk = coded.chunks[tile]
        cuts = [chunk[:end] for end in (0, 1, 9, 133, 140, -4, -1) if end < len(chunk)]
        for bad in [*cuts, chunk + bytes(4), b"\3" + chunk[1:]]:
            with pytest.raises(StreamError, match=f"tile {tile}"):
                decode(sensor, coded, chunks=[*coded.chunks[:tile], bad, *coded.chunks[tile + 1 :]])


def test_invalid_chunks_are_safe(stream, decode):
    (sensor, coded), random, refused = stream, np.random.default_rng(0), 0
    for _ in range(100):
        chunk = bytearray(coded.chunks[0])
        chunk[random.integers(len(chunk))] ^= random.integers(1, 256)
        try:
            assert decode(sensor, coded, chunks=[bytes(chunk), *coded.chunks[1:]]).max() < 1024
        except StreamError:
            refused += 1
    assert refused > 50


def test_missing_and_misshapen_tables_are_refused(stream):
    sensor, coded = stream
    for name, table in coded.tables.items():
        bad = [table[..., :0], table[None], table.astype(float), np.full(table.shape, 1 << 40)]
        for change in bad:
            with pytest.raises(StreamError, match=name):
                ArchiveDecoder(sensor, coded.tables | {name: change})
        if name not in ("predictor", "refiner"):
            with pytest.raises(StreamError, match=name):
                ArchiveDecoder(sensor, {k: v for k, v in coded.tables.items() if k != name})


def test_an_edge_from_the_future_is_refused(stream):
    sensor, coded = stream
    edges = coded.tables["edges"].copy()
    edges[:, 5] = -1, 2
    with pytest.raises(StreamError, match="edges"):
        ArchiveDecoder(sensor, coded.tables | {"edges": edges})


def test_invalid_tables_are_safe(stream):
    (sensor, coded), random, ran = stream, np.random.default_rng(0), 0
    extremes = [
        -(2**31),
        -65536,
        -32767,
        -255,
        -1,
        0,
        1,
        2,
        4,
        127,
        255,
        256,
        32767,
        2**18 - 1,
        2**24,
    ]
    for name in random.choice(list(coded.tables), 600):
        table = coded.tables[name].astype(np.int64)
        table.flat[random.integers(min(table.size, random.choice([6, 10**6])))] = random.choice(
            extremes
        )
        with contextlib.suppress(StreamError):
            decoder = ArchiveDecoder(sensor, coded.tables | {name: table})
            ran += 1
            decoder.decode([0], coded.chunks.__getitem__, np.zeros(sensor.shape, np.uint16))
    assert 100 < ran < 500
