"""What an engine offers a network to stand on: a graph, and examples from the real codec."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.engine import Coded, Tables
from lfgnn.codec.program.steps import TABLE, Program
from lfgnn.nn.correction import Neighbourhood
from lfgnn.training.recipe import Mosaic


class Examples(NamedTuple):
    """Values that an engine coded. Lengths are in the unit of the program's shift of the mean."""

    inputs: np.ndarray
    """int16 `[count, inputs]`, as the program gets them."""
    ends: np.ndarray
    """float32 `[count, 2]`: the ends of a cell of the quantiser's width around the true value,
    from the mean before any correction. In lossless coding it is the very cell that was coded."""
    cells: np.ndarray
    """float32 `[count, 2]`: in lossy coding, the ends of the cell whose probability was coded,
    from the mean that was used. Zeros in lossless coding."""
    log_scales: np.ndarray
    """float32 `[count]`: log₂ of the scale before any correction."""
    shapes: np.ndarray
    """int64 `[count]`: the row of `Ground.tails` that each was coded under."""

    @classmethod
    def of(cls, *columns: np.ndarray) -> "Examples":
        """These five, in the right types."""
        types = np.int16, np.float32, np.float32, np.float32, np.int64
        return cls(*(np.asarray(c, kind) for c, kind in zip(columns, types, strict=True)))


@dataclass(frozen=True, eq=False)
class Observed:
    """One mosaic through the real codec."""

    examples: Examples
    values: int
    """How many values the examples were drawn from."""
    size: int
    """The bytes of all chunks."""
    reconstruction: np.ndarray


def no_examples(inputs: int, coded: Coded) -> Observed:
    """Of a mosaic that was coded with no mean or scale, such as a flat one."""
    nothing = Examples.of(np.zeros((0, inputs)), *np.zeros((2, 0, 2)), *np.zeros((2, 0)))
    return Observed(nothing, 0, sum(map(len, coded.chunks)), coded.reconstruction)


class Ground(ABC):
    """One engine, with the tables of the model that the network is added to."""

    table = TABLE
    """The program's name among a model's tables."""
    graph: Neighbourhood
    tails: np.ndarray
    """`[shapes, knots]`: log₂ P(X > z) at unit scale, for z = 0, `tail_step`, 2·`tail_step`, …"""
    tail_step: float
    qps: tuple[float, float] = (-12, 30)
    """The range that examples are drawn from. Where the step is 1 or less, coding is lossless."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    @abstractmethod
    def suits(self, mosaic: Mosaic) -> bool:
        """Whether this engine can code `mosaic`, and so learn from it."""

    @abstractmethod
    def observe(
        self, mosaic: Mosaic, step: float | None, program: Program | None, count: int
    ) -> Observed:
        """Code `mosaic` with `program`, and note about `count` of its values, or all if fewer."""
