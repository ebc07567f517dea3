"""These kernels take one tile through all its pages, so that Python's lock is seldom held."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.live.planes import Layout
from lfgnn.codec.live.prediction import Rule
from lfgnn.codec.live.rans import LOWEST_STATE, write_residuals
from lfgnn.codec.live.shear import LANES
from lfgnn.codec.live.staging import Stage, fill_dither, give_page, take_page
from lfgnn.codec.live.sweep import find_residuals, read_page
from lfgnn.support.jit import bare_kernel, inlined
from lfgnn.support.simd import load, reinterpret, store


class TileSetup(NamedTuple):
    """It says how the pages of a group are predicted and coded, in tiles of one shape."""

    layout: Layout
    planes: np.ndarray
    """It holds a row for each page of a period."""
    rules: tuple[Rule, Rule, Rule]
    schedule: np.ndarray
    """It holds each page's row of planes, rule, age and rate: int64 `[pages, 4]`."""
    run: int
    table: np.ndarray
    """It is the table of `rans` for writing, or for reading."""
    states: np.ndarray
    """It is uint32 `[2, states]`."""


class Scratch(NamedTuple):
    """It holds room for writing one run of pages."""

    residuals: np.ndarray
    numbers: np.ndarray
    """Both are uint16 `[pages · lines, lanes]`."""
    entries: np.ndarray
    """It is uint32 `[lanes]`."""
    words: np.ndarray


@inlined
def _entry(schedule: np.ndarray, page: int) -> tuple[int, int, int, int]:
    """Return numbers only: an inner function counts no references, so it cannot return a `Rule`."""
    return schedule[page, 0], schedule[page, 1], schedule[page, 2], schedule[page, 3]


@bare_kernel
def write_tile(
    setup: TileSetup,
    stage: Stage,
    samples: np.ndarray,
    scratch: Scratch,
    chunk: np.ndarray,
    out: np.ndarray,
) -> int:
    """Code the tile of `samples` into the words of `chunk`, and return their count.

    That is −1 if they do not fit. Unless `out` is empty, it gets what the tile decodes to.
    """
    lines, length, words = setup.layout.lines, 0, scratch.words
    for page in range(len(samples)):
        take_page(stage, samples[page], page)
        slot, number, age, rate = _entry(setup.schedule, page)
        planes, rule = setup.planes[slot], Rule(*(setup.rules[number][:-2] + (age, rate)))  # noqa: RUF005
        first = page % setup.run * lines
        residuals, numbers = scratch.residuals[first:], scratch.numbers[first:]
        find_residuals(planes, setup.layout, rule, stage.ranks, stage.dither, residuals, numbers)
        if len(out):
            give_page(stage, out[page])
        if (page + 1) % setup.run == 0 or page + 1 == len(samples):
            residuals, states = scratch.residuals[: first + lines], setup.states[0]
            start = write_residuals(
                residuals, scratch.numbers, setup.table, states, scratch.entries, words
            )
            if length + len(words) - start > len(chunk):
                return -1
            for at in range(len(words) - start):
                store(chunk, length + at, load(words, start + at, 1))
            length += len(words) - start
    return length


@bare_kernel
def read_tile(
    setup: TileSetup, stage: Stage, words: np.ndarray, length: int, out: np.ndarray
) -> int:
    """Decode the tile into each page of `out`, from the first `length` of `words`.

    Return how many were read, or −1 if they were invalid. `words` has `sweep.spare_words` more.
    """
    cursor, states, count = 0, setup.states, setup.states.shape[1]
    for page in range(len(out)):
        if page % setup.run == 0:
            if cursor + 2 * count > length:
                return -1
            for own in range(0, count, LANES):
                store(states, own, reinterpret(load(words, cursor + 2 * own, 64), np.uint32))
            cursor += 2 * count
            for own in range(count):
                if states[0, own] < LOWEST_STATE:
                    return -1
        fill_dither(stage, page)
        slot, number, age, rate = _entry(setup.schedule, page)
        planes, rule = setup.planes[slot], Rule(*(setup.rules[number][:-2] + (age, rate)))  # noqa: RUF005
        cursor = read_page(
            planes,
            setup.layout,
            rule,
            stage.ranks,
            stage.dither,
            setup.table,
            states,
            words,
            cursor,
        )
        if not 0 <= cursor <= length:
            return -1
        if (page + 1) % setup.run == 0 or page + 1 == len(setup.schedule):
            for own in range(count):
                if states[0, own] != LOWEST_STATE:
                    return -1
        give_page(stage, out[page])
    return cursor


@bare_kernel
def sweep_page(
    planes: np.ndarray, layout: Layout, rule: Rule, staged: np.ndarray, coded: np.ndarray
) -> None:
    """Run `find_residuals` for the fit, from `staged` ranks and dither to residuals and numbers."""
    find_residuals(planes, layout, rule, staged[0], staged[1], coded[0], coded[1])
