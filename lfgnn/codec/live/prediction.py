"""These kernels predict a line: each sample's likeliest rank, and its residual's context.

Vectors hold `LANES` numbers of 16 bits, or half as many of 32: those of the even or the odd lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from lfgnn.codec.live.planes import (
    BASE,
    CENTRE,
    CONTEXT,
    ERROR,
    FLIP,
    LANES,
    SAMPLE,
    SPREAD,
    Layout,
    clear_outside,
    line_start,
    ring_start,
)
from lfgnn.support.jit import inlined
from lfgnn.support.simd import (
    add_capped,
    convert,
    dot_pairs,
    high_product,
    load,
    reinterpret,
    select,
    splat,
    splat_pair,
    store,
    subtract_capped,
)

WEIGHT_BITS = 12
DITHER_BITS = 4
OUTSIDE, SEAM, FIRST_GRADED = range(3)
"""Lanes below the tile and a first page's first lines have a context each. The others follow."""
GRADES, PHASED_GRADES, PHASES = 60, 12, 4
"""A grade is a quarter octave of scale. The lowest have a context for each phase: how far the
prediction lies from the middle of its rank."""
CONTEXTS = FIRST_GRADED + GRADES + (PHASES - 1) * PHASED_GRADES
KNEES = 2
TERMS = 4 + KNEES
"""The scale sums a constant, the nearest errors, the spread, the change, the level to each knee."""
_HALF = LANES // 2


class Rule(NamedTuple):
    """It says how one page is predicted."""

    offsets: np.ndarray
    """These int64 `[taps]` lead from a sample to the first of each tap's two neighbouring lanes."""
    weights: np.ndarray
    """It is int16 `[line parity, taps, lane parity, 2]`."""
    first_stage: int
    """This many of the taps make the base."""
    biases: np.ndarray
    """These int32 `[line parity, stage, lane parity]` suit planes that hold samples less 2¹⁵."""
    mix: tuple[int, ...]
    """These are the weights of the scale's `TERMS`."""
    knees: tuple[int, ...]
    """These are the black level, the knees above it, and 65535 // each knee."""
    top: int
    """It is the highest rank."""
    fine: int
    """The planes' samples have this many fractional bits."""
    dithered: bool
    error_shift: int
    """The planes' errors have this many fractional bits."""
    usual_error: int
    age: int
    """It says how many pages the planes have seen."""
    rate: int
    """The running mean moves by `2**−rate` of the way to this page, or stays if it is negative."""


@inlined
def predict_line(
    planes: np.ndarray, layout: Layout, rule: Rule, line: int, dither: np.ndarray
) -> None:
    """Fill the line's `BASE`, `CENTRE`, `FLIP` and `CONTEXT`. `dither` is a sheared page."""
    here, parity, taps = line_start(layout, SAMPLE, line), line & 1, len(rule.offsets)
    shift = WEIGHT_BITS + rule.fine & 31
    half = 1 << shift >> 1
    for lane in range(0, layout.height, LANES):
        even = splat(rule.biases[parity, 0, 0], _HALF)
        odd = splat(rule.biases[parity, 0, 1], _HALF)
        even, odd = _add_taps(planes, here + lane, rule, parity, 0, rule.first_stage, even, odd)
        base = _weave(even >> WEIGHT_BITS, odd >> WEIGHT_BITS)
        store(planes, ring_start(layout, BASE, line) + lane, base)
        even, odd = even + rule.biases[parity, 1, 0], odd + rule.biases[parity, 1, 1]
        even, odd = _add_taps(planes, here + lane, rule, parity, rule.first_stage, taps, even, odd)
        if rule.dithered:
            pairs = reinterpret(
                load(dither, lane * dither.shape[1] + line * LANES, LANES), np.int32
            )
            even += 2 * (pairs & 0xFFFF) - 15 << (shift - DITHER_BITS - 1)
            odd += 2 * (pairs >> 16) - 15 << (shift - DITHER_BITS - 1)
        even = min(max(even, half), (rule.top << shift) + half) >> (shift - 3)
        odd = min(max(odd, half), (rule.top << shift) + half) >> (shift - 3)
        store(planes, ring_start(layout, CENTRE, line) + lane, _weave(even >> 3, odd >> 3))
        store(planes, ring_start(layout, FLIP, line) + lane, _weave(even, odd))
    _find_contexts(planes, layout, rule, line)


