"""Lets a kernel write down what its network saw, to learn from."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import LANES
from lfgnn.support.jit import inner

CENTRE, SPREAD, RANK, LOW, HIGH, MEAN, SCALE, SHAPE = range(-8, 0)
"""The columns that follow the inputs in a predictor's record. LOW:HIGH is the rank's cell."""
RECORD_TAIL = 8


class Recorder(NamedTuple):
    """Where to write."""

    rows: np.ndarray
    """int32 `[height, width]`: the record to fill for each sample, or −1."""
    records: np.ndarray
    """int32 `[count, columns]`. Each starts with the network's inputs, two to a column."""


NO_RECORDER = Recorder(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.int32))


@inner
def record_inputs(
    recorder: Recorder, y: int, x: int, values: np.ndarray, lane: int, tail: int
) -> int:
    """Fill all but the last `tail` columns of a sample's record, and give its row."""
    row = recorder.rows[y, x]
    if row >= 0:
        record = recorder.records[row]
        for pair in range(len(record) - tail):
            record[pair] = values[np.uint64(pair * LANES + lane)]
    return row
