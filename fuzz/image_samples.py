"""Tiny image files of every kind, from which the fuzzer of their parsers starts."""

import functools
import io
from typing import Any

import numpy as np
import tifffile
from PIL import Image

_DEEP = (np.arange(4 * 5 * 7).reshape(4, 5, 7) * 29).astype(np.uint16)
_BYTES = (_DEEP >> 4).astype(np.uint8)
_EQUAL = np.stack([_BYTES[0]] * 3, 2)
_DNG = [(50706, "B", 4, (1, 4, 0, 0)), (33422, "B", 4, (0, 1, 1, 2)), (50972, "B", 16, bytes(16))]
_DNG += [
    (50714, "2I", 1, (9, 2)),
    (50712, "H", 3, (0, 9, 99)),
    (50728, "2I", 3, (1, 2, 1, 1, 2, 3)),
]


@functools.cache
def files() -> list[bytes]:
    """The content of each."""
    volumes, cfa = _DEEP.reshape(2, 2, 5, 7), {"photometric": "cfa", "extratags": _DNG}
    return [
        _tiff((_DEEP, {"rowsperstrip": 2}), byteorder=">"),
        _tiff((_BYTES[0], {"tile": (16, 16)}), (_DEEP[0].astype("f4"), {}), bigtiff=True),
        _tiff((volumes, {"truncate": True, "metadata": {"unit": "um"}}), imagej=True),
        _tiff((volumes, {"metadata": {"axes": "TZYX", "PhysicalSizeX": 2}}), ome=True),
        _tiff((_DEEP, {"truncate": True}), (_DEEP[:2].astype("i2") - 9, {"truncate": True})),
        _tiff((_EQUAL, {"photometric": "rgb", "subifds": 1, "subfiletype": 1}), (_DEEP[0], cfa)),
        _tiff((np.stack([_BYTES[0]] * 3), {"photometric": "rgb", "planarconfig": "separate"})),
        _tiff((_BYTES[:2], {"volumetric": True, "tile": (2, 16, 16)})),
        _tiff((_DEEP[:2], {"planarconfig": "separate"})),
        _tiff((_DEEP[0], {"bitspersample": 12})),
        _tiff((_DEEP[:2], {"compression": "zlib", "predictor": True, "rowsperstrip": 3})),
        _tiff((_BYTES[0], {"compression": "lzw", "tile": (16, 16)}), (_BYTES[1], {})),
        _tiff((_EQUAL, {"compression": "packbits", "photometric": "rgb"}), bigtiff=True),
        _tiff((_BYTES[0], {"compression": "jpeg"})),
        _array(_DEEP.astype(">i4")),
        _array(np.asfortranarray(volumes)) + b"tail",
        _picture(_DEEP[0], "PNG"),
        _picture(_EQUAL, "PNG"),
        _picture(_BYTES[0], "JPEG"),
        _picture(_BYTES[0], "BMP"),
        _picture(_EQUAL, "BMP"),
        _picture(_EQUAL, "BMP", palette=True),
        _picture(_EQUAL, "PNG", palette=True),
        _picture(_DEEP[0], "PPM") + _picture(_EQUAL, "PPM"),
        b"P2 # digits\n2 2 300\n1 2\n3 299\n",
    ]


def _tiff(*series: tuple[np.ndarray, dict[str, Any]], **options: Any) -> bytes:
    with tifffile.TiffWriter(file := io.BytesIO(), **options) as writer:
        for samples, own in series:
            settings: dict[str, Any] = {"photometric": "minisblack"} | own
            writer.write(samples, **settings)
    return file.getvalue()


def _array(samples: np.ndarray) -> bytes:
    np.save(file := io.BytesIO(), samples)
    return file.getvalue()


def _picture(samples: np.ndarray, format: str, palette: bool = False) -> bytes:
    picture = Image.fromarray(samples)
    (picture.quantize(9) if palette else picture).save(file := io.BytesIO(), format)
    return file.getvalue()
