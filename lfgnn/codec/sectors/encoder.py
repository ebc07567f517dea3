"""The encoder chooses how to code a mosaic: losslessly or not, and with a program or without."""

import logging
from dataclasses import replace

import numpy as np

from lfgnn.codec.core.levels import find_levels
from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import Program, read_program
from lfgnn.codec.engine import BITS_A_SQUARED_STEP, Coded, Options, Sensor
from lfgnn.codec.fit import programs
from lfgnn.codec.fit.learner import SHAPE
from lfgnn.codec.model import program_of, shipped_model
from lfgnn.codec.sectors import correction
from lfgnn.codec.sectors.fit.rounds import SectorEncoder
from lfgnn.codec.sectors.sectors import Footprints
from lfgnn.codec.stream.packing import packed_size
from lfgnn.errors import StreamError
from lfgnn.support.parallel import one_blas_thread

PROGRAM_IN_MODEL = "sector_program"
"""A model of `layered` may hold a program for each of its engines. This one's has this name."""
_NEARLY_LOSSLESS, _AS_GOOD_AS_LOSSLESS = 1.2, 0.5
"""Below these steps, in gaps between levels, lossless coding may be smaller, and surely is."""


def encode_group(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded | None:
    """Code one mosaic, or give None to pass it on to the registry's fallback.

    A user's model is the fallback's, unless it holds a program for this engine.
    """
    if not suits(sensor):
        return None
    if options.model and PROGRAM_IN_MODEL not in options.model.tables:
        if options.previous is None and options.fitted is None:
            logging.getLogger(__name__).warning(
                "the model holds nothing for the engine that codec=layered has for mono frames, so "
                "the lifting engine codes this one, which may take far more bytes; leave model= "
                "out to use the other, or add a network to the model"
            )
        return None
    # The matrices are small: BLAS's own threads would only get in the way of ours.
    with one_blas_thread():
        return _smallest(np.ascontiguousarray(samples, np.uint16), sensor, options)


def suits(sensor: Sensor) -> bool:
    """Say whether this engine should code the sensor's frames.

    It takes neighbouring samples to be alike, which those behind a Bayer filter are not.
    """
    try:
        return sensor.bayer == "none" and Footprints.of(sensor).is_roomy
    except StreamError:
        return False


def _smallest(samples: np.ndarray, sensor: Sensor, options: Options) -> Coded:
    """Code losslessly where that is asked for, or is smaller than the step that is."""
    levels, trials = find_levels(samples), []
    gaps = (options.step or 0) / (np.median(np.diff(levels)) if len(levels) > 1 else np.inf)
    if gaps < _NEARLY_LOSSLESS:
        trials.append(_encode(samples, sensor, replace(options, step=None), levels))
    if gaps > _AS_GOOD_AS_LOSSLESS:
        trials.append(_encode(samples, sensor, options, None))
    return min(trials, key=lambda coded: packed_size(coded.tables, coded.chunks))


def _encode(
    samples: np.ndarray, sensor: Sensor, options: Options, levels: np.ndarray | None
) -> Coded:
    """Code with the model's program. With no model, `effort=max` fits one, if that pays."""
    encoder = SectorEncoder(samples, sensor, options, levels)
    if options.model:
        return encoder.encode(program_of(options.model, correction.INPUTS, PROGRAM_IN_MODEL))
    if options.effort != "max" or options.fitted:
        return encoder.encode(read_program(options.fitted or {}, correction.INPUTS))
    plain = encoder.encode()
    program = _fit_program(encoder, samples.size, levels is not None, options.threads)
    if program is None:
        return plain
    corrected = SectorEncoder(samples, sensor, replace(options, fitted=plain.tables), levels)

    def cost(coded: Coded) -> float:
        errors = (coded.reconstruction - samples.astype(np.float32)) / (options.step or 1)
        bits = 8 * packed_size(coded.tables, coded.chunks)
        return bits + BITS_A_SQUARED_STEP * float(np.square(errors).sum(dtype=float))

    return min(plain, corrected.encode(program), key=cost)


def _fit_program(
    encoder: SectorEncoder, samples: int, lossless: bool, threads: int | None
) -> Program | None:
    """Fit the shipped program to the mosaic that `encoder` has coded, if it had enough values."""
    corrector = Corrector.of(None, correction.INPUTS)
    corrector = corrector.capturing(programs.EXAMPLES, correction.CAPTURED, samples)
    size, _ = encoder.observe(corrector)
    values = correction.coded_values(*corrector.captures(), lossless)
    if len(values.inputs) < programs.FEWEST_EXAMPLES:
        return None
    start = program_of(shipped_model("layered", "max"), correction.INPUTS, PROGRAM_IN_MODEL)
    assert start is not None
    return programs.fit_program(
        programs.starting_layers(start, size / 4),
        programs.coarse_examples(values),
        inputs=correction.INPUTS,
        uses=corrector.offered,
        threads=threads,
        given=(correction.TAIL, SHAPE),
    )
