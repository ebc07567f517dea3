"""Small dense networks in integers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

WEIGHT_BITS = 12
"""Fractional bits of filter taps and network weights."""
VALUE_BITS = 8
"""Fractional bits of a network's inputs, hidden values and outputs."""
UNIT = 1 << VALUE_BITS
OUTPUTS = 3
CONTEXT = 12
"""The last inputs, which every layer reads."""
PHASES = 4
"""Sample (y, x) has phase `2·(y mod 2) + (x mod 2)`."""


class Span(NamedTuple):
    """A layer reads `values[start:stop]`, and appends `width` more."""

    start: int
    stop: int
    width: int


def layer_spans(inputs: int, hidden: tuple[int, ...]) -> list[Span]:
    """The span of each hidden layer, and of the output layer.

    A sample has one list of values: its inputs, to which each layer appends its outputs. The first
    and the last layer read all there is so far, and those between start at the context. One input
    is constant, so no layer needs a bias.
    """
    spans, stop = [], inputs
    for depth, width in enumerate(hidden):
        spans.append(Span(inputs - CONTEXT if depth else 0, stop, width))
        stop += width
    return [*spans, Span(0, stop, OUTPUTS)]


@dataclass(frozen=True, eq=False)
class Networks:
    """One network for each phase, or one for all. A layer's weights are `counts · steps`."""

    counts: list[np.ndarray]
    """For each layer, `[networks, inputs, outputs]`."""
    steps: list[np.ndarray]
    """For each layer, `[networks, 1, outputs]`."""

    @classmethod
    def exactly(cls, weights: list[np.ndarray]) -> "Networks":
        """Networks with these integer weights."""
        return cls(weights, [np.ones_like(layer[:, :1]) for layer in weights])

    def __len__(self) -> int:
        return len(self.counts[0])

    @property
    def weights(self) -> list[np.ndarray]:
        """For each layer, int16 `[networks, inputs, outputs]`."""
        return [(c * s).astype(np.int16) for c, s in zip(self.counts, self.steps, strict=True)]

    @property
    def inputs(self) -> int:
        """How many numbers a network is given for a sample."""
        return self.counts[0].shape[1]

    @property
    def hidden(self) -> tuple[int, ...]:
        """The widths of the hidden layers."""
        return tuple(layer.shape[2] for layer in self.counts[:-1])

    @property
    def spans(self) -> list[Span]:
        """See `layer_spans`."""
        return layer_spans(self.inputs, self.hidden)
