"""These functions write the base layer and the sectors of one mosaic, under one header."""

import math
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.core.levels import to_ranks
from lfgnn.codec.core.network import NO_RECORDER, Recorder
from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.fit.learner import Examples
from lfgnn.codec.sectors.chunks import (
    LARGEST_STEP,
    STEP_FRACTION,
    TRELLIS_STEP,
    Base,
    base_coder,
    join_chunk,
    place_samples,
    sector_coder,
    usual_area,
)
from lfgnn.codec.sectors.cosines import analyse
from lfgnn.codec.sectors.filters import LEVEL, PARAMETERS
from lfgnn.codec.sectors.fit.regression import PlaneFitter
from lfgnn.codec.sectors.fit.scales import examples_of
from lfgnn.codec.sectors.header import Header
from lfgnn.codec.sectors.planes import KIND, PlaneCoder
from lfgnn.codec.sectors.sectors import Sector
from lfgnn.codec.sectors.stack import LARGEST_VALUE, STEP

_BASE_EXAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Written:
    """It holds one chunk, the step that it was written at, and the examples from its sites."""

    chunk: bytes
    step: float
    examples: list[Examples]


def write_base(header: Header, picture: np.ndarray, step: float) -> tuple[Written, Base]:
    """Return the chunk of the base layer's `picture`, at a step in sample values."""
    fixed, planes = _in_units(picture[None], step)
    coder = base_coder(header, _channel(planes))
    examples = _write_planes(coder, planes, False, planes.size // _BASE_EXAMPLES + 1)
    return Written(join_chunk(fixed, coder.channel), step, examples), Base(coder.stack, fixed)


def write_sector(
    header: Header,
    sector: Sector,
    base: Base,
    samples: np.ndarray,
    step: float,
    out: np.ndarray,
    spacing: int = 0,
    corrector: Corrector | None = None,
) -> Written:
    """Return the chunk of a sector. What it decodes to goes into `out`.

    `step` is that of a plain quantiser with the same error. One site in `spacing` gives an example.
    """
    blocks, fixed = header.footprints.blocks(sector), None
    if header.levels is None:
        planes = analyse(samples, blocks.boxes, blocks.index.shape[:2])
        planes[0, 0] -= header.black
        fixed, planes = _in_units(planes, step / math.sqrt(usual_area(blocks)))
    else:
        planes = STEP * to_ranks(header.levels, samples.take(blocks.index)).astype(np.int32)
    planes = planes.reshape(-1, *planes.shape[2:])
    coder = sector_coder(header, sector, blocks, base, _channel(planes), corrector)
    examples = _write_planes(coder, planes, fixed is None, spacing)
    place_samples(header, blocks, coder.stack, fixed or 0, out)
    return Written(join_chunk(fixed, coder.channel), step, examples)


def _in_units(values: np.ndarray, step: float) -> tuple[int, np.ndarray]:
    """Return the trellis's step as a chunk holds it, and `values` in its units, within range."""
    finest = 2 * STEP * np.abs(values).max() / LARGEST_VALUE
    fixed = min(math.ceil(max(TRELLIS_STEP * step, finest) * 2**STEP_FRACTION), LARGEST_STEP)
    return fixed, np.rint(values * (STEP * 2**STEP_FRACTION / fixed)).astype(np.int32)


def _channel(planes: np.ndarray) -> Channel:
    return Channel(sites=planes.size + len(planes) * PARAMETERS)


def _write_planes(
    coder: PlaneCoder, planes: np.ndarray, lossless: bool, spacing: int
) -> list[Examples]:
    fitter, examples = PlaneFitter(coder.stack, coder.filters, lossless), []
    for plane, true in enumerate(planes):
        parameters, targets = fitter.fit(plane, true)
        if not (spacing and parameters[LEVEL]):
            coder.write(plane, parameters, targets, NO_RECORDER)
            continue
        sites = np.flatnonzero(coder.stack.present[plane])[plane % spacing :: spacing]
        records = np.empty((len(sites), KIND + 1), np.int32)
        rows = np.full(true.shape, -1, np.int32)
        rows.flat[sites] = np.arange(len(sites))
        coder.write(plane, parameters, targets, Recorder(rows, records))
        examples.append(examples_of(records, parameters[LEVEL], lossless))
    return examples