@inlined
def _add_taps(
    planes: np.ndarray, at: int, rule: Rule, parity: int, first: int, stop: int, even: Any, odd: Any
) -> Any:
    for tap in range(first, stop):
        start, own = at + load(rule.offsets, tap, 1)[0], 4 * (parity * len(rule.offsets) + tap)
        even += dot_pairs(load(planes, start, LANES), splat_pair(load(rule.weights, own, 2), LANES))
        odd += dot_pairs(
            load(planes, start + 1, LANES), splat_pair(load(rule.weights, own + 2, 2), LANES)
        )
    return even, odd


@inlined
def _weave(even: Any, odd: Any) -> Any:
    """Return the low halves of the even and the odd lanes, as int16 lanes in their order."""
    return reinterpret(even & 0xFFFF | odd << 16, np.int16)


@inlined
def _find_contexts(planes: np.ndarray, layout: Layout, rule: Rule, line: int) -> None:
    """`FLIP` comes with the prediction's eighths of a rank in its low bits."""
    flips, contexts = ring_start(layout, FLIP, line), ring_start(layout, CONTEXT, line)
    least = 1 << (rule.error_shift - 1)
    for lane in range(0, layout.height, LANES):
        scale = add_capped(_scale(planes, layout, rule, line, lane), least)
        store(planes, contexts + lane, convert(scale, np.int16))
    # Two short loops keep more of the processor busy than one long one.
    for lane in range(0, layout.height, LANES):
        pairs = reinterpret(load(planes, contexts + lane, LANES), np.int32)
        octaves = _weave(_quarter_octaves(pairs & 0xFFFF), _quarter_octaves(pairs >> 16 & 0xFFFF))
        grade = min(octaves - 4 * (126 + rule.error_shift), GRADES - 1)
        eighths = load(planes, flips + lane, LANES)
        flip = eighths << 13 >> 15
        phase = (eighths ^ flip ^ 3) & 3
        above = grade + (PHASES - 1) * PHASED_GRADES
        context = select(grade < PHASED_GRADES, grade * PHASES + phase, above) + FIRST_GRADED
        store(planes, flips + lane, flip)
        store(planes, contexts + lane, context)
    if rule.age == 0 and line < layout.colours:
        for lane in range(0, layout.height, LANES):
            store(planes, contexts + lane, splat(np.int16(SEAM), LANES))
    clear_outside(planes, layout, contexts)


@inlined
def _quarter_octaves(value: Any) -> Any:
    """Return `4·(126 + bit_length)` and the two bits after the first. Floats hold 16 bits."""
    return reinterpret(convert(value, np.float32), np.int32) >> 21


@inlined
def _scale(planes: np.ndarray, layout: Layout, rule: Rule, line: int, lane: int) -> Any:
    """Return the expected residual, as uint16 with `error_shift + 1` fractional bits."""
    mix, knees, colours = rule.mix, rule.knees, layout.colours
    spread = _pair(planes, layout, SPREAD, line, lane, 1)
    errors = _pair(planes, layout, ERROR, line, lane, colours)
    scale = add_capped(
        add_capped(high_product(errors, mix[1]), high_product(spread, mix[2])), mix[0]
    )
    centre = load(planes, ring_start(layout, CENTRE, line) + lane, LANES)
    base = load(planes, ring_start(layout, BASE, line) + lane, LANES)
    change = convert(abs((centre << (rule.fine & 15)) - base), np.uint16)
    change = min(change, 32767 >> rule.error_shift) << (rule.error_shift + 1 & 15)
    scale = add_capped(scale, high_product(change, mix[3]))
    level = subtract_capped(convert(centre, np.uint16), knees[0])
    scale = add_capped(scale, high_product(min(level, knees[1]) * knees[3], mix[4]))
    scale = add_capped(scale, high_product(min(level, knees[2]) * knees[4], mix[5]))
    # Whatever the weights were fitted to, the scale follows errors that stay large.
    return max(scale, spread >> 1)


@inlined
def _pair(planes: np.ndarray, layout: Layout, plane: int, line: int, lane: int, by: int) -> Any:
    """Return the sum of a ring's values `by` samples to the left, and as far above."""
    left = load(planes, ring_start(layout, plane, line - by) + lane, LANES)
    above = load(planes, ring_start(layout, plane, line - 2 * by) + lane - by, LANES)
    return convert(left + above, np.uint16)
