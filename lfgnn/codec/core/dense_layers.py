"""Small dense networks are held and stored as integers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.table_checks import Tables, checked, require

WEIGHT_BITS = 12
"""Filter taps and network weights have this many fractional bits."""
VALUE_BITS = 8
"""A network's inputs, hidden values and outputs have this many fractional bits."""
UNIT = 1 << VALUE_BITS
OUTPUTS = 3
CONTEXT = 12
"""Every layer reads this many of the last inputs."""
PHASES = 4
"""Sample (y, x) has phase `2·(y mod 2) + (x mod 2)`."""
BLOCK = 4
"""This many outputs are summed together. Hidden widths are multiples of it."""
MOST_HIDDEN_LAYERS = 6
WIDEST_LAYER = 128


class Span(NamedTuple):
    """A layer reads `values[start:stop]`, and appends `width` more."""

    start: int
    stop: int
    width: int


def layer_spans(inputs: int, hidden: tuple[int, ...]) -> list[Span]:
    """Return the span of each hidden layer, and of the output layer.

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
    """It holds a network for each phase, or one for all. A layer's weights are `counts · steps`."""

    counts: list[np.ndarray]
    """Each layer's are `[networks, inputs, outputs]`."""
    steps: list[np.ndarray]
    """Each layer's are `[networks, 1, outputs]`."""

    @classmethod
    def exactly(cls, weights: list[np.ndarray]) -> "Networks":
        """Return networks with these integer weights."""
        return cls(weights, [np.ones_like(layer[:, :1]) for layer in weights])

    def __len__(self) -> int:
        return len(self.counts[0])

    @property
    def weights(self) -> list[np.ndarray]:
        """Return each layer as int16 `[networks, inputs, outputs]`."""
        return [(c * s).astype(np.int16) for c, s in zip(self.counts, self.steps, strict=True)]

    @property
    def inputs(self) -> int:
        """Return how many numbers a network is given for a sample."""
        return self.counts[0].shape[1]

    @property
    def hidden(self) -> tuple[int, ...]:
        """Return the widths of the hidden layers."""
        return tuple(layer.shape[2] for layer in self.counts[:-1])

    @property
    def spans(self) -> list[Span]:
        """See `layer_spans`."""
        return layer_spans(self.inputs, self.hidden)


def write_networks(networks: Networks) -> np.ndarray:
    """Return the one table that holds `networks`."""
    sizes = np.array([len(networks), len(networks.hidden), *networks.hidden])
    parts = [sizes, *networks.steps, *(counts.transpose(0, 2, 1) for counts in networks.counts)]
    return np.concatenate([part.ravel() for part in parts]).astype(np.int16)


def read_networks(tables: Tables, name: str, inputs: int) -> Networks:
    """Return the networks with so many inputs in the table `name`, or a StreamError."""
    numbers = checked(tables, name, (None,), -32767, 32767)
    require(len(numbers) >= 2 + MOST_HIDDEN_LAYERS, name)
    count, depth = numbers[:2].tolist()
    require(count in (1, PHASES) and 0 <= depth <= MOST_HIDDEN_LAYERS, name)
    hidden = tuple(numbers[2 : 2 + depth].tolist())
    require(all(0 < width <= WIDEST_LAYER and width % BLOCK == 0 for width in hidden), name)
    spans = layer_spans(inputs, hidden)
    lengths = [count * span.width for span in spans]
    lengths += [count * span.width * (span.stop - span.start) for span in spans]
    require(len(numbers) == 2 + depth + sum(lengths), name)
    parts = np.split(numbers[2 + depth :], np.cumsum(lengths)[:-1])
    layers = [
        part.reshape(count, span.width, -1).transpose(0, 2, 1)
        for part, span in zip(parts, spans * 2, strict=True)
    ]
    steps, counts = layers[: len(spans)], layers[len(spans) :]
    require(all(np.abs(c * s).max() <= 32767 for c, s in zip(counts, steps, strict=True)), name)
    return Networks(counts, steps)
