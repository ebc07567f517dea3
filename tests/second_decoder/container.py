"""The container of docs/format.md, for streams without damage."""

import json
import lzma
import math
import struct
import zlib

import numpy as np

LABEL = struct.Struct("<8sHIIII")


def read_stream(data):
    """The header, with int64 arrays in place, and the chunks."""
    magic, version, size, header_crc, parity, label_crc = LABEL.unpack_from(data)
    assert (magic, version) == (b"\x89LFG\r\n\x1a\n", 1)
    assert zlib.crc32(data[:22]) == label_crc
    packed = data[26 : 26 + size]
    assert zlib.crc32(packed) == header_crc
    header = expand_header(packed)

    chunks, at = [], 26 + size
    for length, crc in zip(header["sizes"], header["checksums"], strict=True):
        chunks.append(data[at : at + length])
        assert zlib.crc32(chunks[-1]) == crc
        at += length
    stripes = np.frombuffer(packed + bytes(-size % parity), np.uint8).reshape(-1, parity)
    assert data[at:] == np.bitwise_xor.reduce(stripes).tobytes() + data[:26]
    return header, chunks


def expand_header(packed):
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": 4 << 20}]
    text, _, rest = lzma.decompress(packed, lzma.FORMAT_RAW, filters=filters).partition(b"\0")

    def take_array(fields):
        nonlocal rest
        if "#" not in fields:
            return fields
        (kind, size), *shape = fields["#"]
        length = int(size) * math.prod(shape)
        planes = np.frombuffer(rest[:length], np.uint8).reshape(int(size), -1).astype(np.int64)
        rest = rest[length:]
        values = sum(plane << 8 * n for n, plane in enumerate(planes))
        if kind == "i":
            values = np.where(values % 2, -(values + 1) // 2, values // 2)
        return values.reshape(shape) if shape else int(values[0])

    header = json.loads(text, object_hook=take_array)
    assert not rest
    return header
