"""Chooses how to code a mosaic: with this engine or the lifting engine, exactly or not."""

from dataclasses import replace

import numpy as np

from lfgnn.codec.core.levels import find_levels
from lfgnn.codec.core.program.steps import read_program
from lfgnn.codec.engine import BITS_A_SQUARED_STEP, Coded, Options, Sensor
from lfgnn.codec.model import program_of, shipped_model
from lfgnn.codec.sectors import correction
from lfgnn.codec.sectors.fit.budget import table_bytes
from lfgnn.codec.sectors.fit.program import fit_program
from lfgnn.codec.sectors.fit.rounds import Rounds
from lfgnn.codec.sectors.sectors import Cells
from lfgnn.errors import StreamError
from lfgnn.support.parallel import one_blas_thread

PROGRAM_IN_MODEL = "sector_program"
"""A model of `layered` may hold a program for each of its engines. This one's has this name."""
_NEARLY_LOSSLESS, _AS_GOOD_AS_LOSSLESS = 1.2, 0.5
"""Steps, in gaps between levels, below which lossless coding may be smaller, and surely is."""


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Code one mosaic, or pass it on to the lifting engine.

    A user's model is that engine's, unless it holds a program for this one.
    """
    if not suits(sensor) or (options.model and PROGRAM_IN_MODEL not in options.model.tables):
        from lfgnn.codec.lifting import encoder as lifting

        if model := options.model:
            tables = {name: t for name, t in model.tables.items() if name != PROGRAM_IN_MODEL}
            options = replace(options, model=replace(model, tables=tables))
        return replace(lifting.encode_group(samples, sensor, options), engine="lifting")
    # The matrices are small: BLAS's own threads would only get in the way of ours.
    with one_blas_thread():
        return _smallest(np.ascontiguousarray(samples, np.uint16), sensor, options)


def suits(sensor: Sensor) -> bool:
    """Whether this engine should code the sensor's frames.

    It takes neighbouring samples to be alike, which those behind a Bayer filter are not.
    """
    try:
        return sensor.bayer == "none" and Cells.of(sensor).is_roomy
    except StreamError:
        return False


def _smallest(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Lossless where that is asked for, or is smaller than the step that is."""
    levels, trials = find_levels(samples), []
    gaps = (options.step or 0) / (np.median(np.diff(levels)) if len(levels) > 1 else np.inf)
    if gaps < _NEARLY_LOSSLESS:
        trials.append(_encode(samples, sensor, replace(options, step=None), levels))
    if gaps > _AS_GOOD_AS_LOSSLESS:
        trials.append(_encode(samples, sensor, options, None))
    return min(trials, key=_size)


def _encode(
    samples: np.ndarray, sensor: Sensor, options: Options, levels: np.ndarray | None
) -> Coded:
    """With the model's program. With no model, `effort=max` fits one, and keeps it if it pays."""
    rounds = Rounds(samples, sensor, options, levels)
    if options.model:
        return rounds.encode(program_of(options.model, correction.INPUTS, PROGRAM_IN_MODEL))
    if options.effort != "max" or options.fitted:
        return rounds.encode(read_program(options.fitted or {}, correction.INPUTS))
    plain = rounds.encode()
    start = program_of(shipped_model("layered", "max"), correction.INPUTS, PROGRAM_IN_MODEL)
    assert start is not None
    program = fit_program(rounds, samples.size, levels is not None, start, options.threads)
    if program is None:
        return plain
    corrected = Rounds(samples, sensor, replace(options, fitted=plain.tables), levels)

    def cost(coded: Coded) -> float:
        errors = (coded.reconstruction - samples.astype(np.float32)) / (options.step or 1)
        return 8 * _size(coded) + BITS_A_SQUARED_STEP * float(np.square(errors).sum(dtype=float))

    return min(plain, corrected.encode(program), key=cost)


def _size(coded: Coded) -> int:
    return table_bytes(coded.tables) + sum(map(len, coded.chunks))
