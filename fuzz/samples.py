"""The tiny simulated capture and the program that seed inputs are made from."""

import functools
from dataclasses import replace

import numpy as np

from lfgnn.codec.core.program.steps import KNOTS, Kind, Program, Step, write_program
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context.correction import INPUTS
from lfgnn.codec.model import Model, shipped_model
from lfgnn.optics.simulation.simulator import Capture, Design, simulate


@functools.cache
def capture(bits: int = 10, bayer: str = "grbg", tiling: str = "hex") -> Capture:
    """A few dozen small lenslets."""
    return simulate(0, Design((24, 32), tiling, pitch=4.3, bits=bits, bayer=bayer))


def random_program(inputs: int, seed: int = 0) -> Program:
    """Steps of every kind, whose results change a mean and a scale a little."""
    random, steps, cells = np.random.default_rng(seed), list[Step](), 1 + inputs
    sizes = [(3, 5, 6), (4, 2, 1), (2, 0, 3), (3, 3, 1), (2, 2, 1), (3, 1, 1), (4, 3, 1), (1, 9, 2)]
    kinds = [
        Kind.SUMS,
        Kind.PRODUCT,
        Kind.SUMS,
        Kind.GREATEST,
        Kind.LEAST,
        Kind.CURVE,
        *[Kind.SUMS] * 2,
    ]
    for kind, (rows, count, width) in zip(kinds, sizes, strict=True):
        step = Step(
            kind, random.integers(max(cells - 18, 0) * bool(steps), cells, (rows, count)), 8
        )
        if kind == Kind.SUMS:
            numbers, sets = (
                random.integers(-40, 41, (rows, width, count + 1)),
                np.arange(rows)[::-1],
            )
            step = replace(step, numbers=numbers, sets=sets)
        elif kind == Kind.CURVE:
            step = replace(step, numbers=random.integers(-500, 500, 2 * KNOTS))
        steps.append(step)
        cells += rows * width
        if len(steps) == 1:  # A ReLU, which the kernel folds into the sums before it.
            own = np.arange(cells - rows * width, cells)
            steps.append(Step(Kind.GREATEST, np.column_stack([own, 0 * own])))
            cells += len(own)
    return Program(inputs, steps)


def hearing_all(inputs: int, shift: int = 9) -> Program:
    """Both its results depend on every input."""
    random, shape = np.random.default_rng(0), (1, 2, inputs + 1)
    weights = random.integers(20, 60, shape) * random.choice([-1, 1], shape)
    sums = Step(Kind.SUMS, 1 + np.arange(inputs)[None], shift, weights, np.zeros(1, int))
    return Program(inputs, [sums])


def lifting_model(codec: str) -> Model:
    """The shipped model behind a program and a refiner that hear all that the engine offers."""
    programs = write_program(hearing_all(INPUTS))
    programs |= write_program(hearing_all(refining.INPUTS), refining.TABLE)
    return Model(codec, shipped_model(codec).tables | programs)
