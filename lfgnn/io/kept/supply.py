"""Hands out a stack's pages in the order of a file, and asks the stack for each only once."""

import math
import tempfile
from typing import IO

import numpy as np

from lfgnn.io.frame import number_range
from lfgnn.io.kept.layout import turned
from lfgnn.io.stack import Stack

GROUP = 64
"""A stream decodes up to this many pages together."""
HELD_BYTES = 1 << 27
"""Pages that wait for their turn take this much memory. More go to a temporary file."""
_BATCH_BYTES = 1 << 24


def batch_size(stack: Stack) -> int:
    """Return how many pages to ask for at a time: a power of two that divides `GROUP`."""
    fit = _BATCH_BYTES // (math.prod(stack.page_shape) * np.dtype(stack.dtype).itemsize)
    return min(GROUP, 1 << max(fit.bit_length() - 1, 0))


def source_values(
    samples: np.ndarray, dtype: np.dtype, offset: int, ceiling: int | None = None
) -> np.ndarray:
    """Add `offset` to the samples, as `dtype`. Clip them to `ceiling`, or else to that type."""
    highest = (number_range(dtype)[1] if ceiling is None else ceiling) - offset
    if highest < np.iinfo(samples.dtype).max:
        samples = np.minimum(samples, highest)
    values = samples.astype(dtype, copy=False)
    return values + offset if offset else values


class Supply:
    """The pages of a stack, for spans that start at the pages `firsts` and hold `counts`."""

    def __init__(self, stack: Stack, firsts: np.ndarray, counts: np.ndarray, turn: str) -> None:
        self._stack, self._turn, self._batch = stack, turn, batch_size(stack)
        self._rising = bool((firsts[1:] >= firsts[:-1]).all())
        self._uses = np.zeros(stack.pages + 1, np.int32)
        np.add.at(self._uses, firsts, 1)
        np.subtract.at(self._uses, firsts + counts, 1)
        np.cumsum(self._uses, out=self._uses)
        self._shape = stack.page_shape[::-1] if turn == "transposed" else stack.page_shape
        self._row_bytes = self._shape[1] * np.dtype(stack.dtype).itemsize
        self._page_bytes = self._shape[0] * self._row_bytes
        self._room = max(HELD_BYTES // (self._page_bytes + 256), self._batch)
        self._held: dict[int, np.ndarray] = {}
        self._slots: dict[int, int] = {}
        self._free_slots: list[int] = []
        self._spill: IO[bytes] | None = None

    def take(self, first: int, count: int, top: int, rows: int) -> np.ndarray:
        """Return some rows of some pages, as the file has them: `[count, rows, width]`."""
        if count == 1:
            return self._rows(first, top, rows)[None]
        out = np.empty((count, rows, self._shape[1]), self._stack.dtype)
        for number in range(count):
            out[number] = self._rows(first + number, top, rows)
        return out

    def close(self) -> None:
        """Remove the temporary file."""
        if self._spill:
            self._spill.close()

    def _rows(self, page: int, top: int, rows: int) -> np.ndarray:
        if page not in self._held and page not in self._slots:
            self._fetch(page)
        self._uses[page] -= 1
        if page in self._held:
            return (self._held[page] if self._uses[page] else self._held.pop(page))[
                top : top + rows
            ]
        assert self._spill
        self._spill.seek(self._slots[page] * self._page_bytes + top * self._row_bytes)
        data = self._spill.read(rows * self._row_bytes)
        if not self._uses[page]:
            self._free_slots.append(self._slots.pop(page))
        return np.frombuffer(data, self._stack.dtype).reshape(rows, -1)

    def _fetch(self, page: int) -> None:
        """Out of order, a whole group is taken, as coming back to it would decode it again."""
        reach = self._batch if self._rising else GROUP
        first = page - page % reach
        for start in range(first, min(first + reach, self._stack.pages), self._batch):
            stop = min(start + self._batch, self._stack.pages)
            pages = turned(self._stack.read(start, stop), self._turn)
            for number, samples in zip(range(start, stop), pages, strict=True):
                if self._uses[number]:
                    self._hold(number, samples)

    def _hold(self, page: int, samples: np.ndarray) -> None:
        if len(self._held) < self._room:
            self._held[page] = samples if self._rising else samples.copy()
            return
        self._spill = self._spill or tempfile.TemporaryFile(prefix="lfgnn-")  # noqa: SIM115
        self._slots[page] = self._free_slots.pop() if self._free_slots else len(self._slots)
        self._spill.seek(self._slots[page] * self._page_bytes)
        self._spill.write(np.ascontiguousarray(samples, self._stack.dtype).data)
