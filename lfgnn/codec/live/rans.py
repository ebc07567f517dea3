"""This interleaved rANS has states of 32 bits, which share one run of 16-bit words.

Lane n of a line uses state `n mod states`. The more there are, the more look-ups overlap.

A residual is a token from its context's table, and the token's count of plain low bits. The first
`FIRST_BITS` of those come with the token. The others, which are rare, take a second step.
"""

from typing import Any

import numpy as np

from lfgnn.codec.live.planes import LANES
from lfgnn.support.jit import inlined, inner
from lfgnn.support.simd import (
    convert,
    count_bits,
    halves,
    load,
    mask_bits,
    permute,
    pick_words,
    prefetch,
    reinterpret,
    select,
    store,
)

SLOT_BITS = 11
SLOTS = 1 << SLOT_BITS
"""The frequencies of a context add up to this."""
FIRST_BITS = 16 - SLOT_BITS
LOWEST_STATE = 1 << 16
MOST_STATES = 256
TOKEN_BITS = 6
PLACE_SHIFT, LEAD_SHIFT, PLAIN_SHIFT = 12, 23, 26
"""A table's entry is a uint32. From the low bits up it holds a token's frequency, a place among the
slots, the residual's leading bits, and the count of its plain bits."""

_SET = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.int32)
_SPREAD = np.where(_SET, 0x80800100 + 0x0202 * (_SET.cumsum(1) - 1), 0x80808080).astype(np.uint32)
"""For each mask of eight lanes, `pick_words` gives them the next words in this order."""
_PACK = np.argsort(_SET, axis=1, kind="stable").astype(np.int32)
"""For each mask, this order moves its lanes to the end."""


def words_needed(residuals: int) -> int:
    """Return room for all that `write_residuals` can write."""
    return 2 * residuals + 2 * MOST_STATES + 8


@inlined
def entry_numbers(context: Any, residual: Any) -> Any:
    """Return where the writing table has each residual's token, which is `4·k + (residual >> k)`.

    k is the least shift that leaves three bits. A float's own bits hold both, exactly.
    """
    pairs = reinterpret(residual, np.int32)
    even = reinterpret(convert(pairs & 0xFFFF, np.float32), np.int32) >> 21
    odd = reinterpret(convert(pairs >> 16 & 0xFFFF, np.float32), np.int32) >> 5
    token = reinterpret(even | odd & -0x10000, np.int16) - 4 * 128
    token = max(token, convert(min(residual, 4), np.int16))
    return convert(context << TOKEN_BITS | token, np.uint16)


@inner
def write_residuals(
    residuals: np.ndarray,
    numbers: np.ndarray,
    table: np.ndarray,
    states: np.ndarray,
    entries: np.ndarray,
    words: np.ndarray,
) -> int:
    """Code `residuals [lines, lanes]` from the last to the first, into the end of `words`.

    Return the first word's index. `table` is `[context, token]`, with each token's first slot.
    `states` is room for the states, and `entries` for a line of the table's entries.
    """
    lanes, count, cursor = residuals.shape[1], len(states), len(words)
    for own in range(count):
        states[own] = LOWEST_STATE
    for line in range(len(residuals) - 1, -1, -1):
        start = line * lanes
        for lane in range(0, lanes, LANES):
            prefetch(numbers, start + lane - 2 * lanes)
            prefetch(residuals, start + lane - 2 * lanes)
            _look_up(table, numbers, start + lane, entries, lane)
        for first in range(lanes - 1 & -count, -1, -count):
            some = min(count, lanes - first)
            for own in range(some - LANES, -1, -LANES):
                lane = first + own
                if _has_long(entries, lane):
                    for part in range(LANES - 8, -1, -8):
                        entry = load(entries, lane + part, 8)
                        residual = convert(load(residuals, start + lane + part, 8), np.uint32)
                        cursor = _write_rest(states, own + part, entry, residual, words, cursor)
                for part in range(LANES - 8, -1, -8):
                    entry = load(entries, lane + part, 8)
                    residual = convert(load(residuals, start + lane + part, 8), np.uint32)
                    cursor = _write_first(states, own + part, entry, residual, words, cursor)
            for own in range(0, some, 16):
                _write_token(states, own, load(entries, first + own, 16))
    for own in range(count - LANES, -1, -LANES):
        cursor -= 2 * LANES
        store(words, cursor, reinterpret(load(states, own, LANES), np.uint16))
    return cursor


@inlined
def _look_up(
    table: np.ndarray, numbers: np.ndarray, start: int, found: np.ndarray, at: int
) -> None:
    """Look up `LANES` entries one by one, which frees the vector units and is quick on any CPU."""
    for i in range(LANES):
        store(found, at + i, load(table, load(numbers, start + i, 1)[0], 1))


@inlined
def _has_long(entries: np.ndarray, at: int) -> bool:
    """Say whether any of `LANES` tokens has plain bits for the second step."""
    most = max(
        max(load(entries, at, 8), load(entries, at + 8, 8)),
        max(load(entries, at + 16, 8), load(entries, at + 24, 8)),
    )
    return bool(mask_bits(convert(most, np.int32) >= (FIRST_BITS + 1) << PLAIN_SHIFT))


