"""The interface between a network and an engine: a graph, and examples from the real codec."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.core.program.corrector import CodedValues
from lfgnn.codec.core.program.steps import TABLE, Program
from lfgnn.codec.engine import Coded, Tables
from lfgnn.nn.correction import Neighbourhood
from lfgnn.training.recipe import Mosaic


@dataclass(frozen=True, eq=False)
class TrialEncode:
    """The result of coding one mosaic with the real codec, with the features that it captured."""

    examples: CodedValues
    values: int
    """How many values the examples were drawn from."""
    size: int
    """The bytes of all chunks."""
    reconstruction: np.ndarray


def no_examples(inputs: int, coded: Coded) -> TrialEncode:
    """Describe a mosaic that was coded with no mean or scale, such as a flat one."""
    nothing = CodedValues.of(np.zeros((0, inputs)), *np.zeros((2, 0, 2)), *np.zeros((2, 0)))
    return TrialEncode(nothing, 0, sum(map(len, coded.chunks)), coded.reconstruction)


class EngineAdapter(ABC):
    """Connects a network to one engine, which runs the `tables` of the base model."""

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
        """Tell whether this engine can code `mosaic`, and so learn from it."""

    @abstractmethod
    def capture(
        self, mosaic: Mosaic, step: float | None, program: Program | None, count: int
    ) -> TrialEncode:
        """Code `mosaic` with `program`, and capture up to about `count` of its values."""
