"""numpy's indexing, for arrays whose values are made only when they are asked for."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

Numbers = range | np.ndarray
"""Rising numbers along one axis."""
_BLOCK = 1 << 24
"""Scattered values are picked from blocks of this many, or of one step along the first axis."""


class Lazy(ABC):
    """An array that cannot be changed. It takes numpy's indices, but for a lone True or False."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        self.ndim, self.size = len(shape), math.prod(shape)
        self.nbytes = self.size * self.dtype.itemsize

    @abstractmethod
    def read(self, wanted: list[Numbers]) -> np.ndarray:
        """Return a new array of the values at each combination of these numbers, none empty."""

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<lfgnn array of shape {self.shape}, {self.dtype}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a stream's samples must be decoded, which copies them")
        return np.asarray(self[...], dtype)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, numbers.Number | list) or hasattr(other, "__array__"):
            raise TypeError("a lazy array is not compared; slice it first, as in array[:] == 0")
        return NotImplemented

    __hash__ = object.__hash__

    def __getitem__(self, key: Any) -> Any:
        wanted, then = _split(key if isinstance(key, tuple) else (key,), self.shape)
        shape = tuple(map(len, wanted))
        if 0 in shape:
            return np.empty(shape, self.dtype)[then]
        is_large = sum(isinstance(e, np.ndarray) for e in then) > 1 and math.prod(shape) > _BLOCK
        if is_large and math.prod(shape) > 16 * np.broadcast_to(False, shape)[then].size:
            return self._scattered(wanted, then)
        return self.read(wanted)[then]

    def _scattered(self, wanted: list[Numbers], then: tuple[Any, ...]) -> np.ndarray:
        """Pick a few values from many combinations, without holding all of those at once."""
        shape = tuple(map(len, wanted))
        grids = [np.broadcast_to(grid, shape)[then] for grid in np.indices(shape, sparse=True)]
        first, *others = (grid.ravel() for grid in grids)
        order, step = np.argsort(first, kind="stable"), max(_BLOCK // math.prod(shape[1:]), 1)
        ends = np.searchsorted(first[order], np.arange(step, shape[0], step))
        out = np.empty(first.size, self.dtype)
        for start, places in zip(range(0, shape[0], step), np.split(order, ends), strict=True):
            block = self.read([wanted[0][start : start + step], *wanted[1:]])
            out[places] = block[first[places] - start, *(other[places] for other in others)]
        return out.reshape(grids[0].shape)


def taken(array: np.ndarray, wanted: Sequence[Numbers]) -> np.ndarray:
    """Return each combination of the numbers `wanted`, along the last axes of `array`."""
    steps = (
        slice(n.start, n.stop, n.step) if isinstance(n, range) else slice(None) for n in wanted
    )
    array = array[..., *steps]
    for axis, each in enumerate(wanted, array.ndim - len(wanted)):
        if not isinstance(each, range):
            array = np.moveaxis(np.moveaxis(array, axis, 0)[each], 0, axis)
    return array


def _split(key: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[list[Numbers], tuple[Any, ...]]:
    """Split a key into rising numbers for each axis, and an index into their combinations."""
    entries = list(map(_entry, key))
    given = sum(map(_axes_taken, entries))
    if given > len(shape) or sum(entry is ... for entry in entries) > 1:
        raise IndexError(f"too many indices for an array of shape {shape}")
    wanted, then = list[Numbers](), list[Any]()
    for entry in entries:
        axis = len(wanted)
        if entry is None or entry is ...:
            wanted += map(range, shape[axis : axis + len(shape) - given] if entry else ())
            then.append(entry)
        elif isinstance(entry, slice):
            steps = range(shape[axis])[entry]
            wanted.append(steps if steps.step > 0 else steps[::-1])
            then.append(slice(None, None, 1 if steps.step > 0 else -1))
        else:
            if entry.dtype == bool and entry.shape != shape[axis : axis + entry.ndim]:
                raise IndexError(
                    f"a mask of shape {entry.shape} does not fit axis {axis} of {shape}"
                )
            for index in entry.nonzero() if entry.dtype == bool else [entry]:
                rising, places = _rising(index, len(wanted), shape[len(wanted)])
                wanted.append(rising)
                then.append(places)
    return [*wanted, *map(range, shape[len(wanted) :])], tuple(then)


def _entry(entry: Any) -> Any:
    if entry is None or entry is ... or isinstance(entry, slice):
        return entry
    array = np.asarray(entry)
    if not array.size and not isinstance(entry, np.ndarray):
        return array.astype(np.intp)
    if array.dtype.kind not in ("iub" if array.ndim else "iu"):
        raise IndexError("only whole numbers, slices, ..., None, lists and masks are indices")
    return array


def _axes_taken(entry: Any) -> int:
    is_mask = isinstance(entry, np.ndarray) and entry.dtype == bool
    return entry.ndim if is_mask else int(entry is not None and entry is not ...)


def _rising(index: np.ndarray, axis: int, size: int) -> tuple[Numbers, Any]:
    """Return the distinct numbers of `index`, and the place of each of its own among them."""
    for end in (int(index.min()), int(index.max())) if index.size else ():
        if not -size <= end < size:
            raise IndexError(f"index {end} is out of bounds for axis {axis} with size {size}")
    if not index.ndim:
        return range(number := int(index) % size, number + 1), 0
    rising, places = np.unique(index.astype(np.intp) % size, return_inverse=True)
    return rising, places.reshape(index.shape)
