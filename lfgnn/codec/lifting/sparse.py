"""Mosaics that use few of the possible values are coded as ranks among those that they use."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.levels import find_levels, level_gaps, rank_table, read_levels
from lfgnn.codec.core.table_checks import require
from lfgnn.codec.engine import Tables

_LEAST_SPACING = 1.5


class Ranked(NamedTuple):
    """A mosaic as the engine codes it."""

    samples: np.ndarray
    step: float | None
    values: np.ndarray | None
    """The value of each rank, or None if `samples` are values themselves."""

    def tables(self) -> Tables:
        return {} if self.values is None else {"gaps": level_gaps(self.values)}


def ranked(samples: np.ndarray, step: float | None) -> Ranked:
    """Return `samples` as ranks, with the `step` in ranks too, if that pays.

    Lossy coding takes ranks only if their values are evenly spaced, so that an error weighs the
    same at every rank. A step finer than the spacing then gives way to lossless coding.
    """
    values = find_levels(samples)
    if len(values) == int(values[-1]) - int(values[0]) + 1:
        return Ranked(samples, step, None)
    if step is not None:
        values = _with_gaps_filled(values)
        line, spacing = np.linspace(int(values[0]), int(values[-1]), len(values), retstep=True)
        if spacing < _LEAST_SPACING or abs(values - line).max() > spacing / 2:
            return Ranked(samples, step, None)
        step = float(step / spacing) if step >= spacing else None
    return Ranked(rank_table(values).take(samples), step, values)


def _with_gaps_filled(values: np.ndarray) -> np.ndarray:
    """Add values in each gap that is several times as wide as the usual one."""
    gaps = np.diff(values.astype(np.int64))
    spacing = gaps[gaps <= 1.5 * np.median(gaps)].mean()
    ranks = np.cumsum([0, *np.maximum(np.rint(gaps / spacing), 1)])
    return np.interp(np.arange(ranks[-1] + 1), ranks, values).round().astype(np.uint16)


def read_values(tables: Tables, peak: int, bits: int) -> np.ndarray | None:
    """Return the value of each rank up to `peak`, or None if the stream codes no ranks."""
    if "gaps" not in tables:
        return None
    values = read_levels(tables, bits, "gaps")
    require(len(values) == peak + 1, "gaps")
    return values


def restored(samples: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Turn ranks back into values."""
    return samples if values is None else values.take(samples, mode="clip")
