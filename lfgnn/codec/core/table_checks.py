"""Kernels check no bounds, so every engine reads a stream's tables through these checks."""

import numpy as np

from lfgnn.errors import StreamError

Tables = dict[str, np.ndarray]
"""Named integer arrays hold all that an engine needs besides its chunks. Scalars have shape ()."""

_MOST_FREE_ENTRIES = 1 << 22


def checked(
    tables: Tables, name: str, shape: tuple[int | None, ...], low: int, high: int
) -> np.ndarray:
    """Return the table `name` as int64. Raise StreamError unless it has this shape and range.

    None stands for a side of any length. A table with such a side has under 2²² entries.
    """
    table = np.asarray(tables.get(name))
    fits = (
        table.dtype.kind in "iu"
        and table.ndim == len(shape)
        and all(due in (None, side) for side, due in zip(table.shape, shape, strict=True))
        and (None not in shape or table.size < _MOST_FREE_ENTRIES)
    )
    if not fits or (table.size and not low <= int(table.min()) <= int(table.max()) <= high):
        sides = "×".join("n" if side is None else str(side) for side in shape)
        size = f"{sides} integers" if shape else "an integer"
        raise StreamError(f"the table `{name}` must be {size} from {low} to {high}")
    return table.astype(np.int64)


def scalar(tables: Tables, name: str, low: int, high: int) -> int:
    """Return the table `name`, which must be one integer in this range."""
    return int(checked(tables, name, (), low, high))


def require(holds: object, name: str) -> None:
    """Raise StreamError unless a further condition on the table `name` holds."""
    if not holds:
        raise StreamError(f"the table `{name}` is missing or invalid")
