"""A graph network of the user's own, as a correction to a codec's mean and scale.

Each value to be coded is node 0 of a small graph, its *neighbourhood*. The other nodes stand for
values that are decoded already. Since the features of all nodes hold only what a decoder knows by
then, any network on that graph is causal.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.core.program.steps import RESULTS

OUT_CHANNELS = 16
"""What the network gives at each node. A last linear layer makes the two results of node 0's."""
ABSENT = -1


class Role(IntEnum):
    """What a node stands for."""

    TARGET = 0
    NEIGHBOUR = 1
    """A decoded value nearby in the same view."""
    COLOUR = 2
    VIEW = 3
    """Of another colour, and of another view or the base layer."""


class Node(NamedTuple):
    """One node of a neighbourhood."""

    role: Role
    place: tuple[float, float]
    """Down and right from the target."""
    features: Sequence[int]
    """Which of the codec's inputs it has."""


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The graph that a codec offers. It is the same around every value."""

    inputs: int
    """How many numbers the codec's kernel gives for each value."""
    layout: np.ndarray
    """`[nodes, features]`: which of them each feature is, or ABSENT for zero."""
    marks: np.ndarray
    """`[nodes, more features]`, which never change: what a node stands for, and where it lies."""
    edge_index: np.ndarray
    """`[2, edges]`, from source to target."""
    edge_weight: np.ndarray
    """`[edges]`: larger between nodes that are closer."""

    @classmethod
    def of(cls, inputs: int, nodes: Sequence[Node]) -> "Neighbourhood":
        """The target, which is first, hears every node. Each other node hears its two nearest."""
        layout = np.full((len(nodes), max(len(node.features) for node in nodes)), ABSENT)
        for row, node in zip(layout, nodes, strict=True):
            row[: len(node.features)] = node.features
        roles = np.eye(len(Role))[[node.role for node in nodes]]
        places = np.array([node.place for node in nodes], float)
        apart = np.linalg.norm(places[:, None] - places, axis=-1) + 0.25 * (1 - roles @ roles.T)
        np.fill_diagonal(apart, np.inf)
        edges = [(source, 0) for source in range(1, len(nodes))] + [
            (source, target)
            for target in range(1, len(nodes))
            for source in np.argsort(apart[target], kind="stable")[:2]
        ]
        ends, marks = np.array(edges).T, np.column_stack([roles, places / 2])
        return cls(inputs, layout, marks, ends, 1 / (1 + apart[ends[0], ends[1]]))

    @property
    def in_channels(self) -> int:
        """The features of a node."""
        return int(self.layout.shape[1] + self.marks.shape[1])

    @property
    def edge_attr(self) -> np.ndarray:
        """`[edges, marks]`: the source's marks less the target's."""
        source, target = self.edge_index
        return np.asarray(self.marks[source] - self.marks[target])


class Correction(torch.nn.Module):
    """Runs `network` on a batch of neighbourhoods. It starts with no effect.

    Shapes:
        inputs: `[count, graph.inputs]`.
        output: `[count, 2]`, the shift of the mean and the change of log₂ scale.
    """

    def __init__(self, network: torch.nn.Module, graph: Neighbourhood) -> None:
        super().__init__()
        self.network, self.head = network, torch.nn.Linear(OUT_CHANNELS, RESULTS)
        torch.nn.init.zeros_(self.head.weight)
        torch.nn.init.zeros_(self.head.bias)
        self.graph, self._takes = graph, _graph_arguments(network)
        self._batch: tuple[Any, dict[str, Tensor]] = (None, {})

    def forward(self, inputs: Tensor) -> Tensor:
        graph = dict(self._batched(inputs))
        layout, marks = graph.pop("layout"), graph.pop("marks")
        features = torch.nn.functional.pad(inputs, (1, 0)).index_select(1, layout)
        x = torch.cat([features.view(len(marks), -1), marks], 1)
        edges = [graph["edge_index"]] * ("edge_index" in self._takes)
        out = self.network(x, *edges, **{key: graph[key] for key in self._takes - {"edge_index"}})
        if not isinstance(out, Tensor) or out.shape != (len(x), OUT_CHANNELS):
            got = tuple(out.shape) if isinstance(out, Tensor) else type(out).__name__
            raise ValueError(
                f"it must give [nodes, out_channels], {len(x), OUT_CHANNELS}, not {got}"
            )
        return self.head(out.view(len(inputs), -1, OUT_CHANNELS)[:, 0])

    def _batched(self, inputs: Tensor) -> dict[str, Tensor]:
        """The graph once for each row of `inputs`, side by side, as torch-geometric batches it."""
        count, graph, key = len(inputs), self.graph, (len(inputs), inputs.device, inputs.dtype)
        if self._batch[0] == key and count > 1:  # A trace has one row, and tensors of its own.
            return self._batch[1]
        firsts = np.arange(count)[:, None] * len(graph.layout)
        indices = {
            "layout": graph.layout.reshape(-1) + 1,
            "edge_index": (graph.edge_index[:, None] + firsts).reshape(2, -1),
        }
        numbers = {
            "marks": np.tile(graph.marks, (count, 1)),
            "edge_weight": np.tile(graph.edge_weight, count),
            "edge_attr": np.tile(graph.edge_attr, (count, 1)),
        }
        tensors = {
            name: torch.tensor(array, dtype=dtype, device=inputs.device)
            for arrays, dtype in ((indices, torch.long), (numbers, inputs.dtype))
            for name, array in arrays.items()
        }
        if count > 1:
            self._batch = key, tensors
        return tensors


def _graph_arguments(network: torch.nn.Module) -> set[str]:
    """Which of the graph's tensors `forward` takes. That of an MLP takes none."""
    _, *names = inspect.signature(network.forward).parameters or ["x"]
    takes = {"edge_weight", "edge_attr"} & set(names)
    return takes | {"edge_index"} if names and names[0] != "batch" else takes
