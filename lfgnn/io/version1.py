"""Makes the files that streams of version 1 stand for: their samples, with a few tags.

Such a stream holds a wrapper (see `formats.wrap`) in place of kept bytes. What is written here
must never change.
"""

import io
from collections.abc import Callable
from typing import Any

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.formats import Source, unwrap

_RATIONALS = (5, 10)


def _npy(source: Source) -> memoryview:
    """Return an .npy file of the samples, in their first type and shape."""
    notes, samples = unwrap(source.wrapper)[0], source.frame.samples
    if notes:
        dtype = np.dtype(notes["dtype"])
        samples = samples.clip(max=min(np.iinfo(dtype).max, np.iinfo(samples.dtype).max))
        samples = samples.astype(dtype).reshape(notes["shape"])
    file = io.BytesIO()
    np.save(file, samples)
    return file.getbuffer()


def _picture(source: Source) -> bytes:
    """Return a PNG, or a JPEG in the standard's lossless mode, which keeps every sample."""
    samples = source.frame.samples
    if samples.ndim == 3:
        raise InputError(f"one picture cannot hold {len(samples)} pages; write a .tif or .npy")
    if source.format == "jpeg":
        import imagecodecs

        return bytes(imagecodecs.jpeg8_encode(samples.astype(np.uint8), lossless=True))
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(samples).save(file, "PNG", compress_level=3)
    return file.getvalue()


def _tiff(source: Source) -> memoryview:
    """Return an uncompressed TIFF of every page, with the tags that were kept."""
    import tifffile

    notes, samples = unwrap(source.wrapper)[0], source.frame.samples
    *resolution, unit = notes.get("resolution", (1, 1, 1))
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        samples,
        photometric=notes.get("photometric", "minisblack"),
        description=notes.get("description", "").encode() or None,
        resolution=(resolution[0], resolution[1]),
        resolutionunit=unit,
        extratags=[_extra_tag(*tag) for tag in notes.get("tags", [])],
        subfiletype=0,
        metadata=None,
    )
    return file.getbuffer()


def _extra_tag(code: int, dtype: int, value: Any) -> Any:
    if isinstance(value, str):
        return code, dtype, None, value.encode(), True
    return code, dtype, len(value) // (2 if dtype in _RATIONALS else 1), value, True


WRITERS: dict[str, Callable[[Source], bytes | memoryview]] = {
    "npy": _npy,
    "png": _picture,
    "jpeg": _picture,
    "tiff": _tiff,
    "dng": _tiff,
}
