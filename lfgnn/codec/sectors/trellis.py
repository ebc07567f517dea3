"""Trellis-coded quantisation chooses a row's indices, with the prediction inside the search.

The even quantiser has the even multiples of the step, and the odd one has zero and the odd
multiples. The parities of the indices drive a register of three bits, whose lowest picks the next
quantiser. The search has a vector lane for each state, which keeps the residuals along its own best
path and predicts from them.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import Lanes
from lfgnn.codec.sectors.numbers import ESCAPE, Alphabets
from lfgnn.codec.sectors.prediction import Row, along_row
from lfgnn.codec.sectors.stack import STEP, STEP_BITS
from lfgnn.support.jit import inlined
from lfgnn.support.simd import convert, gather, ramp, select, splat, store

STATES = 8
_LAMBDA = np.float32(0.36 * STEP**2)
"""This squared error, in units, is worth one bit."""
_NEVER = np.float32(1e30)


class Search(NamedTuple):
    """It holds the space to search one row. A branch is `parity · STATES + state`."""

    costs: np.ndarray
    """These float32 `[branches]` are those of the best path through each, at the site in hand."""
    residuals: np.ndarray
    """These int64 `[2, branches]` are those paths' residuals at that site and the one before."""
    indices: np.ndarray
    """It is int32 `[columns, branches]`."""
    survivors: np.ndarray
    """It holds the branch that led to each state: int32 `[columns, STATES]`."""


def new_search(columns: int) -> Search:
    """Return a search for rows of so many sites."""
    return Search(
        costs=np.zeros(2 * STATES, np.float32),
        residuals=np.zeros((2, 2 * STATES), np.int64),
        indices=np.zeros((columns, 2 * STATES), np.int32),
        survivors=np.zeros((columns, STATES), np.int32),
    )


@inlined
def next_state(state: int, index: int) -> int:
    """Return the register after `index`."""
    return (state >> 1) ^ 5 * (state & 1) ^ 2 * (index & 1)


@inlined
def dequantise(state: int, index: int) -> int:
    """Return the error, in units, that `index` stands for."""
    return STEP * (2 * index - (state & 1) * ((index > 0) - (index < 0)))


@inlined
def _branch_into(parity: int) -> Lanes:
    """Return the branch of this parity that leads to each state: `next_state`, backwards."""
    odd = ramp(STATES) >> 2
    return ((ramp(STATES) ^ odd * 5 ^ 2 * parity) << 1 | odd) + parity * STATES


@inlined
def _try_parity(
    search: Search,
    alphabets: Alphabets,
    row: Row,
    column: int,
    parity: int,
    paths: tuple[Lanes, ...],
) -> None:
    """Fill the branches of one parity. `paths` is each state's cost, mean and error."""
    (costs, means, errors), odd = paths, convert(ramp(STATES), np.int64) & 1
    below = (abs(errors) + odd * STEP) >> (STEP_BITS + 1)
    # Under the odd quantiser, zero is cheaper than 2 and little further from a value near 1.
    other = select((below == 1) & (abs(errors) < 7 * STEP // 4), 0, below + 1)
    size = select((below & 1) == parity, below, other)
    magnitude = max(size + size - odd, 0) * STEP
    scale = row.scales[column]
    shift, (_, shapes, scales, symbols) = alphabets.shifts[scale], alphabets.costs.shape
    symbol = min((size + size + ((1 << shift) - 1)) >> shift, ESCAPE)
    table = (odd * shapes + row.shapes[column]) * scales + scale
    miss = convert(abs(errors) - magnitude, np.float32)
    costs += miss * miss + gather(alphabets.costs, table * symbols + symbol) * _LAMBDA
    store(search.costs, parity * STATES, costs)
    store(
        search.residuals, parity * STATES, select(errors < 0, means - magnitude, means + magnitude)
    )
    index = convert(select(errors < 0, 0 - size, size), np.int32)
    store(search.indices, (2 * column + parity) * STATES, index)


@inlined
def quantise_row(
    search: Search,
    alphabets: Alphabets,
    taps: np.ndarray,
    row: Row,
    present: np.ndarray,
    targets: np.ndarray,
    state: int,
    indices: np.ndarray,
) -> None:
    """Set the `indices` of least error and rate for the residuals `targets`, from `state` on."""
    costs = select(ramp(STATES) == state, splat(np.float32(0), STATES), _NEVER)
    left = further_left = splat(np.int64(0), STATES)
    for column in range(len(present)):
        means = along_row(taps, left, further_left) + row.residuals[column]
        if not present[column]:
            left, further_left = means, left
            continue
        for parity in range(2):
            _try_parity(
                search, alphabets, row, column, parity, (costs, means, targets[column] - means)
            )
            store(search.residuals, (2 + parity) * STATES, left)
        even, odd = gather(search.costs, _branch_into(0)), gather(search.costs, _branch_into(1))
        branch, costs = select(odd < even, _branch_into(1), _branch_into(0)), min(even, odd)
        left, further_left = (
            gather(search.residuals, branch),
            gather(search.residuals, branch + 2 * STATES),
        )
        store(search.survivors, column * STATES, branch)
    store(search.costs, 0, costs)
    for other in range(STATES):
        state = other if search.costs[other] < search.costs[state] else state
    for column in range(len(present) - 1, -1, -1):
        if present[column]:
            taken = search.survivors[column, state]
            indices[column], state = search.indices[column, taken], taken % STATES
