"""The integer model of one frame: its graph, its linear filters and its networks."""

from dataclasses import dataclass

import numpy as np

from lfgnn.codec.archive.graph import CONTEXT, Graph

WEIGHT_BITS = 12
"""Fractional bits of filter taps and network weights."""
VALUE_BITS = 8
"""Fractional bits of the network's inputs, hidden values and outputs."""
OUTPUTS = 3
"""The shift of the mean, the change of log₂ scale, and the shape."""
PHASES = 4
"""Sample (y, x) has phase `2·(y mod 2) + (x mod 2)`."""


@dataclass(frozen=True, eq=False)
class Layer:
    """A dense layer with weights `counts · steps`."""

    counts: np.ndarray
    """`[networks, inputs, outputs]`."""
    steps: np.ndarray
    """`[networks, 1, outputs]`."""

    @property
    def weights(self) -> np.ndarray:
        """int16 `[networks, inputs, outputs]`, with `WEIGHT_BITS` fractional bits."""
        return (self.counts * self.steps).astype(np.int16)


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that turns earlier ranks into the distribution of the next one."""

    graph: Graph
    black: int
    """The rank whose root is zero."""
    least_activity: int
    usual_activity: int
    """Activity is the size, in roots, of the filters' errors around a sample."""
    taps: np.ndarray
    """`[1 or PHASES, neighbours + near]`: the whole filter, then the one for a tile's rim."""
    layers: tuple[Layer, ...]
    """The hidden layers, then the output layer."""

    @property
    def networks(self) -> int:
        """1 or `PHASES`."""
        return len(self.layers[0].counts)

    @property
    def hidden(self) -> tuple[int, ...]:
        """The widths of the hidden layers."""
        return tuple(layer.counts.shape[2] for layer in self.layers[:-1])


def layer_spans(inputs: int, hidden: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """Each layer's (start, stop, width).

    A sample has one list of values: its inputs, to which each layer appends its outputs. A layer
    reads `values[start:stop]`. The first and the last read all there is so far, and those between
    skip the neighbours. One input is constant, so no layer needs a bias.
    """
    spans, stop = [], inputs
    for depth, width in enumerate(hidden):
        spans.append((inputs - CONTEXT if depth else 0, stop, width))
        stop += width
    return [*spans, (0, stop, OUTPUTS)]
