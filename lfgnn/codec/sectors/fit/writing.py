"""Writes the base layer and the sectors of one mosaic, under one header."""

import math
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.core.levels import to_ranks
from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.sectors.chunks import (
    LARGEST_STEP,
    STEP_FRACTION,
    Base,
    base_coder,
    join_chunk,
    place_samples,
    sector_coder,
)
from lfgnn.codec.sectors.cosines import analyse
from lfgnn.codec.sectors.filters import LEVEL, RECIPE
from lfgnn.codec.sectors.fit.regression import PlaneFitter
from lfgnn.codec.sectors.fit.scales import Lesson, lesson_of
from lfgnn.codec.sectors.header import Header
from lfgnn.codec.sectors.planes import KIND, NO_RECORDS, PlaneCoder
from lfgnn.codec.sectors.sectors import Sector
from lfgnn.codec.sectors.stack import LARGEST_VALUE, STEP

_BASE_LESSONS = 2000
_TRELLIS_STEP = 0.55
"""The trellis's step, over that of a plain quantiser with the same error."""


@dataclass(frozen=True, eq=False)
class Written:
    """One chunk, the step that it was written at, and what its sites can teach the network."""

    chunk: bytes
    step: float
    lessons: list[Lesson]


def write_base(header: Header, picture: np.ndarray, step: float) -> tuple[Written, Base]:
    """The chunk of the base layer's `picture`, at a step in sample values."""
    fixed, planes = _in_units(picture[None], step)
    coder = base_coder(header, _channel(planes))
    lessons = _write_planes(coder, planes, False, planes.size // _BASE_LESSONS + 1)
    return Written(join_chunk(fixed, coder.channel), step, lessons), Base(coder.stack, fixed)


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
    """The chunk of a sector. What it decodes to goes into `out`.

    `step` is that of a plain quantiser with the same error. One site in `spacing` gives a lesson.
    """
    blocks, fixed = header.cells.blocks(sector), None
    if header.levels is None:
        planes = analyse(samples, blocks.boxes, blocks.index.shape[:2])
        planes[0, 0] -= header.black
        areas = blocks.boxes[..., 2:].prod(axis=-1)
        usual_area = max(np.square(areas).sum() / max(areas.sum(), 1), 1)
        fixed, planes = _in_units(planes, step / math.sqrt(usual_area))
    else:
        planes = STEP * to_ranks(header.levels, samples.take(blocks.index)).astype(np.int32)
    planes = planes.reshape(-1, *planes.shape[2:])
    coder = sector_coder(header, sector, blocks, base, _channel(planes), corrector)
    lessons = _write_planes(coder, planes, fixed is None, spacing)
    place_samples(header, blocks, coder.stack, fixed or 0, out)
    return Written(join_chunk(fixed, coder.channel), step, lessons)


def _in_units(values: np.ndarray, step: float) -> tuple[int, np.ndarray]:
    """The trellis's step as a chunk holds it, and `values` in its units, well within range."""
    finest = 2 * STEP * np.abs(values).max() / LARGEST_VALUE
    fixed = min(math.ceil(max(_TRELLIS_STEP * step, finest) * 2**STEP_FRACTION), LARGEST_STEP)
    return fixed, np.rint(values * (STEP * 2**STEP_FRACTION / fixed)).astype(np.int32)


def _channel(planes: np.ndarray) -> Channel:
    return Channel(sites=planes.size + len(planes) * RECIPE)


def _write_planes(
    coder: PlaneCoder, planes: np.ndarray, lossless: bool, spacing: int
) -> list[Lesson]:
    fitter, lessons = PlaneFitter(coder.stack, coder.filters, lossless), []
    records = np.zeros((*planes.shape[1:], KIND + 1), np.int32) if spacing else NO_RECORDS
    for plane, true in enumerate(planes):
        recipe, aims = fitter.recipe(plane, true)
        coder.write(plane, recipe, aims, records)
        if spacing and recipe[LEVEL]:
            sites = np.flatnonzero(coder.stack.present[plane])[plane % spacing :: spacing]
            lessons.append(lesson_of(records.reshape(-1, KIND + 1)[sites], recipe[LEVEL], lossless))
    return lessons
