"""A sweep takes a sheared page line by line: it predicts, codes the residuals, and stores it.

The encoder and the decoder share all but the middle step. One kernel takes a tile through all its
pages, so that Python's lock is seldom held.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.live.planes import (
    BASE,
    CENTRE,
    CONTEXT,
    DEVIATION,
    ERROR,
    FLIP,
    FRACTION,
    LANES,
    MEAN,
    NEAR_LANES,
    NEAR_LINES,
    RESIDUAL,
    SAMPLE,
    SPREAD,
    Layout,
    clear_outside,
    line_start,
    repeat_lanes,
    repeat_line,
    ring_start,
)
from lfgnn.codec.live.prediction import DITHER_BITS, Rule, predict_line
from lfgnn.codec.live.rans import LOWEST_STATE, entry_numbers, read_residuals, write_residuals
from lfgnn.codec.live.staging import Stage, fill_dither, give_page, take_page
from lfgnn.support.jit import bare_kernel, inlined, inner
from lfgnn.support.simd import convert, load, prefetch, reinterpret, splat, store

_AHEAD = 6
"""A line's memory is prefetched this many lines early."""
_MIDDLE = -(1 << 15)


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


@inner
def _find_residuals(
    planes: np.ndarray,
    layout: Layout,
    rule: Rule,
    ranks: np.ndarray,
    dither: np.ndarray,
    residuals: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Turn sheared `ranks` into `residuals` and their `entry_numbers`: uint16 `[lines, lanes]`."""
    _start_page(planes, layout, rule)
    for line in range(layout.lines):
        predict_line(planes, layout, rule, line, dither)
        for lane in range(0, layout.height, LANES):
            rank = convert(load(ranks, lane * ranks.shape[1] + line * LANES, LANES), np.int16)
            flip = load(planes, ring_start(layout, FLIP, line) + lane, LANES)
            centre = load(planes, ring_start(layout, CENTRE, line) + lane, LANES)
            gap = (rank - centre ^ flip) - flip
            residual = gap << 1 ^ gap >> 15
            store(planes, ring_start(layout, RESIDUAL, line) + lane, residual)
        clear_outside(planes, layout, ring_start(layout, RESIDUAL, line))
        for lane in range(0, layout.height, LANES):
            residual = load(planes, ring_start(layout, RESIDUAL, line) + lane, LANES)
            context = load(planes, ring_start(layout, CONTEXT, line) + lane, LANES)
            at = line * residuals.shape[1] + lane
            store(residuals, at, convert(residual, np.uint16))
            store(entries, at, entry_numbers(context, convert(residual, np.uint16)))
        _remember_line(planes, layout, rule, line, ranks, dither)


@inner
def _read_page(
    planes: np.ndarray, setup: TileSetup, rule: Rule, stage: Stage, words: np.ndarray, cursor: int
) -> int:
    """Decode the stage's ranks from `words[cursor:]`. Return the cursor, or −1 if they run out.

    A line starts only if the most that it can read is there, so `words` needs `spare_words` more.
    """
    layout, table, states = setup.layout, setup.table, setup.states
    ranks, dither = stage.ranks, stage.dither
    _start_page(planes, layout, rule)
    lanes = len(ranks) * LANES
    for line in range(layout.lines):
        if cursor + 2 * lanes + 8 > len(words):
            return -1
        predict_line(planes, layout, rule, line, dither)
        contexts, residuals = ring_start(layout, CONTEXT, line), ring_start(layout, RESIDUAL, line)
        cursor = read_residuals(planes, contexts, residuals, lanes, table, states, words, cursor)
        for lane in range(0, lanes, LANES):
            residual = load(planes, residuals + lane, LANES)
            flip = load(planes, ring_start(layout, FLIP, line) + lane, LANES)
            gap = (residual >> 1 & 0x7FFF ^ residual << 15 >> 15 ^ flip) - flip
            rank = load(planes, ring_start(layout, CENTRE, line) + lane, LANES) + gap
            at = lane * ranks.shape[1] + line * LANES
            store(ranks, at, min(convert(rank, np.uint16), rule.top))
        _remember_line(planes, layout, rule, line, ranks, dither)
    return cursor


def spare_words(lanes: int) -> int:
    """Return how many words `_read_page` wants after the last that it uses."""
    return 2 * lanes + 8


@inlined
def _start_page(planes: np.ndarray, layout: Layout, rule: Rule) -> None:
    """Set the lines before the first. Nothing else of an earlier tile is ever read."""
    usual = splat(np.int16(rule.usual_error), 4)
    for line in range(-NEAR_LINES, 0):
        for lane in range(-NEAR_LANES, layout.height + NEAR_LANES, 4):
            store(planes, ring_start(layout, ERROR, line) + lane, usual)
            store(planes, ring_start(layout, SPREAD, line) + lane, usual)
            if rule.age == 0:
                store(planes, line_start(layout, SAMPLE, line) + lane, splat(np.int16(_MIDDLE), 4))


@inlined
def _remember_line(
    planes: np.ndarray, layout: Layout, rule: Rule, line: int, ranks: np.ndarray, dither: np.ndarray
) -> None:
    """Bring the planes up to date with a line's ranks and residuals."""
    here, ring, span = line_start(layout, SAMPLE, line), ring_start(layout, 0, line), layout.span
    left, above = ring_start(layout, SPREAD, line - 1), ring_start(layout, SPREAD, line - 2) - 1
    fine, shift, rate = rule.fine & 15, rule.error_shift & 15, rule.rate & 7
    most = 32767 >> shift
    if rule.age == 0 and line < layout.colours:
        most = rule.usual_error >> shift
    for lane in range(0, layout.height, LANES):
        at = lane * ranks.shape[1] + line * LANES
        sample = convert(load(ranks, at, LANES), np.int16)
        if rule.dithered:
            lift = convert(load(dither, at, LANES) ^ 15, np.int16) >> (DITHER_BITS - fine & 15)
            sample = (sample << fine) + lift
        for plane in range(DEVIATION + 1):
            prefetch(planes, here + plane * span + _AHEAD * layout.stride + lane)
        prefetch(ranks, at + _AHEAD * LANES)
        deviation = sample - load(planes, ring + BASE * span + lane, LANES)
        store(planes, here + DEVIATION * span + lane, deviation)
        store(planes, here + lane, sample ^ _MIDDLE)
        residual = convert(load(planes, ring + RESIDUAL * span + lane, LANES), np.uint16)
        error = convert(min(residual, most) << shift, np.int16)
        spread = load(planes, left + lane, LANES) + load(planes, above + lane, LANES)
        spread = convert(convert(spread, np.uint16) >> 1, np.int16)
        store(planes, ring + ERROR * span + lane, error)
        store(planes, ring + SPREAD * span + lane, spread + (error - spread >> 3))
        if rule.rate >= 0:
            _move_mean(planes, here + lane, span, sample ^ _MIDDLE, rate)
    clear_outside(planes, layout, here + DEVIATION * span)
    repeat_lanes(planes, layout, ring + ERROR * span)
    repeat_lanes(planes, layout, ring + SPREAD * span)
    step, count = layout.colours * layout.stride, NEAR_LINES >> (layout.colours - 1)
    for plane in range(FRACTION + 1 if rule.rate >= 0 else SAMPLE + 1):
        repeat_lanes(planes, layout, here + plane * span)
        if line < layout.colours:
            repeat_line(planes, here + plane * span, layout.height, -step, count)
        if line >= layout.lines - layout.colours:
            repeat_line(planes, here + plane * span, layout.height, step, count)


@inlined
def _move_mean(planes: np.ndarray, at: int, span: int, sample: Any, rate: int) -> None:
    """At rate 0 the mean becomes this page's sample, whatever it was."""
    mean = load(planes, at + MEAN * span, LANES)
    fraction = load(planes, at + FRACTION * span, LANES)
    gap = sample - mean
    fraction += ((gap & (1 << rate) - 1) << (8 - rate)) - (fraction >> rate)
    carry = fraction + 128 >> 8
    store(planes, at + MEAN * span, mean + (gap >> rate) + carry)
    store(planes, at + FRACTION * span, fraction - (carry << 8))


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
        _find_residuals(planes, setup.layout, rule, stage.ranks, stage.dither, residuals, numbers)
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

    Return how many were read, or −1 if they were invalid. `words` has `spare_words` more.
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
        cursor = _read_page(planes, setup, rule, stage, words, cursor)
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
    """Turn `staged` ranks and dither into `coded` residuals and numbers, for the fit."""
    _find_residuals(planes, layout, rule, staged[0], staged[1], coded[0], coded[1])
