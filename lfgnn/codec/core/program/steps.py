"""A program is data, which is written to a stream's table and read from it.

A program works on a list of *registers*, each an int16. Register 0 is zero, the engine's inputs
follow, and each step appends its results. Since a neighbourhood's graph never changes, gathering
over edges is no operation at all: a step just lists the registers that it reads.
"""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from lfgnn.codec.core.table_checks import Tables, checked, require

TABLE = "program"
"""A stream's program has this name. A model may hold others, whose names end in this."""
FRACTION = 8
"""A program's inputs and results have this many fractional bits."""
LARGEST = 32767
"""Registers lie within ± this."""
RESULTS = 2
"""The results are the shift of the mean, and the change of log₂ scale."""
KNOTS = 105
"""A curve has so many knots for each sign: all magnitudes up to 16, then eight in each octave."""
MOST_WEIGHT = 65000
"""One sum's weights add up to at most this in magnitude, so no sum leaves 32 bits."""
MOST_SHIFT = 24
MOST_REGISTERS, MOST_STEPS, MOST_COST = 1 << 16, 1 << 10, 1 << 20
_LONE_COST = 16
"""Any one result costs this many products besides its own."""
_SIZES = 6


class Kind(IntEnum):
    """It says what a step does with each row of its operands."""

    SUMS = 0
    PRODUCT = 1
    GREATEST = 2
    LEAST = 3
    CURVE = 4


def _none() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Step:
    """It is one operation on many rows of registers. All arrays are int64."""

    kind: Kind
    operands: np.ndarray
    """It holds numbers of earlier registers: `[rows, count]`."""
    shift: int = 0
    numbers: np.ndarray = field(default_factory=_none)
    """SUMS has `[sets, results, count + 1]`, weights and then a bias. CURVE has `[2·KNOTS]`."""
    sets: np.ndarray = field(default_factory=_none)
    """In SUMS, each of the rows takes this set of weights."""

    @property
    def width(self) -> int:
        """Return how many registers each row appends."""
        return int(self.numbers.shape[1]) if self.kind == Kind.SUMS else 1


@dataclass(frozen=True, eq=False)
class Program:
    """Its last `RESULTS` registers are its results."""

    inputs: int
    steps: list[Step]

    @property
    def registers(self) -> int:
        """Return how many registers it has in the end."""
        return 1 + self.inputs + sum(len(step.operands) * step.width for step in self.steps)

    @property
    def cost(self) -> int:
        """Return about how many products one run takes."""
        return sum(
            cost_of(len(step.operands), step.operands.shape[1], step.width) for step in self.steps
        )


def cost_of(rows: int, count: int, width: int) -> int:
    """Return the cost of a step with these sizes."""
    return rows * width * (count + _LONE_COST)


def knot_places() -> np.ndarray:
    """Return the magnitude at each knot of a curve: int64 `[KNOTS]`."""
    knots = np.arange(KNOTS)
    octave = np.maximum((knots >> 3) - 1, 0)
    return (knots - 8 * octave) << octave


def write_program(program: Program, name: str = TABLE) -> Tables:
    """Return the table of `program`. Operands are stored as differences, which are much alike."""
    parts = [np.array([program.inputs, len(program.steps)])]
    for step in program.steps:
        sets = len(step.numbers) if step.kind == Kind.SUMS else 0
        parts.append(np.array([step.kind, *step.operands.shape, step.width, sets, step.shift]))
    for step in program.steps:
        rises = np.diff(step.operands, axis=0, prepend=0)
        rises[:1] = np.diff(rises[:1], axis=1, prepend=0)
        parts += [rises, np.diff(step.sets, prepend=0)]
    numbers = [*parts, *(step.numbers for step in program.steps)]
    return {name: np.concatenate([part.ravel() for part in numbers]).astype(np.int32)}


def read_program(tables: Tables, inputs: int, name: str = TABLE) -> Program | None:
    """Read the program in `tables`, if any. Raise StreamError unless it is safe to run.

    It may read only the first few of its engine's `inputs`. Its later registers then move up.
    """
    if name not in tables:
        return None
    rest = checked(tables, name, (None,), -MOST_COST, MOST_COST)

    def take(*shape: int) -> np.ndarray:
        nonlocal rest
        require(np.prod(shape) <= len(rest), name)
        taken, rest = np.split(rest, [np.prod(shape)])
        return taken.reshape(shape)

    given, count = take(2).tolist()
    require(0 <= given <= inputs and 1 <= count <= MOST_STEPS, name)
    sizes = take(count, _SIZES).tolist()
    _check_sizes(sizes, 1 + given, name)
    indices = [(take(rows, count), take(rows * (sets > 0))) for _, rows, count, _, sets, _ in sizes]
    steps, registers = [], 1 + given
    for (kind, rows, count, width, sets, shift), (rises, chosen) in zip(
        sizes, indices, strict=True
    ):
        rises[:1] = np.cumsum(rises[:1], 1)
        numbers = take(sets, width, count + 1) if sets else take(2 * KNOTS * (kind == Kind.CURVE))
        steps.append(Step(Kind(kind), np.cumsum(rises, 0), shift, numbers, np.cumsum(chosen)))
        _check_step(steps[-1], registers, name)
        registers += rows * width
    require(len(rest) == 0 and registers >= 1 + given + RESULTS, name)
    moved = [s.operands + (s.operands > given) * (inputs - given) for s in steps]
    return Program(inputs, [replace(s, operands=o) for s, o in zip(steps, moved, strict=True)])


def _check_sizes(sizes: list[list[int]], registers: int, name: str) -> None:
    """This bounds a program's cost before anything is unpacked."""
    counts = {Kind.PRODUCT: (2, 2), Kind.CURVE: (1, 1), Kind.SUMS: (0, MOST_REGISTERS)}
    for kind, rows, count, width, sets, shift in sizes:
        require(0 <= kind < len(Kind) and min(rows, width) >= 1, name)
        fewest, most = counts.get(Kind(kind), (1, MOST_REGISTERS))
        require(fewest <= count <= most and 0 <= shift <= MOST_SHIFT, name)
        require(1 <= sets <= rows if kind == Kind.SUMS else (width, sets) == (1, 0), name)
    require(
        registers + sum(rows * width for _, rows, _, width, _, _ in sizes) <= MOST_REGISTERS, name
    )
    require(sum(cost_of(*size[1:4]) for size in sizes) <= MOST_COST, name)


def _check_step(step: Step, registers: int, name: str) -> None:
    require(((step.operands >= 0) & (step.operands < registers)).all(), name)
    require(np.abs(step.numbers).max(initial=0) <= LARGEST, name)
    if step.kind == Kind.SUMS:
        require(((step.sets >= 0) & (step.sets < len(step.numbers))).all(), name)
        require(np.abs(step.numbers[..., :-1]).sum(-1).max() <= MOST_WEIGHT, name)
