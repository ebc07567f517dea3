"""A plane's fit needs these sums over it. All pictures here have the stack's margins."""

import numpy as np

from lfgnn.codec.core.lanes import LANES, Lanes
from lfgnn.codec.sectors.filters import TAP_SITES, TAPS
from lfgnn.codec.sectors.stack import MARGIN, RUNNING, Stack, place
from lfgnn.support.jit import inlined, kernel
from lfgnn.support.simd import convert, load, splat, store, total

BATCH = 8 * LANES
"""The products of this many sites are summed together."""
_OWN, _AROUND = 0.1, 0.5
"""A site's own error and its 3×3 errors have these shares in its deviation. The earlier planes have
the remainder."""


@inlined
def _filtered(
    stack: Stack, pictures: np.ndarray, number: int, taps: np.ndarray, y: int, x: int
) -> Lanes:
    """Return a picture less what `taps` predict of it, at `LANES` sites, in floats."""
    errors = convert(load(pictures, place(stack, number, y, 0, 0) + x, LANES), np.float64)
    for tap in range(len(taps)):
        at = place(stack, number, y, TAP_SITES[tap][0], TAP_SITES[tap][1]) + x
        errors -= convert(load(pictures, at, LANES), np.float64) * taps[tap]
    return errors


@inlined
def _add_products(batch: np.ndarray, count: int, filled: int, out: np.ndarray) -> None:
    """Add to the lower triangle of `out`, two rows at a time. `batch` has a spare row."""
    for first in range(0, count, 2):
        for second in range(min(first + 2, count)):
            upper = lower = splat(0.0, LANES)
            for at in range(0, filled, LANES):
                shared = load(batch, second * BATCH + at, LANES)
                upper += load(batch, first * BATCH + at, LANES) * shared
                lower += load(batch, (first + 1) * BATCH + at, LANES) * shared
            out[first, second] += total(upper)
            out[min(first + 1, count - 1), second] += total(lower) * (first + 1 < count)


@kernel
def sum_products(
    stack: Stack,
    pictures: np.ndarray,
    taps: np.ndarray,
    site_weights: np.ndarray,
    stride: int,
    batch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out = A·Aᵀ`, where A has a row for each picture, filtered by `taps` and weighted.

    Only every `stride`-th row of sites counts. `out` starts as zeros.
    """
    (_, rows, columns), count, filled = stack.present.shape, len(pictures), 0
    for y in range(0, rows, stride):
        for x in range(0, columns, LANES):
            weights = load(site_weights, place(stack, 0, y, 0, 0) + x, LANES)
            for number in range(count):
                errors = _filtered(stack, pictures, number, taps, y, x)
                store(batch, number * BATCH + filled, errors * weights)
            filled += min(columns - x, LANES)
            last = x + LANES >= columns and y + stride >= rows
            if filled + LANES > BATCH or last:
                for number in range(count):
                    for at in range(filled, BATCH):
                        batch[number, at] = 0
                _add_products(batch, count, filled, out)
                filled = 0
    for first in range(count):
        for second in range(first):
            out[second, first] = out[first, second]


@kernel
def keep_present(stack: Stack, mask: np.ndarray, pictures: np.ndarray) -> None:
    """Multiply each of `pictures` by the int32 picture `mask`, right up to the margin's end."""
    for number in range(len(pictures)):
        for y in range(stack.present.shape[1]):
            for x in range(0, stack.present.shape[2], LANES):
                at = place(stack, number, y, 0, 0) + x
                known = load(mask, place(stack, 0, y, 0, 0) + x, LANES)
                store(pictures, at, load(pictures, at, LANES) * known)


@kernel
def shift_residuals(
    stack: Stack, pictures: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Set `out[TAPS] = Σ weights · pictures`, and `out[tap]` to that at each tap's site."""
    for y in range(stack.present.shape[1]):
        for x in range(0, stack.present.shape[2], LANES):
            residuals = splat(0.0, LANES)
            for number in range(len(pictures)):
                term = load(pictures, place(stack, number, y, 0, 0) + x, LANES)
                residuals += convert(term, np.float64) * weights[number]
            residuals = min(max(residuals, -(2.0**30)), 2.0**30)
            store(out, place(stack, TAPS, y, 0, 0) + x, convert(residuals, np.int32))
        for tap in range(TAPS):
            source = place(stack, TAPS, y, TAP_SITES[tap][0], TAP_SITES[tap][1])
            for x in range(0, stack.present.shape[2], LANES):
                store(out, place(stack, tap, y, 0, 0) + x, load(out, source + x, LANES))


@kernel
def weigh_sites(
    stack: Stack,
    residuals: np.ndarray,
    mask: np.ndarray,
    taps: np.ndarray,
    least: float,
    errors: np.ndarray,
    site_weights: np.ndarray,
) -> float:
    """Set `site_weights` to 1 over each site's deviation, of at least `least`, within `mask`.

    `errors` becomes the magnitudes that `taps` leave of the picture `residuals`. Return its sum.
    """
    (_, rows, columns), sums, earlier = stack.present.shape, splat(0.0, LANES), splat(1e-9, LANES)
    for y in range(rows):
        for x in range(0, columns, LANES):
            at = place(stack, 0, y, 0, 0) + x
            known = convert(load(mask, at, LANES), np.float64)
            error = abs(_filtered(stack, residuals, 0, taps, y, x)) * known
            store(errors, at, error)
            sums, earlier = sums + error, earlier + _running(stack, at) * known
    ratio, width = (1 - _OWN - _AROUND) * total(sums) / total(earlier), errors.shape[1]
    for y in range(rows):
        for x in range(0, columns, LANES):
            at = (MARGIN + y) * width + MARGIN + x
            magnitude = load(errors, at, LANES) * _OWN + _running(stack, at) * ratio
            for site in range(9):
                around = load(errors, at + (site // 3 - 1) * width + site % 3 - 1, LANES)
                magnitude += around * (_AROUND / 9)
            known = convert(load(mask, at, LANES), np.float64)
            store(site_weights, at, known / max(magnitude * np.sqrt(np.pi / 2), least))
    return total(sums)


@inlined
def _running(stack: Stack, at: int) -> Lanes:
    return convert(load(stack.magnitudes, RUNNING * stack.trend.size + at, LANES) + 64, np.float64)
