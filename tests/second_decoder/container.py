"""The container of docs/format.md, for streams without damage."""

import json
import lzma
import math
import struct
import zlib
from pathlib import Path

import numpy as np

PAGE = Path(__file__).parents[2] / "docs" / "format.md"
LABELS = {1: struct.Struct("<8sHIIII"), **dict.fromkeys((2, 3), struct.Struct("<8sHIIIQQI"))}


def read_stream(data):
    """The last header and the chunks, in the form of version 1: the kept bytes are chunk 0.

    The frame's `pages` lists its groups, each with `engine`, `pages`, `chunks` and `tables`.
    """
    at, kept, groups, chunks, sizes = 0, b"", [], [], []
    while at < len(data):
        start = at
        header, own, at = read_segment(data, start)
        if "pages" in header["frame"]:
            return header, own
        blocks, new = header.get("blocks", 0), header.get("groups", [])
        assert header.get("first_page", 0) == sum(group["pages"] for group in groups)
        kept += b"".join(expand(block[1:]) if block[0] else block[1:] for block in own[:blocks])
        groups, chunks = groups + new, chunks + own[blocks:]
        sizes.append([at - start, sum(group["pages"] for group in new), blocks])
    assert header["last"] and len(kept) == header["source"].get("kept", 0)
    assert np.reshape(header.get("segments", []), (-1, 3)).tolist() == sizes[:-1]
    pages, ends = math.prod(header["frame"]["shape"][:-2]), np.cumsum([g["pages"] for g in groups])
    header["frame"]["pages"] = groups[: np.sum(ends <= pages)]
    return header, [kept, *chunks]


def read_segment(data, start):
    """The header, with int64 arrays in place, the chunks, and where the segment ends."""
    form = LABELS[data[start + 8]]
    label = data[start : start + form.size]
    magic, _, size, header_crc, parity, *place, label_crc = form.unpack(label)
    assert magic == b"\x89LFG\r\n\x1a\n" and zlib.crc32(label[:-4]) == label_crc
    packed = data[start + form.size :][:size]
    assert zlib.crc32(packed) == header_crc
    header = expand_header(packed, data[start + 8])

    chunks, at = [], start + form.size + size
    for length, crc in zip(header["sizes"], header["checksums"], strict=True):
        chunks.append(data[at : at + length])
        assert zlib.crc32(chunks[-1]) == crc
        at += length
    if "shared" in header:
        joined = b"".join(chunks[number] for number in header["shared"])
        assert folded(joined, min(len(joined), 4688)) == bytes(header["parity"].tolist())
    end = at + parity + form.size
    assert data[at:end] == folded(packed, parity) + label
    assert place in ([], [start, end - start])
    return header, chunks, end


def folded(data, size):
    stripes = np.frombuffer(data + bytes(-len(data) % size), np.uint8).reshape(-1, size)
    return np.bitwise_xor.reduce(stripes).tobytes()


def expand(packed):
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": 4 << 20}]
    return lzma.decompress(packed, lzma.FORMAT_RAW, filters=filters)


def expand_header(packed, version):
    if version == 1:
        text, _, rest = expand(packed).partition(b"\0")
    else:
        lines = PAGE.read_text(encoding="utf-8").split("```text\n")[1].split("```")[0]
        inflater = zlib.decompressobj(-15, lines.replace("\n", "").encode())
        text, rest = inflater.decompress(packed), expand(inflater.unused_data)

    def take_array(fields):
        nonlocal rest
        if "#" not in fields:
            return fields
        (kind, size), *shape = fields["#"]
        length = int(size) * math.prod(shape)
        planes = (
            np.frombuffer(rest[:length], np.uint8)
            .reshape(int(size), math.prod(shape))
            .astype(np.int64)
        )
        rest = rest[length:]
        values = sum(plane << 8 * n for n, plane in enumerate(planes))
        if kind == "i":
            values = np.where(values % 2, -(values + 1) // 2, values // 2)
        return values.reshape(shape) if shape else int(values[0])

    header = json.loads(text, object_hook=take_array)
    assert not rest
    return header
