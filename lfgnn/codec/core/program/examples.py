"""What a corrector's notes teach, in the same terms for every engine."""

from typing import NamedTuple

import numpy as np


class Examples(NamedTuple):
    """Values that an engine coded. Lengths are in the unit of the program's shift of the mean."""

    inputs: np.ndarray
    """int16 `[count, inputs]`, as the program gets them."""
    ends: np.ndarray
    """float32 `[count, 2]`: the ends of a cell of the quantiser's width around the true value,
    from the mean before any correction. In lossless coding it is the very cell that was coded."""
    cells: np.ndarray
    """float32 `[count, 2]`: in lossy coding, the ends of the cell whose probability was coded,
    from the mean that was used. Zeros in lossless coding."""
    log_scales: np.ndarray
    """float32 `[count]`: log₂ of the scale before any correction."""
    shapes: np.ndarray
    """int64 `[count]`: which of its engine's distributions each was coded under."""

    @classmethod
    def of(cls, *columns: np.ndarray) -> "Examples":
        """These five, in the right types."""
        types = np.int16, np.float32, np.float32, np.float32, np.int64
        return cls(*(np.asarray(c, kind) for c, kind in zip(columns, types, strict=True)))
