"""Trellis-coded quantisation of a row, with the prediction inside the search.

The even quantiser has the even multiples of the step, and the odd one has zero and the odd
multiples. The parities of the indices drive a register of three bits, whose lowest picks the next
quantiser. Each state of the search keeps the rests along its own best path, and predicts from them.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.predictor.lanes import inlined
from lfgnn.codec.layered.numbers import Alphabets, fold, symbol_of
from lfgnn.codec.layered.prediction import Row, along_row
from lfgnn.codec.layered.stack import STEP

STATES = 8
_WORTH = np.float32(0.36)
"""The squared error, in steps², that is worth one bit."""
_NEVER = np.float32(1e30)


class Search(NamedTuple):
    """The space to search one row."""

    costs: np.ndarray
    """float32 `[2, STATES]`: of the best path to each state, before a site and after it."""
    rests: np.ndarray
    """int64 `[2, STATES, 2]`: the last two rests on those paths."""
    trail: np.ndarray
    """int64 `[columns, STATES]`: the index that led to each state × STATES + the state before."""


def new_search(columns: int) -> Search:
    """A search for rows of so many sites."""
    paths = np.zeros((2, STATES), np.float32), np.zeros((2, STATES, 2), np.int64)
    return Search(*paths, np.zeros((columns, STATES), np.int64))


@inlined
def next_state(state: int, index: int) -> int:
    """The register after `index`."""
    return (state >> 1) ^ 5 * (state & 1) ^ 2 * (index & 1)


@inlined
def dequantise(state: int, index: int) -> int:
    """The error, in units, that `index` stands for."""
    return STEP * (2 * index - (state & 1) * ((index > 0) - (index < 0)))


@inlined
def _extend(
    search: Search, column: int, taps: np.ndarray, aim: int, rest: int, bits: np.ndarray, shift: int
) -> None:
    """Extend every path by a site whose true rest is `aim`. `bits` is `[quantiser, symbol]`."""
    old, new = column & 1, ~column & 1
    for state in range(STATES):
        search.costs[new, state] = np.inf
    for state in range(STATES):
        left = search.rests[old, state, 0]
        mean = rest + along_row(taps, left, search.rests[old, state, 1])
        sign = 1 if aim > mean else -1
        nearer = (abs(aim - mean) + STEP * (state & 1)) // (2 * STEP)
        further = 0 if nearer == 1 and abs(aim - mean) < 7 * STEP // 4 else nearer + 1
        for index in (sign * nearer, sign * further):
            value, after = mean + dequantise(state, index), next_state(state, index)
            cost = search.costs[old, state] + np.float32((aim - value) / STEP) ** 2
            cost += _WORTH * bits[state & 1, symbol_of(fold(index), shift)]
            if cost < search.costs[new, after]:
                search.costs[new, after], search.trail[column, after] = cost, index * STATES + state
                search.rests[new, after, 0], search.rests[new, after, 1] = value, left


@inlined
def _pass_over(search: Search, column: int, taps: np.ndarray, rest: int) -> None:
    """Extend every path by a site that has no value."""
    old, new = column & 1, ~column & 1
    for state in range(STATES):
        left = search.rests[old, state, 0]
        search.rests[new, state, 0] = rest + along_row(taps, left, search.rests[old, state, 1])
        search.rests[new, state, 1] = left
        search.costs[new, state], search.trail[column, state] = search.costs[old, state], state


@inlined
def quantise_row(
    search: Search,
    alphabets: Alphabets,
    taps: np.ndarray,
    row: Row,
    present: np.ndarray,
    aims: np.ndarray,
    state: int,
    indices: np.ndarray,
) -> None:
    """The `indices` of least error and rate for the true rests `aims`, starting from `state`."""
    for other in range(STATES):
        search.costs[0, other] = 0 if other == state else _NEVER
        search.rests[0, other, 0] = search.rests[0, other, 1] = 0
    for column in range(len(present)):
        if present[column]:
            scale = row.scales[column]
            bits, shift = alphabets.costs[:, row.shapes[column], scale], alphabets.shifts[scale]
            _extend(search, column, taps, aims[column], row.rests[column], bits, shift)
        else:
            _pass_over(search, column, taps, row.rests[column])
    costs = search.costs[len(present) & 1]
    for other in range(STATES):
        state = other if costs[other] < costs[state] else state
    for column in range(len(present) - 1, -1, -1):
        indices[column], state = divmod(search.trail[column, state], STATES)
