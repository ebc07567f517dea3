"""A site's mean, scale and shape are made only here, for `LANES` sites of a row at once.

The mean is the trend, plus the taps on the rows above. The two taps on the row itself are added as
it is coded, since an encoder's search has several pasts in hand. A small network gives the scale
and the shape, from how large the errors were nearby: above, and in the earlier planes. A program,
if the stream has one, then corrects the mean and the scale.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.dense_layers import UNIT
from lfgnn.codec.core.distribution import SHAPES
from lfgnn.codec.core.lanes import LANES, Lanes
from lfgnn.codec.core.logarithms import log2
from lfgnn.codec.core.network import Network, run_network, store_pair
from lfgnn.codec.core.program.corrector import Corrector, capture_inputs, is_active
from lfgnn.codec.sectors.correction import LOG_SCALE, SHAPE, SHIFT, corrections
from lfgnn.codec.sectors.filters import TAP_BITS, TAP_SITES, TAPS
from lfgnn.codec.sectors.numbers import SCALES
from lfgnn.codec.sectors.stack import (
    BASE,
    BASE_MAGNITUDES,
    FIRST_MAGNITUDES,
    GUIDES,
    LARGEST_MAGNITUDE,
    LARGEST_VALUE,
    RUNNING,
    STEP,
    STEP_BITS,
    TALLER,
    WIDER,
    Stack,
    place,
)
from lfgnn.support.jit import inlined
from lfgnn.support.simd import convert, load, splat, store

INPUTS = 16
_BRIGHTNESS, _ORDER = 7, 13
"""A program gets these two inputs too."""
ROW_TAPS = 2
"""So many of the first taps read the row itself."""
_FLOOR = 6
"""This is added to a magnitude before its logarithm is taken."""

Sites = tuple[tuple[int, int], ...]
_ABOVE = ((-1, -1), (-1, 0), (-1, 0), (-1, 1))
_FURTHER_ABOVE = ((-1, -2), (-1, 2), (-2, -1), (-2, 0), (-2, 1))
_RING = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))


class Filter(NamedTuple):
    """It holds what the loop over a plane needs of its parameters, besides the trend."""

    taps: np.ndarray
    magnitude: int
    """It is about the mean magnitude of the plane's errors, in units, or 0 if it has none."""


class Model(NamedTuple):
    """It holds all that a chunk's predictions share."""

    network: Network
    values: np.ndarray
    """It holds the network's work space, which starts with its inputs."""
    corrector: Corrector
    ranks: int
    """A lossless chunk has this many ranks, and a lossy one 0."""


class Row(NamedTuple):
    """It holds the prediction of one row: int32 `[columns + LANES]` each."""

    residuals: np.ndarray
    """It holds the mean less the trend, but for the `ROW_TAPS`."""
    scales: np.ndarray
    shapes: np.ndarray
    captured: np.ndarray
    """Each site has this row of the corrector's captures, or −1."""


@inlined
def _log(magnitude: Lanes) -> Lanes:
    return log2(min(abs(magnitude), LARGEST_MAGNITUDE) + _FLOOR)


@inlined
def _log_of_one(magnitude: int) -> Lanes:
    return _log(splat(np.int32(magnitude), LANES))


@inlined
def _at(stack: Stack, pictures: np.ndarray, picture: int, site: tuple[int, int]) -> Lanes:
    return load(pictures, place(stack, picture, site[0], 0, 0) + site[1], LANES)


@inlined
def _sum(stack: Stack, picture: int, site: tuple[int, int], around: Sites) -> Lanes:
    """Return the sum of a picture's magnitudes at the offsets `around` a site."""
    total = splat(np.int32(0), LANES)
    for down, right in around:
        total += load(
            stack.magnitudes, place(stack, picture, site[0], down, right) + site[1], LANES
        )
    return total


@inlined
def _earlier(stack: Stack, plane: int, offset: tuple[int, int], otherwise: int) -> int:
    """Return the picture of magnitudes of the plane at `offset` from `plane`, if there is one."""
    other, column = plane + offset[0] * stack.width + offset[1], plane % stack.width + offset[1]
    return FIRST_MAGNITUDES + other if other >= 0 and 0 <= column < stack.width else otherwise


@inlined
def context_planes(stack: Stack, plane: int) -> tuple[int, ...]:
    """Return the pictures of magnitudes that `plane` reads: two near ones, and four far ones."""
    left = _earlier(stack, plane, (0, -1), _earlier(stack, plane, (-1, 0), BASE_MAGNITUDES))
    above = _earlier(stack, plane, (-1, 0), left)
    return (
        left,
        above,
        _earlier(stack, plane, (0, -2), left),
        _earlier(stack, plane, (-1, -1), left),
        _earlier(stack, plane, (-2, 0), above),
        _earlier(stack, plane, (-1, 1), above),
    )


