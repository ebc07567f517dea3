import lzma
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from lfgnn.codec.stream import layout, packing
from lfgnn.codec.stream.labels import LABEL_SIZE
from lfgnn.codec.stream.layout import Container, enclose, is_stream
from lfgnn.errors import StreamError
from tests.second_decoder.container import PAGE


def assemble(document, chunks):
    return b"".join(layout.assemble(document, chunks))


RANDOM = np.random.default_rng(0)
TABLE = RANDOM.integers(-128, 128, 700, np.int8)
CHUNKS = [b"", RANDOM.bytes(90), RANDOM.bytes(1), RANDOM.bytes(200)]
STREAM = assemble({"table": TABLE}, CHUNKS)


def chunks_of(container):
    return [container.chunk(number) for number in range(container.chunk_count)]


def spoil(stream, start, size):
    return stream[:start] + bytes(b ^ 0xA5 for b in stream[start:][:size]) + stream[start + size :]


@given(
    arrays.arrays(
        arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.boolean_dtypes(),
        arrays.array_shapes(min_dims=0, min_side=0),
    )
)
def test_tables_come_back_with_their_type_and_shape(table):
    back = packing.unpack(packing.pack({"a": [{"b": table}, table.T], "c": "é"}))
    for got, wanted in ((back["a"][0]["b"], table), (back["a"][1], table.T)):
        assert (got.dtype.name, got.shape) == (wanted.dtype.name, wanted.shape)
        assert np.array_equal(got, wanted)
        assert got.flags.c_contiguous and got.flags.writeable and got.dtype.isnative


def test_the_format_page_is_enough_to_read_a_stream():
    stream = assemble({"table": np.array([[-1, 300]], np.int16)}, [b"first", b"second"])
    magic, version, size, checksum, stripe, *rest = struct.unpack_from("<8sHIIIQQI", stream)
    assert (magic, version) == (b"\x89LFG\r\n\x1a\n", 2)
    assert rest == [0, len(stream), zlib.crc32(stream[:38])]
    header = stream[42 : 42 + size]
    assert zlib.crc32(header) == checksum
    assert stream[42 + size :] == b"firstsecond" + header[:stripe] + stream[:42]
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": 4 << 20}]
    usual = PAGE.read_text(encoding="utf-8").split("```text\n")[1].split("```")[0]
    inflater = zlib.decompressobj(-15, usual.replace("\n", "").encode())
    text = inflater.decompress(header)
    planes = lzma.decompress(inflater.unused_data, lzma.FORMAT_RAW, filters=filters)
    assert text == b'{"table":{"#":["i2",1,2]},"sizes":{"#":["u4",2]},"checksums":{"#":["u4",2]}}'
    assert planes[:12] == bytes([1, 600 % 256, 0, 600 // 256, 5, 6, 0, 0, 0, 0, 0, 0])
    assert planes[12::2] == zlib.crc32(b"first").to_bytes(4, "little")


def test_every_flipped_byte_is_noticed_and_spares_the_header():
    assert Container(STREAM).flaws() == []
    for at in range(len(STREAM)):
        container = Container(spoil(STREAM, at, 1))
        assert np.array_equal(container.document["table"], TABLE)
        got = chunks_of(container)
        assert all(ours in (None, theirs) for ours, theirs in zip(got, CHUNKS, strict=True))
        assert got.count(None) + len(container.flaws()) == 1


@pytest.mark.parametrize(("payload", "spot"), [(200, 128), (128 << 10, 512), (1 << 20, 4096)])
def test_the_header_survives_one_spot_anywhere(payload, spot):
    table = RANDOM.integers(0, 256, 3 * spot, np.uint8)
    stream = assemble({"table": table}, [bytes(payload)])
    for start in range(0, 4 * spot, spot // 7 + 1):
        assert np.array_equal(Container(spoil(stream, start, spot)).document["table"], table)
    assert len(stream) - payload - table.size < 1.15 * spot + 232


def test_two_spots_are_refused():
    with pytest.raises(StreamError, match="beyond repair"):
        Container(spoil(spoil(STREAM, 60, 1), 500, 1))


def test_a_newer_version_is_refused_by_name():
    label = bytearray(STREAM[: LABEL_SIZE - 4])
    label[8] = 7
    whole = bytes(label) + zlib.crc32(label).to_bytes(4, "little")
    for stream in (whole + STREAM[LABEL_SIZE:-LABEL_SIZE] + whole, bytes(label[:10]) + bytes(100)):
        with pytest.raises(StreamError, match=r"version 7.*upgrade"):
            Container(stream)


def test_a_stream_is_known_by_either_end(tmp_path):
    for data, known in ((STREAM[:50], True), (spoil(STREAM, 0, 9), True), (b"LFG", False)):
        (tmp_path / "file").write_bytes(data)
        assert is_stream(tmp_path / "file") is known


@pytest.mark.parametrize(
    "plain",
    [
        b"[]",
        b'{"a":' * 100_000,
        b'{"a":{"#":["u8",1000000,1000000,1000000]}}\0',
        b'{"a":{"#":["u8",0,100000000000000000000]}}\0',
        b'{"a":{"#":["u1",-1,-1]}}\0x',
        b'{"a":{"#":["f4",1]}}\0xxxx',
        b'{"a":{"#":7}}\0',
        b'{"sizes":{"#":["u4",0]},"checksums":{"#":["u4",1]}}\0xxxx',
        b'{"#":["u1",1]}\0x',
        b'{"sizes":{"#":["u4",1]},"checksums":{"#":["u4",1]}}\0' + b"\xff" * 8,
    ],
    ids=lambda plain: plain[:30],
)
def test_an_invalid_header_with_a_valid_checksum_is_refused(plain):
    with pytest.raises(StreamError):
        Container(b"".join(enclose(packing.pack_plain(plain), [])))


@given(st.binary(max_size=300))
def test_foreign_bytes_are_refused(data):
    with pytest.raises(StreamError):
        Container(data)


def test_expanding_stops_at_its_limit():
    with pytest.raises(StreamError, match="limit of 1 MiB"):
        packing.expand(packing.compress(bytes(2 << 20)), 1 << 20)
