import contextlib
import zlib

import numpy as np
import pytest

from lfgnn.errors import StreamError
from tests.recording_cases import ENGINE, decode, every_part, sensor_of


@pytest.fixture(scope="module")
def group():
    pages, coded = every_part("noise")
    return sensor_of(pages), coded


def test_the_first_pages_need_only_the_start_of_a_chunk(group):
    sensor, coded = group
    cut = [chunk[:-3] for chunk in coded.chunks]
    np.testing.assert_array_equal(decode(sensor, coded.tables, cut, 3), coded.reconstruction[:3])


def test_a_region_reads_only_its_tiles(group):
    sensor, coded = group
    decoder, out = ENGINE.open(sensor, coded.tables), np.zeros_like(coded.reconstruction)
    assert decoder.chunks_holding(np.array([24, 37 + 30])) == [1]
    decoder.decode([1], {1: coded.chunks[1]}.__getitem__, out)
    np.testing.assert_array_equal(out[:, :, 24:], coded.reconstruction[:, :, 24:])
    assert not out[:, :, :24].any()


def test_cut_and_padded_chunks_are_refused(group):
    sensor, coded = group
    chunk = coded.chunks[0]
    for bad in [*(chunk[:end] for end in (0, 3, 9, 80, 300, -4, -1)), chunk + bytes(4)]:
        with pytest.raises(StreamError, match="tile 0"):
            decode(sensor, coded.tables, [bad])


def test_invalid_chunks_and_outlines_are_safe(group):
    (sensor, coded), random, refused = group, np.random.default_rng(0), 0
    end = 4 + int.from_bytes(coded.chunks[0][:4], "little")
    for trial in range(100):
        parts = [
            bytearray(zlib.decompress(coded.chunks[0][4:end])),
            bytearray(coded.chunks[0][end:]),
        ]
        part = parts[trial % 2]
        part[random.integers(len(part))] = random.choice([0, 1, 2, 3, 4, 255])
        outline = zlib.compress(parts[0])
        try:
            decode(sensor, coded.tables, [len(outline).to_bytes(4, "little") + outline + parts[1]])
        except StreamError:
            refused += 1
    assert refused > 50


def test_misshapen_tables_are_refused(group):
    sensor, coded = group
    for name, table in coded.tables.items():
        for change in [table[None], table.astype(float), np.full(table.shape, 1 << 40)]:
            if name != "noise":
                with pytest.raises(StreamError, match=name.split("/")[-1]):
                    ENGINE.open(sensor, coded.tables | {name: change})


@pytest.mark.parametrize(
    ("row", "page", "entry"), [(0, 0, 1), (0, 0, 9), (1, 2, 0), (1, 2, 3), (1, 2, 1), (2, 4, 2)]
)
def test_an_invalid_reference_structure_is_refused(group, row, page, entry):
    sensor, coded = group
    pages = coded.tables["pages"].copy()
    pages[row, page] = entry
    with pytest.raises(StreamError):
        ENGINE.open(sensor, coded.tables | {"pages": pages})


def test_invalid_tables_are_safe(group):
    (sensor, coded), random, ran = group, np.random.default_rng(0), 0
    for name in random.choice(list(coded.tables), 150):
        table = coded.tables[name].astype(np.int64)
        extreme = random.choice([-32767, -255, -1, 0, 1, 2, 4, 5, 255, 32767, 2**18 - 1])
        table.flat[random.integers(table.size)] = extreme
        with contextlib.suppress(StreamError):
            ENGINE.open(sensor, coded.tables | {name: table})
            ran += 1
            decode(sensor, coded.tables | {name: table}, coded.chunks[:1])
    assert 30 < ran < 130
