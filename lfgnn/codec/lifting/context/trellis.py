"""Trellis-coded quantisation. The parities of the indices drive a shift register, whose lowest bit
picks the next quantiser. An encoder searches for the path of least distortion + λ·rate.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.lifting.context.density import symbol_of
from lfgnn.codec.lifting.layout import SCALES
from lfgnn.codec.lifting.state import Network
from lfgnn.support.jit import inner, kernel

MOST_STATES = 64


class Search(NamedTuple):
    """An encoder's sequence of values, and the space to search it."""

    values: np.ndarray
    """In 64ths of a half step, and then the chosen indices: int64 `[length]`."""
    scales: np.ndarray
    options: np.ndarray
    """For each value, quantiser and parity: the best magnitude and its cost."""
    trail: np.ndarray
    """For each value and state: twice the state before, plus the parity."""
    costs: np.ndarray


def empty_search(length: int) -> Search:
    return Search(
        np.zeros(length, np.int64),
        np.zeros(length, np.int64),
        np.zeros((length, 4, 2), np.int64),
        np.zeros((length, MOST_STATES), np.uint8),
        np.zeros((2, MOST_STATES), np.int64),
    )


@inner
def next_state(network: Network, state: int, index: int) -> int:
    return (state >> 1) ^ (state & 1) * network.trellis[1] ^ (index & 1) * network.trellis[2]


@inner
def half_steps(index: int, quantiser: int) -> int:
    """Return the value that an index stands for."""
    return 2 * index - (quantiser & 1) * min(max(index, -1), 1)


@inner
def _weigh_options(network: Network, search: Search, place: int) -> None:
    """Each quantiser offers the two indices around the value, and zero."""
    size, scale = abs(search.values[place]), search.scales[place]
    for quantiser in range(2):
        costs = network.costs[quantiser * SCALES + scale]
        below = (size + 64 * quantiser) >> 7
        for magnitude in range(below, below + 2):
            error = size - 64 * half_steps(magnitude, quantiser)
            cost = error * error + (network.rate_weight * costs[symbol_of(magnitude, scale)] >> 4)
            option = search.options[place, 2 * quantiser + (magnitude & 1)]
            option[0], option[1] = magnitude, cost
        even = search.options[place, 2 * quantiser]
        cost = min(size, 1 << 20) ** 2 + (network.rate_weight * costs[0] >> 4)
        if cost < even[1]:
            even[0], even[1] = 0, cost


@inner
def search_path(network: Network, search: Search, length: int) -> None:
    """Run Viterbi's algorithm, from state 0 to whichever state is cheapest."""
    states = network.trellis[0]
    for state in range(states):
        search.costs[0, state] = 1 << 50 if state else 0
    for place in range(length):
        _weigh_options(network, search, place)
        before, after = search.costs[place & 1], search.costs[~place & 1]
        for state in range(states):
            after[state] = 1 << 62
        for move in range(2 * states):
            # The move rides in the low bits of the cost, so one comparison keeps both.
            cost = before[move >> 1] + search.options[place, move & 3, 1]
            target = np.uint8(next_state(network, move >> 1, move))
            after[target] = min(after[target], cost << 8 | move)
        for state in range(states):
            search.trail[place, state], after[state] = after[state] & 255, after[state] >> 8
    last, best = search.costs[length & 1], 0
    for state in range(states):
        best = state if last[state] < last[best] else best
    for place in range(length - 1, -1, -1):
        move = search.trail[place, best] & 127
        magnitude = search.options[place, move & 3, 0]
        search.values[place] = magnitude if search.values[place] > 0 else -magnitude
        best = move >> 1


@kernel
def quantise_sequence(networks: np.ndarray, search: Search, quantisers: np.ndarray) -> None:
    """Run the search by itself, for training. It also gives the quantiser of each index."""
    search_path(networks[0], search, len(quantisers))
    state = 0
    for place in range(len(quantisers)):
        quantisers[place] = state & 1
        state = next_state(networks[0], state, search.values[place])
