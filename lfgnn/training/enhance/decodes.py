"""What an enhancer learns from: crops of the frames, and what the real codecs make of them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.engine import Options, Sensor, SteppedDecoder, quantiser_step
from lfgnn.codec.pipeline.preparation import lattice_for
from lfgnn.codec.registry import ENGINES, engine_of
from lfgnn.io.frame import Camera, Frame
from lfgnn.nn.enhance.decoded import Decoded
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.rendering.shading import fit_shading
from lfgnn.training.recipe import Mosaic

Peer = Callable[[np.ndarray, int, int], np.ndarray]
"""It gives what x265 decodes from samples of so many bits at a QP."""
PEER = "hevc_mosaic"
_DEEPEST_PEER = 12
_FINEST_STEP = 1.3
"""In levels. Finer steps leave errors that rounding hides."""


@dataclass(frozen=True, eq=False)
class Pair:
    """A decode, and the samples that it was coded from."""

    decoded: Decoded
    original: np.ndarray
    error: float
    """The decode's mean squared error, in steps."""


def pairs_of(
    mosaic: Mosaic,
    count: int,
    side: int,
    codecs: Mapping[str, float],
    qps: tuple[float, float],
    random: np.random.Generator,
    peer: Peer | None = None,
) -> Iterator[Pair]:
    """Yield up to `count` random crops of `mosaic`, each with a random flip, codec and QP.

    In the sensor domain a QP is relative to the range that the crop uses, and not to its depth.
    """
    shares = np.array(list(codecs.values())) / sum(codecs.values())
    # An engine keeps the filters of its last model, so each codec takes its turns together.
    for codec in sorted(random.choice(list(codecs), count, p=shares).tolist()):
        frame, white, grid = _random_crop(mosaic, side, random)
        step = quantiser_step(random.uniform(*qps), 8)
        if mosaic.domain == "sensor":
            low, high = np.quantile(frame.samples[::3], [0.01, 0.999])
            step *= float(high - low) / 400
        step = max(step, _FINEST_STEP * random.uniform(1, 2))
        if codec == PEER:
            if peer is None or frame.bits > _DEEPEST_PEER:
                continue
            bits = frame.bits + frame.bits % 2
            qp = min(max(round(4 + 6 * (math.log2(step) + 8 - bits)), 0), 51)
            samples, step, family = peer(frame.samples, bits, qp), quantiser_step(qp, bits), "hevc"
        else:
            sensor = Sensor(frame.shape, frame.bits, frame.bayer, lattice_for(grid, frame.shape))
            options = Options(codec=codec, step=step, threads=1)
            coded = engine_of(codec).encode(frame.samples, sensor, options)
            decoder = ENGINES[coded.engine or engine_of(codec).name].open(sensor, coded.tables)
            assert isinstance(decoder, SteppedDecoder)
            samples, family = coded.reconstruction, decoder.family
        error = float(np.mean(np.square(samples.astype(np.float32) - frame.samples))) / step**2
        if error == 0:
            continue
        # A stream has the shading if it is coded by views, or was given a white image.
        shaded = mosaic.domain == "sensor" and codec != PEER and (white or codec != "archive")
        decoded = Decoded(
            samples=samples.clip(0, (1 << frame.bits) - 1).astype(frame.samples.dtype),
            step=step,
            family=family,
            grid=grid,
            bits=frame.bits,
            bayer=frame.bayer,
            domain=mosaic.domain,
            black=frame.camera.black,
            shading=fit_shading(frame, grid, white) if shaded else None,
        )
        yield Pair(decoded, frame.samples, error)


def _random_crop(
    mosaic: Mosaic, side: int, random: np.random.Generator
) -> tuple[Frame, Frame | None, Grid]:
    """Return a crop, flipped or transposed, its white image in half of the cases, and its grid."""
    grid, sensor = mosaic.grid, mosaic.sensor
    assert grid is not None
    height, width = (min(side, length) for length in sensor.shape)
    top, left = (
        2 * int(random.integers(room // 2 + 1))
        for room in np.subtract(sensor.shape, (height, width))
    )
    down, right = random.choice([1, -1], 2).tolist()
    # Few cameras have hex rows that stand upright.
    transpose = random.random() < (0.1 if grid.tiling == "hex" else 0.5)

    def moved(plane: np.ndarray) -> np.ndarray:
        plane = plane[top : top + height, left : left + width][::down, ::right]
        return np.ascontiguousarray(plane.T if transpose else plane)

    x, y = grid.centre[0] - left, grid.centre[1] - top
    x, y = x if right > 0 else width - 1 - x, y if down > 0 else height - 1 - y
    grid = replace(grid, centre=(x, y), rotation=grid.rotation * down * right)
    if transpose:
        grid = replace(grid, centre=(y, x), rotation=math.pi / 2 - grid.rotation)
    bayer = sensor.bayer
    if bayer != "none":
        letters = np.tile(np.array(list(bayer)).reshape(2, 2), np.add(sensor.shape, 1) // 2)
        bayer = "".join(moved(letters)[:2, :2].ravel())
    # The files of mono cameras seldom state their black level.
    black = 0 if bayer == "none" and random.random() < 0.6 else mosaic.black
    samples = moved(mosaic.samples).astype(np.uint8 if sensor.bits <= 8 else np.uint16)
    frame, white = Frame(samples, sensor.bits, bayer, Camera(black), mosaic.domain), None
    if mosaic.white is not None and random.random() < 0.5:
        white = replace(mosaic.white, samples=moved(mosaic.white.pages[0]), bayer=bayer)
    return frame, white, grid
