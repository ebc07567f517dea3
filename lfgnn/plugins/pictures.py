"""An array whose pictures are made one at a time, when they are indexed."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from lfgnn.support.lazy import Lazy, Numbers, taken


class LazyPictures(Lazy):
    """`[*leading, *picture]`, where `make` gives the picture at one index of the leading axes."""

    def __init__(
        self,
        leading: tuple[int, ...],
        picture: tuple[int, ...],
        dtype: Any,
        make: Callable[[tuple[int, ...]], np.ndarray],
    ) -> None:
        super().__init__((*leading, *picture), dtype)
        self._leading, self._make = len(leading), make

    def read(self, wanted: list[Numbers]) -> np.ndarray:
        places = itertools.product(*wanted[: self._leading])
        pictures = [taken(self._make(at), wanted[self._leading :]) for at in places]
        return np.array(pictures, self.dtype).reshape(tuple(map(len, wanted)))
