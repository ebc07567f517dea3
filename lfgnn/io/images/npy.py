"""Mosaics stored as NumPy arrays."""

import io
from pathlib import Path

import numpy as np

from lfgnn.io.formats import (
    Header,
    NotRawError,
    Source,
    as_samples,
    check_sample_type,
    colour_picture,
    unwrap,
    wrap,
)


def _open(path: Path) -> tuple[Header, np.ndarray]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    check_sample_type(array.dtype)
    if array.ndim == 3 and array.shape[2] in (3, 4) and array.shape[0] > 4:
        raise colour_picture(f"{array.shape[2]} channels")
    if array.ndim not in (2, 3):
        raise NotRawError(
            f"is an array of shape {array.shape}; lfgnn needs a mosaic [height, width] "
            "or a stack [pages, height, width]"
        )
    shape = array.shape[:2] if array.shape[2:] == (1,) else array.shape
    return Header("npy", shape, min(8 * array.itemsize, 16)), array


def header(path: Path) -> Header:
    """The array's shape and depth."""
    return _open(path)[0]


def read(path: Path) -> tuple[Header, Source]:
    """The array, with its type and shape in the wrapper if the samples have others."""
    found, array = _open(path)
    samples = as_samples(np.array(array)).reshape(found.shape)
    plain = (array.dtype, array.shape) == (samples.dtype, samples.shape)
    wrapper = b"" if plain else wrap({"dtype": array.dtype.str, "shape": array.shape})
    return found, Source(found.frame(samples), "npy", wrapper)


def write(source: Source) -> memoryview:
    """An .npy file of the samples, in their first type and shape."""
    notes, samples = unwrap(source.wrapper)[0], source.frame.samples
    if notes:
        dtype = np.dtype(notes["dtype"])
        samples = samples.clip(max=min(np.iinfo(dtype).max, np.iinfo(samples.dtype).max))
        samples = samples.astype(dtype).reshape(notes["shape"])
    file = io.BytesIO()
    np.save(file, samples)
    return file.getbuffer()
