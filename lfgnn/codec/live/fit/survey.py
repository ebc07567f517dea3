"""A group's first header comes from a subsample. It can code the samples, if not well."""

import numpy as np

from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Sensor
from lfgnn.codec.live.distributions import ESCAPE
from lfgnn.codec.live.fit.filters import plain_filter
from lfgnn.codec.live.header import LONGEST_PERIOD, MOST_REMEMBERED, Header
from lfgnn.codec.live.planes import LANES
from lfgnn.codec.live.prediction import CONTEXTS, DITHER_BITS
from lfgnn.codec.live.quality import Quantiser, subsample

PLAIN_MIX = np.array([0, 0.25, 0.75, 0, 0, 0])
"""The scale has these weights before any fit."""
_FRAME_TILE, _RECORDING_TILE = (256, 2048), (256, 1024)
"""A first page loses at a tile's edges. Later ones hardly do, and keep more planes in the cache."""
_RUN_SAMPLES = 1 << 20
_RATES = np.arange(1, 6)


def plain_header(samples: np.ndarray, sensor: Sensor, quantiser: Quantiser) -> tuple[Header, int]:
    """Return the header, and the highest rank that the subsample met."""
    ranks = subsample(samples)
    if quantiser.places is not None:
        ranks = quantiser.places[ranks] >> DITHER_BITS
    ranks = ranks.astype(np.int32)
    steps = [np.abs(ranks - np.roll(ranks, by)) for by in (1, 2)]
    # Colours may alternate although nobody has said so.
    colours = 2 if sensor.bayer != "none" or steps[1].sum() < 0.9 * steps[0].sum() else 1
    usual, large = _percentiles(2 * steps[colours - 1], 50, 88)
    black, middle, bright, brightest = _percentiles(ranks, 1, 50, 97, 100)
    shift = min(max(15 - max(4 * large, (brightest - black) >> 3).bit_length(), 1), 7)
    knees = np.clip([(middle + bright - 2 * black) // 4, 2 * (brightest - black)], 2, 65535)
    height, width = Tiling.even(
        sensor.shape, _RECORDING_TILE if len(samples) > 1 else _FRAME_TILE
    ).tile
    height = -(-height // LANES) * LANES
    flat = samples.reshape(len(samples), -1)
    pixels = flat[:, (np.arange(512) * 0.6180339887 % 1 * flat.shape[1]).astype(int)]
    period = _find_period(pixels.astype(np.float32), MOST_REMEMBERED // (height * width))
    mix = np.rint(PLAIN_MIX * 65535).astype(np.int64)
    header = Header(
        tiling=Tiling(sensor.shape, (height, width)),
        ranking=quantiser.ranking,
        colours=colours,
        period=period,
        run=min(max(_RUN_SAMPLES // (height * width), 1), 64),
        states=LANES,
        slowest_rate=_find_rate(pixels[::period].astype(np.float32)),
        error_shift=shift,
        usual_error=min(usual, 32767 >> shift),
        knees=np.append(black, knees),
        filters=tuple(plain_filter(age, colours, mix) for age in range(min(len(samples), 2))),
        roots=np.zeros((CONTEXTS, ESCAPE), np.uint8),
    )
    return header, brightest


def _percentiles(values: np.ndarray, *percents: int) -> list[int]:
    return list(np.sort(values)[(len(values) - 1) * np.array(percents) // 100].tolist())


def _find_period(pixels: np.ndarray, longest: int) -> int:
    """Return how many pages back the most similar one lies, as where channels alternate."""
    best, least = 1, np.inf
    longest = min(longest, LONGEST_PERIOD, (len(pixels) + 1) // 2, len(pixels) - 1)
    for period in range(1, longest + 1):
        change = np.abs(pixels[period:] - pixels[:-period]).mean()
        # A longer period has more first pages, and younger means.
        bits = np.log2(change + 0.1) + period / len(pixels)
        if bits < least - 0.1:
            best, least = period, bits
    return best


def _find_rate(pixels: np.ndarray) -> int:
    """Find the running mean's slowest rate that, with the page before, predicts `pixels` best."""
    means, errors = np.zeros((2, len(_RATES), len(pixels), pixels.shape[1]), np.float32)
    for age, page in enumerate(pixels):
        errors[:, age] = page - means[:, age - 1]
        step = 0.5 ** np.minimum(age.bit_length(), _RATES).astype(np.float32)
        means[:, age] = means[:, age - 1] + step[:, None] * errors[:, age]
    left = [np.abs(errors[:, 2:] - share * errors[:, 1:-1]).sum(axis=2) for share in (0, 0.25, 0.5)]
    return int(_RATES[np.sum(left, axis=2).min(axis=0).argmin()])
