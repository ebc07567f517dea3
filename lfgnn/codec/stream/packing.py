"""JSON with integer arrays in it, to and from compressed bytes."""

import json
import lzma
import math
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from lfgnn.errors import InputError, StreamError
from lfgnn.io.jsontext import parse_json
from lfgnn.io.limits import MAX_JSON_BYTES

MAX_HEADER_BYTES = 256 << 20
_TYPES = {"b1", *(f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8))}
_LZMA = [{"id": lzma.FILTER_LZMA2, "dict_size": 4 << 20, "lc": 0, "lp": 0, "pb": 0}]

_USUAL_TEXT = (
    b'"others":[{"word":"int16","offset":-32768,"axes":[{"name":"T","size":1,"scale":1.0,"unit":'
    b'"um"}],"white":1,"coded":false,"growing":true,"first_page":64,"first_block":1,"segments":{'
    b'"#":["u8",1,3]},"stored":true,"saturation":1023,"gains":[1.0,1.0],"colour_matrix":[],"seri'
    b'al":"","model":"","zoom_step":1,"focus_step":1,"lenslets":[],"exposure_bias":0.0,"hex","le'
    b'vels","step","noise",{"codec":"archive","layered","quality":{"qp":16},"source":{"format":"'
    b'tiff","exact":true,"sha256":{"#":["u1",32]},"kept":1,"changed":true},"frame":{"shape":[1,2'
    b'],"dtype":"uint16","bits":12,"bayer":"none","domain":"sensor","camera":{"black":0,"peak":1'
    b'},"lattice":{"width":1,"height":1,"shift":0,"rows":1,"columns":1,"matrix":[1,-1],"offset":'
    b'[1,1]},"chunks":1,"grid":{"tiling":"square","pitch":1.0,"row_pitch":1.0,"rotation":-0.00,"'
    b'centre":[1.0,1.0]},"shading":{"#":["u1",1,1]},"blocks":1,"last":true,"groups":[{"engine":"'
    b'archive","pages":1,"chunks":1,"tables":{"":{"#":["i1"]},"":{"#":["i2"]},"":{"#":["i4"]}}}]'
    b',"sizes":{"#":["u4",1]},"checksums":{"#":["u4",1]}}'
)
"""Deflate's dictionary for a header's text. It is part of the format, and can never change."""


def compress(data: bytes, preset: int = lzma.PRESET_DEFAULT) -> bytes:
    """Compress to raw LZMA2. A dictionary that just holds the data is quicker to set up."""
    size = min(max(len(data), 1 << 12), _LZMA[0]["dict_size"])
    filters = [_LZMA[0] | {"preset": preset, "dict_size": size}]
    return lzma.compress(data, lzma.FORMAT_RAW, filters=filters)


def expand(data: bytes, most: int) -> bytes:
    """Invert `compress`, for at most `most` bytes."""
    expander = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_LZMA)
    try:
        plain = expander.decompress(data, most + 1)
    except lzma.LZMAError as error:
        raise invalid("compressed data") from error
    if len(plain) > most:
        raise StreamError(f"the stream's metadata is beyond the limit of {most >> 20} MiB")
    if not expander.eof or expander.unused_data:
        raise invalid("compressed data")
    return plain


def invalid(what: str) -> StreamError:
    """Return the error for a part that passes its checksum and still cannot be right."""
    return StreamError(f"the stream has invalid {what}; it was not written by lfgnn encode")


def pack(document: dict[str, Any]) -> bytes:
    """Return a header as it is stored."""
    return pack_plain(to_plain(document))


def packed_size(tables: dict[str, np.ndarray], chunks: Iterable[bytes] = ()) -> int:
    """Estimate the bytes that a stream spends on these tables and chunks."""
    return len(pack(tables)) + sum(map(len, chunks))


def pack_plain(plain: bytes) -> bytes:
    """The text is deflated against usual text, as a small stream's is otherwise much of it."""
    text, _, planes = plain.partition(b"\0")
    deflater = zlib.compressobj(9, wbits=-15, zdict=_USUAL_TEXT)
    return deflater.compress(text) + deflater.flush() + compress(planes)


def unpack(data: bytes, version: int = 2) -> Any:
    """Invert `pack`. In format version 1, text and planes are compressed together."""
    if version == 1:
        return from_plain(expand(data, MAX_HEADER_BYTES))
    inflater = zlib.decompressobj(-15, _USUAL_TEXT)
    try:
        text = inflater.decompress(data, MAX_JSON_BYTES + 1)
    except zlib.error as error:
        raise invalid("compressed data") from error
    if not inflater.eof:
        raise invalid("compressed data")
    return from_plain(text + b"\0" + expand(inflater.unused_data, MAX_HEADER_BYTES - len(text)))


def to_plain(document: dict[str, Any]) -> bytes:
    """Each array is `{"#": [type, *shape]}` in the text, and its byte planes follow the text."""
    planes = []

    def set_aside(array: Any) -> dict[str, Any]:
        array = np.asarray(array)
        kind = array.dtype.str[1:]
        if kind not in _TYPES:
            raise TypeError(f"a stream holds integer arrays, not {array.dtype}")
        planes.append(_to_planes(array))
        return {"#": [kind, *array.shape]}

    text = json.dumps(document, default=set_aside, separators=(",", ":"), allow_nan=False)
    plain = b"".join([text.encode(), b"\0", *planes])
    if len(text) > MAX_JSON_BYTES or len(plain) > MAX_HEADER_BYTES:
        raise InputError("the tables are beyond a stream's limit; split the stack")
    return plain


def from_plain(plain: bytes) -> Any:
    """Invert `to_plain`. No array is made that the bytes do not fill."""
    text, _, tail = plain.partition(b"\0")
    rest = memoryview(tail)

    def fill(node: Any) -> Any:
        nonlocal rest
        if isinstance(node, list):
            return [fill(entry) for entry in node]
        if not isinstance(node, dict):
            return node
        if "#" not in node:
            return {key: fill(entry) for key, entry in node.items()}
        kind, *shape = node["#"]
        if kind not in _TYPES or len(shape) > 8 or not all(type(n) is int for n in shape):
            raise ValueError(kind)
        size = math.prod(shape) * int(kind[1])
        if min(shape, default=0) < 0 or size > len(rest):
            raise ValueError(shape)
        planes, rest = rest[:size], rest[size:]
        return _from_planes(planes, kind).reshape(shape)

    try:
        document = fill(parse_json(text))
    except InputError as error:
        raise StreamError(f"the stream's header {error}") from error
    except (ValueError, TypeError) as error:
        raise invalid("arrays in its header") from error
    if rest or not isinstance(document, dict):
        raise invalid("bytes after its tables")
    return document


def _to_planes(array: np.ndarray) -> bytes:
    """Split into byte planes, low first. The sign moves to the lowest bit."""
    flat, size = array.reshape(-1), array.itemsize
    if array.dtype.kind == "i":
        flat = (flat << 1) ^ (flat >> (8 * size - 1))
    return flat.astype(f"<u{size}").view(np.uint8).reshape(-1, size).T.tobytes()


def _from_planes(planes: memoryview, kind: str) -> np.ndarray:
    size = int(kind[1])
    flat = np.frombuffer(planes, np.uint8).reshape(size, -1).T.copy().view(f"<u{size}")
    if kind[0] == "i":
        flat = (flat >> 1) ^ -(flat & 1)
    return flat.astype(kind)
