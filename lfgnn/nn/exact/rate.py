"""Rate models quantise one colour's coefficients, and say what that costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.utils import scatter

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import OWN
from lfgnn.nn.arithmetic import Module, with_gradient_of
from lfgnn.nn.exact.blocks import Memory, Surround
from lfgnn.nn.exact.lifting import Filters
from lfgnn.nn.exact.structure import Shape
from lfgnn.nn.host import upload
from lfgnn.nn.paper import quantiser


class Colour(NamedTuple):
    """Holds what a decoder knows of one colour of some blocks, before its coefficients."""

    number: int
    surround: Surround
    sources: np.ndarray
    """The slots that predict each of the three colours, on the host: `[3, B, 256]`."""
    shape: Shape
    mode: Tensor
    filters: Filters


class Guides(NamedTuple):
    """Holds what goes through prediction and lifting beside the samples."""

    at_nodes: Tensor
    """Each node has C guides: `[M, C]`."""
    at_references: Tensor
    """So has each site of the reference blocks: `[B, 256, C]`."""
    support: Tensor | None = None
    """The weights behind the two guides from other colours: `[M, 2]`."""


class Coefficients(NamedTuple):
    """Holds one colour of some blocks, transformed. Each tensor has a row for each node."""

    values: Tensor
    steps: Tensor
    lossless: Tensor
    guides: Tensor
    prediction: Tensor
    filters: Filters
    shape: Shape
    colour_index: int
    coded: Tensor
    """This is false in flat blocks, which have no coefficients in the stream."""


class Quantised(NamedTuple):
    """Holds the coefficients as the decoder will have them, and their cost."""

    values: Tensor
    indices: Tensor
    bits: Tensor
    """The real indices cost this much in all."""
    relaxed_bits: Tensor
    """Training minimises this rate, which has a smooth stand-in for the quantiser."""
    memory: Memory | None = None
    """These coefficients have changed these fields."""
    evidence: tuple[Any, ...] = ()
    """The model saw these inputs in each stage, and can be trained on them alone."""


Search = Callable[[Tensor, Tensor, np.ndarray], tuple[Tensor, Tensor]]
"""It maps values in steps, their scale classes and their blocks to indices and quantisers."""


class RateModel(Module):
    """`LiftingCodec` asks this of its `rate`, which keeps no state but `Memory`.

    A model with no guides and no memory needs only `forward(coefficients) -> Quantised`.
    """

    def recall(self, surround: Surround) -> Memory:
        """Return the model's fields of the chosen blocks, before any of them is decoded."""
        return {}

    def guide(self, colour: Colour, memory: Memory) -> Guides:
        like = colour.filters.spread
        return Guides(like.new_zeros(len(like), 0), like.new_zeros(len(colour.surround), OWN, 0))

    def quantise(
        self,
        coefficients: Coefficients,
        colour: Colour,
        guides: Guides,
        memory: Memory,
        search: Search,
    ) -> Quantised:
        return self(coefficients)

    def tables(self, levels: int) -> Tables:
        raise NotImplementedError(f"{type(self).__name__} has no tables() for the codec")


class AmplitudeGroups(RateModel):
    """Quantises as the paper does. Its AGP coder adapts as it goes, and has nothing to learn.

    Args:
        rounding: what is added to |c|/Δ before rounding down.
    """

    def __init__(self, rounding: float = 0.45) -> None:
        super().__init__()
        self.rounding = round(256 * rounding)

    def forward(self, coefficients: Coefficients) -> Quantised:
        """Gradients pass straight through the quantiser, to the bits and to the values."""
        values, steps = coefficients.values, coefficients.steps
        offset = self.num.floor(steps * self.rounding / 256).masked_fill(coefficients.lossless, 0)
        sizes = torch.floor((values.abs() + offset) / steps).detach()
        indices, wanted = values.detach().sign() * sizes, values / steps
        bits = agp_bits(with_gradient_of(wanted.abs(), sizes), coefficients)
        return Quantised(with_gradient_of(wanted, indices) * steps, indices, bits, bits)

    def tables(self, levels: int) -> Tables:
        return {"rounding": np.array(self.rounding)}


def agp_bits(sizes: Tensor, coefficients: Coefficients) -> Tensor:
    """Estimate the bits that AGP spends on indices of the magnitudes `sizes [M]`."""
    packing, coded = coefficients.filters.pattern.packing, coefficients.coded
    leads = packing.rank % 4 == 0
    group = upload(leads.cumsum() - 1, sizes)
    sums = scatter(sizes * coded, group, dim_size=int(leads.sum()))
    blocks = (upload(packing.rank == 0, sizes) & coded).sum()
    return quantiser.agp_bits(sums, blocks)
