"""A stream's samples as an array that decodes what is indexed, and nothing else."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from lfgnn.codec.stream.pages.track import TrackReader
from lfgnn.io.kept.supply import source_values


class LazyArray:
    """The numbers that the source holds, in its own type. It takes numpy's basic indexing.

    It can be pickled, and then opens its stream again: `reopen` is a function and its arguments.
    """

    def __init__(self, reader: TrackReader, reopen: Callable[[], tuple[Any, ...]]) -> None:
        self._reader, self._track, self._reopen = reader, reader.track, reopen
        self.shape, self.ndim = self._track.shape, len(self._track.shape)
        self.dtype = np.dtype(self._track.word or self._track.dtype)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    @property
    def chunks(self) -> tuple[int, ...]:
        """Return the shape of the first group. Dask aligns its own chunks with this."""
        return (len(self._reader.group(0).pages), *self.shape[-2:])[-self.ndim :]

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<lfgnn array of shape {self.shape}, {self.dtype}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reopen()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a stream's samples must be decoded, which copies them")
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> Any:
        wanted, then = _split(key if isinstance(key, tuple) else (key,), self.shape)
        shape = tuple(map(len, wanted))
        if 0 in shape:
            return np.empty(shape, self.dtype)[then]
        pages, rows, columns = [range(1), *wanted][-3:]
        samples = self._reader.window(pages, rows, columns, None).reshape(shape)
        return source_values(samples, self.dtype, self._track.offset)[then]


def _split(key: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[list[range], tuple[Any, ...]]:
    """Split a key into a rising range for each axis, and an index into their samples."""
    given = sum(entry is not None and entry is not Ellipsis for entry in key)
    dots = [at for at, entry in enumerate(key) if entry is Ellipsis]
    if given > len(shape) or len(dots) > 1:
        raise IndexError(f"too many indices for an array of shape {shape}")
    at = dots[0] if dots else len(key)
    entries = [*key[:at], *[slice(None)] * (len(shape) - given), *key[at + 1 :]]
    wanted, then = list[range](), list[Any]()
    for entry in entries:
        if entry is None:
            then.append(None)
        elif isinstance(entry, slice):
            numbers = range(shape[len(wanted)])[entry]
            wanted.append(numbers if numbers.step > 0 else numbers[::-1])
            then.append(slice(None, None, 1 if numbers.step > 0 else -1))
        else:
            number = _number(entry, len(wanted), shape[len(wanted)])
            wanted.append(range(number, number + 1))
            then.append(0)
    return wanted, (*then, *[Ellipsis] * len(dots))


def _number(entry: Any, axis: int, size: int) -> int:
    try:
        if isinstance(entry, bool | np.bool_):
            raise TypeError(entry)
        number = operator.index(entry)
    except TypeError:
        raise IndexError(
            "a stream takes whole numbers, slices, ... and None as indices; "
            "slice it first, and index that array"
        ) from None
    if not -size <= number < size:
        raise IndexError(f"index {number} is out of bounds for axis {axis} with size {size}")
    return number % size
