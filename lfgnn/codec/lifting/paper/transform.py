"""The lifting steps, on the rows of a record's field: one row of `values` for each node.

Prediction is c_H = f_𝒫 − P·f_𝒰 and the update is c_L = f_𝒰 + U·c_H. Taps are Q12, and each
product is rounded, so the inverse is exact. `sums` is scratch space of the type of `values`.
"""

import numpy as np

from lfgnn.codec.lifting.layout import TAPS
from lfgnn.codec.lifting.state import PARENTS, PREDICT, UPDATE, Patch
from lfgnn.support.jit import inner
from lfgnn.support.simd import row, set_row


@inner
def _predict(patch: Patch, band: int, sign: int, values: np.ndarray) -> None:
    for node in range(patch.starts[band], patch.starts[band + 1]):
        taps = patch.nodes[node]
        mixed = row(values, node) * 0 + (1 << 11)
        for tap in range(TAPS):
            mixed += row(values, taps[PARENTS + tap]) * taps[PREDICT + tap]
        set_row(values, node, row(values, node) + (mixed >> 12) * sign)


@inner
def _update(patch: Patch, band: int, sign: int, values: np.ndarray, sums: np.ndarray) -> None:
    for node in range(patch.starts[band]):
        set_row(sums, node, row(values, node) * 0 + (1 << 11))
    for node in range(patch.starts[band], patch.starts[band + 1]):
        taps, detail = patch.nodes[node], row(values, node)
        for tap in range(TAPS):
            parent = taps[PARENTS + tap]
            set_row(sums, parent, row(sums, parent) + detail * taps[UPDATE + tap])
    for node in range(patch.starts[band]):
        set_row(values, node, row(values, node) + (row(sums, node) >> 12) * sign)


@inner
def analyse(patch: Patch, levels: int, values: np.ndarray, sums: np.ndarray) -> None:
    """Turn a signal into its coefficients, in place."""
    for band in range(levels, 0, -1):
        _predict(patch, band, np.int64(-1), values)
        _update(patch, band, np.int64(1), values, sums)


@inner
def synthesise(patch: Patch, levels: int, values: np.ndarray, sums: np.ndarray) -> None:
    """Turn coefficients back into their signal, in place."""
    for band in range(1, levels + 1):
        _update(patch, band, np.int64(-1), values, sums)
        _predict(patch, band, np.int64(1), values)
