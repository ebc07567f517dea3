"""An array whose pictures are made one at a time, when they are indexed."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np


class LazyPictures:
    """`[*leading, *picture]`, where `make` gives the picture at one index of the leading axes.

    It takes whole numbers, slices and `...`, which is all that napari asks of a layer's data.
    """

    def __init__(
        self,
        leading: tuple[int, ...],
        picture: tuple[int, ...],
        dtype: Any,
        make: Callable[[tuple[int, ...]], np.ndarray],
    ) -> None:
        self.shape, self.dtype = (*leading, *picture), np.dtype(dtype)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self._leading, self._make = len(leading), make

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> Any:
        entries = list(key) if isinstance(key, tuple) else [key]
        at = entries.index(...) if ... in entries else len(entries)
        given = len(entries) - (at < len(entries))
        entries[at : at + 1] = [slice(None)] * (self.ndim - given)
        if len(entries) > self.ndim:
            raise IndexError(f"too many indices for an array of shape {self.shape}")
        picked = [range(size)[entry] for size, entry in zip(self.shape, entries, strict=True)]
        outer = [p if isinstance(p, range) else [p] for p in picked[: self._leading]]
        window = tuple(entries[self._leading :])
        pictures = [self._make(index)[window] for index in itertools.product(*outer)]
        shape = [len(p) for p in picked if isinstance(p, range)]
        return np.array(pictures, self.dtype).reshape(shape)[()]
