"""The fit minimises these losses, in nats, for `COLUMNS` examples at once.

Each function takes the network's outputs and an example's targets. It gives the loss and its
gradients by the three outputs.
"""

import functools
from typing import Any

import numpy as np

from lfgnn.codec.core.distribution import (
    PRECISION,
    SEGMENTS,
    SEGMENTS_PER_SCALE,
    SHAPES,
    cumulative_table,
)
from lfgnn.codec.fit.products import COLUMNS
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, gather, reinterpret, select, splat

LEAST_PROBABILITY = 1e-6
WIDEST = 12
"""The fit lets a network change a scale by this many octaves."""
COARSE_FREEDOM = 6
_NARROWEST_BIN = 0.125
_LN2 = float(np.log(2))


@functools.cache
def probabilities() -> np.ndarray:
    """Return `cumulative_table` as float32 fractions."""
    return (cumulative_table() / (1 << PRECISION)).astype(np.float32)


def bin_ends(middle: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return the targets `[count, 2]` of `code_length` for bins of this `middle` and `width`.

    Narrow bins are widened: within one segment of the table, they would not feel its curvature.
    """
    half = np.maximum(width, _NARROWEST_BIN) / 2
    return np.stack([middle - half, middle + half], axis=1)


@inner
def _exp2(power: Any) -> Any:
    """Return `2**power` to six digits: a polynomial gives the mantissa, a shift the exponent."""
    whole = convert(power + 127, np.int32)
    part = power - convert(whole - 127, np.float32)
    mantissa = 0.0558287 + part * (0.0089883 + part * 0.0018770)
    mantissa = 1 + part * (0.6931528 + part * (0.2401530 + part * mantissa))
    return reinterpret(whole << 23, np.float32) * mantissa


@inner
def _log2(number: Any) -> Any:
    """Return log₂ within 0.008: a float's bits are its logarithm, but for a bow in each octave."""
    bits = reinterpret(number, np.int32)
    part = convert(bits & 0x7FFFFF, np.float32) * 2.0**-23
    return convert((bits >> 23) - 127, np.float32) + part * (1.3466 - 0.3466 * part)


@inner
def _look_up(table: Any, shape: Any, blend: Any, z: Any) -> Any:
    """Blend two shapes: return the probability below `z`, and its derivatives by z and `blend`."""
    # In this order, `max` and `min` turn NaN into a place in the table.
    place = min(max(z * SEGMENTS_PER_SCALE + SEGMENTS // 2, 0), SEGMENTS)
    segment = convert(place, np.int32)
    at, along = shape * (SEGMENTS + 2) + segment, place - convert(segment, np.float32)
    heavy, light = gather(table, at), gather(table, at + (SEGMENTS + 2))
    heavy_rise, light_rise = (
        gather(table, at + 1) - heavy,
        gather(table, at + (SEGMENTS + 3)) - light,
    )
    heavy, light = heavy + heavy_rise * along, light + light_rise * along
    rise = select(place > 0, heavy_rise + blend * (light_rise - heavy_rise), 0)
    return heavy + blend * (light - heavy), rise * SEGMENTS_PER_SCALE, light - heavy


@inner
def code_length(table: Any, outputs: Any, start: Any, stop: Any) -> Any:
    """Return the predictor's loss: −ln of the probability from `start` to `stop`."""
    shift, scale_offset, tail = outputs
    inverse = _exp2(0 - min(max(scale_offset, -WIDEST), WIDEST))
    # The shapes are symmetric, and floats are finer in the lower tail.
    mirrored = select(start + stop > 2 * shift, 0 - inverse, inverse)
    one, other = (start - shift) * mirrored, (stop - shift) * mirrored
    low, high = min(one, other), max(one, other)
    wanted = 4 * tail + (SHAPES - 1) / 2
    place = min(max(wanted, 0), SHAPES - 1)
    shape = min(convert(place, np.int32), SHAPES - 2)
    blend = place - convert(shape, np.float32)
    below, density_low, blend_low = _look_up(table, shape, blend, low)
    above, density_high, blend_high = _look_up(table, shape, blend, high)
    inverse_probability = 1 / (above - below + LEAST_PROBABILITY)
    by_shift = (density_high - density_low) * mirrored * inverse_probability
    by_scale = (density_high * high - density_low * low) * _LN2 * inverse_probability
    # Past the last shape, a weak penalty takes the place of the gradient that is lost.
    by_tail = 4 * (blend_low - blend_high) * inverse_probability
    by_tail = select(wanted == place, by_tail, 0.004 * (wanted - place))
    return _log2(inverse_probability) * _LN2, by_shift, by_scale, by_tail


@inner
def coarse_cost(table: Any, outputs: Any, start: Any, stop: Any, error: Any, price: Any) -> Any:
    """Return `code_length`, but where `price` is above 0 the interval moves with the mean.

    A better mean then lowers the `error`, which counts as under Student's t of the variance
    1 / `price`. `training.network.likelihood` states the same in torch.
    """
    shift, scale_offset, tail = outputs
    stays = price == 0
    found = code_length(table, (select(stays, shift, 0), scale_offset, tail), start, stop)
    weighted_error = (shift - error) * price * (1 / COARSE_FREEDOM)
    growth = 1 + weighted_error * (shift - error)
    nats = found[0] + _log2(growth) * (_LN2 * (COARSE_FREEDOM + 1) / 2)
    return (
        nats,
        select(stays, found[1], weighted_error * (COARSE_FREEDOM + 1) / growth),
        found[2],
        found[3],
    )


@inner
def squared_error(outputs: Any, error: Any) -> Any:
    """Return the refiner's loss. A quantiser gives up a squared error of ⅙ step² for each nat."""
    left, zero = outputs[0] - error, splat(np.float32(0), COLUMNS)
    return 6 * left * left, 12 * left, zero, zero
