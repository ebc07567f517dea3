"""Rate models: they quantise one colour's coefficients, and say what that costs."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import OWN
from lfgnn.nn.arithmetic import Module
from lfgnn.nn.blocks import Surround
from lfgnn.nn.export.searches import Exported
from lfgnn.nn.lifting import Filters
from lfgnn.nn.structure import Shape


class Coefficients(NamedTuple):
    """One colour of a batch of blocks, transformed. Each tensor has a row for each node."""

    values: Tensor
    steps: Tensor
    lossless: Tensor
    guides: Tensor
    prediction: Tensor
    filters: Filters
    shape: Shape
    turn: int


class Quantised(NamedTuple):
    values: Tensor
    indices: Tensor
    bits: Tensor
    """Of the real indices, in all."""
    relaxed_bits: Tensor
    """With noise in the quantiser's place: the rate that training minimises."""


class Quantiser:
    """A rate model at work on one batch of blocks. This one has no guides and no memory."""

    def __init__(self, model: Module, surround: Surround) -> None:
        self.model, self.surround, self.num = model, surround, model.num

    def begin_colour(self, references: Tensor, turn: int) -> None:
        """Called for every colour, with the slots `[B, 256]` that will predict it."""

    def guides(self, filters: Filters, mode: Tensor, turn: int) -> tuple[Tensor, Tensor]:
        """What to transform beside the samples: at the nodes `[M, C]` and slots `[B, 256, C]`."""
        levels = self.surround.levels
        return levels.new_zeros(len(filters.site), 0), levels.new_zeros(len(levels), OWN, 0)

    def quantise(self, coefficients: Coefficients) -> Quantised:
        return self.model(coefficients)

    def end_colour(self, turn: int) -> None:
        """Called for every colour, once its levels are in the surround."""

    def fields(self) -> dict[str, Tensor]:
        """What later blocks need of these, under the names of `blocks.block_graph`."""
        return {}


class RateModel(Module):
    """What `LiftingCodec` asks of its `rate`."""

    def start(self, surround: Surround, exported: Exported, runs: Tensor) -> Quantiser:
        """`runs [B]` numbers the pictures of the blocks."""
        return Quantiser(self, surround)

    def tables(self, levels: int) -> Tables:
        raise NotImplementedError(f"{type(self).__name__} has no tables() for the codec")


class AmplitudeGroups(RateModel):
    """The paper's uniform quantiser. Its AGP coder adapts as it goes, and has nothing to learn.

    Args:
        rounding: what is added to |c|/Δ before rounding down.
    """

    def __init__(self, rounding: float = 0.45) -> None:
        super().__init__()
        self.rounding = round(256 * rounding)

    def forward(self, coefficients: Coefficients) -> Quantised:
        values, steps = coefficients.values, coefficients.steps
        offset = self.num.floor(steps * self.rounding / 256).masked_fill(coefficients.lossless, 0)
        indices = values.sign() * torch.floor((values.abs() + offset) / steps)
        unknown = values.new_tensor(torch.nan)
        return Quantised(indices * steps, indices, unknown, unknown)

    def tables(self, levels: int) -> Tables:
        return {"rounding": np.array(self.rounding)}