@inlined
def _write_first(
    states: np.ndarray, own: int, entry: Any, residual: Any, words: np.ndarray, cursor: int
) -> int:
    """Make room in eight states for their tokens and first plain bits, and add those bits."""
    frequency = convert(entry & (1 << PLACE_SHIFT) - 1, np.int32)
    plain, state = min(entry >> PLAIN_SHIFT, FIRST_BITS), load(states, own, 8)
    full = convert(state >> (32 - SLOT_BITS - plain), np.int32) >= frequency
    store(states, own, select(full, state >> 16, state) << plain | _low_bits(residual, plain))
    return _spill(state, full, words, cursor)


@inlined
def _write_token(states: np.ndarray, own: int, entry: Any) -> None:
    """Set 16 states to `SLOTS·(state // frequency) + state % frequency + first slot`.

    Vectors have no integer division. Floats come within one, and the remainder tells which way.
    """
    frequency, state = convert(entry & (1 << PLACE_SHIFT) - 1, np.int32), load(states, own, 16)
    half = convert(convert(state >> 1, np.int32), np.float32)
    quotient = convert(half * (2.0 / convert(frequency, np.float32)), np.int32)
    remainder, others = convert(state, np.int32) - quotient * frequency, SLOTS - frequency
    remainder += select(remainder >= frequency, others, 0) - (others & remainder >> 31)
    slot = entry >> PLACE_SHIFT & SLOTS - 1
    store(states, own, convert((quotient << SLOT_BITS) + remainder, np.uint32) + slot)


@inlined
def _write_rest(
    states: np.ndarray, lane: int, entry: Any, residual: Any, words: np.ndarray, cursor: int
) -> int:
    plain, state = max(entry >> PLAIN_SHIFT, FIRST_BITS) - FIRST_BITS, load(states, lane, 8)
    full = state >> 1 >> (31 - plain) != 0
    state, cursor = select(full, state >> 16, state), _spill(state, full, words, cursor)
    store(states, lane, state << plain | _low_bits(residual >> FIRST_BITS, plain))
    return cursor


@inlined
def _spill(state: Any, full: Any, words: np.ndarray, cursor: int) -> int:
    """Move the low word of each `full` state to before `cursor`."""
    mask = mask_bits(full)
    store(words, cursor - 8, convert(permute(state, load(_PACK, 8 * mask, 8)), np.uint16))
    return cursor - count_bits(mask)


@inlined
def _low_bits(value: Any, count: Any) -> Any:
    return value ^ (value >> count << count)


@inlined
def read_residuals(
    planes: np.ndarray,
    contexts: int,
    residuals: int,
    count: int,
    table: np.ndarray,
    states: np.ndarray,
    words: np.ndarray,
    cursor: int,
) -> int:
    """Decode a line of `count` residuals, and return the new cursor.

    `contexts` and `residuals` index `planes`. `table` is `[context, slot]`, and its places count
    from each token's first slot. `states` is `[2, states]`, with room for entries in the second
    row. At most `2·count + 8` words from `cursor` on are read.
    """
    many = states.shape[1]
    for first in range(0, count, many):
        some = min(many, count - first)
        for own in range(0, some, LANES):
            context = convert(load(planes, contexts + first + own, LANES), np.uint16)
            slot = load(states, own, LANES) & SLOTS - 1
            store(states, many + own, convert(context, np.uint32) << SLOT_BITS | slot)
        for own in range(many, many + some, LANES):
            _look_up(table, states, own, states, own)
        for own in range(0, some, LANES):
            at = residuals + first + own
            cursor = _read_tokens(states, own, planes, at, words, cursor)
            if _has_long(states, many + own):
                for part in range(0, LANES, 8):
                    cursor = _read_rest(states, own + part, planes, at + part, words, cursor)
    return cursor


@inlined
def _read_tokens(
    states: np.ndarray, own: int, planes: np.ndarray, at: int, words: np.ndarray, cursor: int
) -> int:
    for part in range(0, LANES, 16):
        entry = load(states, states.shape[1] + own + part, 16)
        state = (entry & (1 << PLACE_SHIFT) - 1) * (load(states, own + part, 16) >> SLOT_BITS)
        state += entry >> PLACE_SHIFT & SLOTS - 1
        plain = min(entry >> PLAIN_SHIFT, FIRST_BITS)
        residual = (entry >> LEAD_SHIFT & 7) << (entry >> PLAIN_SHIFT) | _low_bits(state, plain)
        store(planes, at + part, convert(residual, np.int16))
        low, high = halves(state >> plain)
        cursor = _refill(states, own + part, low, words, cursor)
        cursor = _refill(states, own + part + 8, high, words, cursor)
    return cursor


@inlined
def _read_rest(
    states: np.ndarray, own: int, planes: np.ndarray, at: int, words: np.ndarray, cursor: int
) -> int:
    state, entry = load(states, own, 8), load(states, states.shape[1] + own, 8)
    plain = max(entry >> PLAIN_SHIFT, FIRST_BITS) - FIRST_BITS
    remainder = convert(_low_bits(state, plain) << FIRST_BITS, np.int16)
    store(planes, at, load(planes, at, 8) | remainder)
    return _refill(states, own, state >> plain, words, cursor)


@inlined
def _refill(states: np.ndarray, lane: int, state: Any, words: np.ndarray, cursor: int) -> int:
    """Keep eight states, after giving each that is too low the next word."""
    low = state >> 16 == 0
    mask = mask_bits(low)
    word = pick_words(load(words, cursor, 8), load(_SPREAD, 8 * mask, 8))
    store(states, lane, select(low, state << 16, state) | word)
    return cursor + count_bits(mask)