@inlined
def _inputs(
    stack: Stack,
    plane: int,
    earlier: tuple[int, ...],
    magnitude: int,
    site: tuple[int, int],
    residual: Lanes,
) -> tuple[Lanes, ...]:
    """Return the network's inputs. Most are 256·log₂ of a magnitude, less that of the usual one."""
    own, usual, magnitudes = FIRST_MAGNITUDES + plane, stack.usual, stack.magnitudes
    expected, usual_running = _log_of_one(magnitude), _log_of_one(usual[RUNNING])
    usual_near = _log_of_one((usual[earlier[0]] + usual[earlier[1]]) >> 1)
    near = _at(stack, magnitudes, earlier[0], site) + _at(stack, magnitudes, earlier[1], site)
    ring = _sum(stack, earlier[0], site, _RING) + _sum(stack, earlier[1], site, _RING)
    far, usual_far = near * 0, 0
    for picture in earlier[2:]:
        far, usual_far = far + _at(stack, magnitudes, picture, site), usual_far + usual[picture]
    shorter = min(_at(stack, stack.values, TALLER, site), 0)
    return (
        _log(_sum(stack, own, site, _ABOVE) >> 2) - expected,
        _log(_sum(stack, own, site, _FURTHER_ABOVE) >> 2) - expected,
        _log(near >> 1) - usual_near,
        _log(ring >> 4) - usual_near,
        _log(_at(stack, magnitudes, RUNNING, site)) - usual_running,
        _log(_sum(stack, RUNNING, site, _RING) >> 3) - usual_running,
        _log(far >> 2) - _log_of_one(usual_far >> 2),
        _log(_at(stack, stack.values, GUIDES if plane else BASE, site)) - expected,
        _log(load(stack.trend, place(stack, 0, site[0], 0, 0) + site[1], LANES)) - expected,
        _log(residual) - expected,
        shorter + min(_at(stack, stack.values, WIDER, site), 0),
        usual_near - expected,
        expected - _log_of_one(np.int64(STEP)),
        log2(splat(np.int32(plane + 1), LANES)) >> 1,
        usual_running - 8 * UNIT,
        splat(np.int32(UNIT), LANES),
    )


@inlined
def _scale_class(log_scale: Lanes) -> Lanes:
    return min(max(log_scale >> 5, 0), SCALES - 1)


@inlined
def _capture_sites(
    corrector: Corrector, present: np.ndarray, column: int, known: tuple[Lanes, ...], out: Row
) -> None:
    """Offer the sites to the corrector to capture, with LOG_SCALE, SHAPE and SHIFT."""
    for lane in range(min(len(present) - column, LANES)):
        number = capture_inputs(corrector, lane) if present[column + lane] else -1
        out.captured[column + lane] = number
        if number >= 0:
            row = corrector.captured[number]
            row[LOG_SCALE], row[SHAPE], row[SHIFT] = known[0][lane], known[1][lane], known[2][lane]


@inlined
def predict_sites(
    stack: Stack,
    model: Model,
    plane: int,
    earlier: tuple[int, ...],
    own: Filter,
    site: tuple[int, int],
    out: Row,
) -> None:
    """Predict the sites from (row, column) on."""
    (row, column), total = site, splat(np.int64(1 << (TAP_BITS - 1)), LANES)
    for tap in range(ROW_TAPS, TAPS):
        at = place(stack, 0, row, TAP_SITES[tap][0], TAP_SITES[tap][1]) + column
        total += convert(load(stack.residual, at, LANES), np.int64) * own.taps[tap]
    residual = convert(min(max(total >> TAP_BITS, -LARGEST_VALUE), LARGEST_VALUE), np.int32)
    if own.magnitude:
        inputs = _inputs(stack, plane, earlier, own.magnitude, site, residual)
        for pair in range(INPUTS // 2):
            store_pair(model.values, pair, inputs[2 * pair], inputs[2 * pair + 1])
        _, scale_offset, tail = run_network(model.network, 0, model.values)
        log_scale = log2(splat(np.int32(own.magnitude), LANES)) + scale_offset
        shape = min(max((tail >> 6) + SHAPES // 2, 0), SHAPES - 1)
        if is_active(model.corrector):
            mean = load(stack.trend, place(stack, 0, row, 0, 0) + column, LANES) + residual
            coarseness = (STEP_BITS * UNIT - log_scale) >> 1
            shift, change = corrections(
                model.corrector,
                stack,
                (FIRST_MAGNITUDES + plane, *earlier),
                site,
                model.ranks > 0,
                (mean, residual, _scale_class(log_scale), shape),
                (coarseness, scale_offset, inputs[_BRIGHTNESS] >> 2, inputs[_ORDER] >> 1),
            )
            if len(model.corrector.captured):
                known = log_scale, shape, shift
                _capture_sites(model.corrector, stack.present[plane, row], column, known, out)
            residual, log_scale = residual + shift, log_scale + change
        store(out.scales, column, _scale_class(log_scale))
        store(out.shapes, column, shape)
    store(out.residuals, column, residual)


@inlined
def along_row(taps: np.ndarray, left: Lanes, further_left: Lanes) -> Lanes:
    """Return what the residuals of the two sites to the left add to a mean. They may be scalars."""
    return (left * taps[0] + further_left * taps[1] + (1 << (TAP_BITS - 1))) >> TAP_BITS
