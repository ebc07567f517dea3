"""The archive codec's dense layers and its likelihood."""

import torch
from torch import Tensor, nn

from lfgnn.codec.core.dense_layers import (
    PHASES,
    VALUE_BITS,
    WEIGHT_BITS,
    Networks,
    layer_spans,
)
from lfgnn.codec.core.distribution import (
    PRECISION,
    SEGMENTS,
    SEGMENTS_PER_SCALE,
    SHAPES,
    cumulative_table,
)
from lfgnn.codec.fit.losses import LEAST_PROBABILITY, WIDEST
from lfgnn.nn.arithmetic import Arithmetic, Module

_LARGEST = 32767
"""Weights and hidden values are int16."""


class ArchiveNetwork(Module):
    """One small densely connected network for each Bayer phase.

    Each layer appends `relu(values[start:stop] · W)` to the values; see `layer_spans`. The last,
    which is linear, gives a shift m, a log scale s and a shape. In units of the sample's spread,
    its distance from the centre then follows Student's t with mean m and scale 2ˢ.

    Args:
        inputs: numbers for each sample, the last of which is constant.
        hidden: the widths of the hidden layers.
        networks: 1, or one for each phase.
    """

    cumulative: Tensor

    def __init__(self, inputs: int, hidden: tuple[int, ...], networks: int = PHASES) -> None:
        super().__init__()
        self.spans = layer_spans(inputs, hidden)
        self.weights = nn.ParameterList(
            torch.randn(networks, stop - start, width) * 0.7 / (stop - start) ** 0.5
            for start, stop, width in self.spans
        )
        nn.init.zeros_(self.weights[-1])
        table = torch.tensor(cumulative_table() / (1 << PRECISION), dtype=torch.float32)
        self.register_buffer("cumulative", table, persistent=False)

    @classmethod
    def of(cls, networks: Networks) -> "ArchiveNetwork":
        """Return the module with these integer weights."""
        module = cls(networks.inputs, networks.hidden, len(networks))
        for matrix, layer in zip(module.weights, networks.weights, strict=True):
            matrix.data = torch.tensor(layer) / (1 << WEIGHT_BITS)
        return module

    def forward(self, inputs: Tensor) -> Tensor:
        """Map `[networks, samples, inputs]` to `[networks, samples, 3]`.

        In fixed point, with float64 inputs, the result is the kernel's divided by 256.
        """
        return self._sums(self.values(inputs), self.weights[-1])

    def values(self, inputs: Tensor) -> Tensor:
        """Return the inputs, followed by the values of the hidden layers."""
        values = inputs
        for matrix, (start, _, _) in zip(self.weights, self.spans[:-1], strict=False):
            sums = self._sums(values[..., start:], matrix)
            values = torch.cat([values, sums.clamp(0, _LARGEST / (1 << VALUE_BITS))], dim=-1)
        return values

    def _sums(self, values: Tensor, matrix: Tensor) -> Tensor:
        if not self.num.fixed:
            return values @ matrix
        most, one = _LARGEST / (1 << WEIGHT_BITS), 1 << (VALUE_BITS + WEIGHT_BITS)
        weights = self.num.round(matrix.to(values.dtype), WEIGHT_BITS).clamp(-most, most)
        return self.num.floor(wrapped(values @ weights * one) / one, VALUE_BITS)

    def by_phase(self, inputs: Tensor, places: Tensor) -> Tensor:
        """Map `[samples, inputs]` to `[samples, 3]`, each by the network of its (y, x)."""
        phase = phase_of(places)
        every = self(inputs[None].expand(len(self.weights[0]), -1, -1))
        return every[phase % len(every), torch.arange(len(phase), device=phase.device)]

    def bits(self, outputs: Tensor, bins: Tensor) -> Tensor:
        """Return the code lengths of the intervals `bins [..., 2]`, given in spreads.

        The shape moves smoothly between the coder's tables, so that it has a gradient.
        """
        shift, log_scale, shape = outputs.split(1, dim=-1)
        z = (bins - shift) * torch.exp2(-log_scale.clamp(-WIDEST, WIDEST))
        # The shapes are symmetric, and floats are finer in the lower tail.
        z = torch.where(z.sum(dim=-1, keepdim=True) > 0, -z.flip(-1), z)
        knot, along = _whole_and_part(z * SEGMENTS_PER_SCALE + SEGMENTS // 2, SEGMENTS)
        row, blend = _whole_and_part(4 * shape + (SHAPES - 1) / 2, SHAPES - 1)
        table = self.cumulative.to(z.dtype)
        heavy, light = (table[r, knot].lerp(table[r, knot + 1], along) for r in (row, row + 1))
        return -torch.log2(heavy.lerp(light, blend).diff(dim=-1)[..., 0] + LEAST_PROBABILITY)


def phase_of(places: Tensor) -> Tensor:
    """Return the Bayer phase of each (y, x)."""
    return 2 * (places[:, 0] % 2) + places[:, 1] % 2


def shifted(num: Arithmetic, number: Tensor, bits: int) -> Tensor:
    """Return `number >> bits`, which is rounded down only in fixed point."""
    return num.floor(number / 2**bits)


def wrapped(sums: Tensor) -> Tensor:
    """Return whole numbers as an int32 would hold them."""
    return torch.remainder(sums + 2**31, 2**32) - 2**31


def _whole_and_part(place: Tensor, last: int) -> tuple[Tensor, Tensor]:
    place = place.clamp(0, last)
    whole = place.detach().floor().clamp(max=last - 1)
    return whole.long(), place - whole
