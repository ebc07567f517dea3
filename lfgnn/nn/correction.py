"""A graph network of the user's own, as a correction to a codec's mean and scale.

Each value to be coded is node 0 of a small graph, its *neighbourhood*. The other nodes stand for
values that are decoded already. Since the features of all nodes hold only what a decoder knows by
then, any network on that graph is causal.
"""

import inspect
import logging
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.core.program.steps import RESULTS
from lfgnn.errors import UsageError
from lfgnn.nn.export.refusals import failing_layer, layer_names

_log = logging.getLogger(__name__)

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
        self._norms = [part for part in network.modules() if _normalises_graphs(part)]
        for part, name in layer_names(self).items():
            if getattr(part, "cached", None) is True:
                _log.info(
                    "cached=True is turned off in %s, since each batch is another graph", name
                )
                part.cached = False  # type: ignore[assignment]

    @torch.no_grad()
    def fit_to_graph(self, inputs: Tensor) -> None:
        """Run once, so that lazy layers find their sizes. Raise UsageError if the network fails.

        A stock model hands on an optional `edge_attr` even to layers that cannot take it.
        """
        parameters = inspect.signature(self.network.forward).parameters
        has_edge_dim = any(getattr(part, "edge_dim", None) for part in self.network.modules())
        is_optional = "edge_attr" in self._takes and parameters["edge_attr"].default is None
        training, takes = self.training, self._takes
        failure = self.eval()._try(inputs)
        if failure and is_optional and not has_edge_dim:
            self._takes = takes - {"edge_attr"}
            if self._try(inputs) is None:
                _log.info("the network's layers have no edge_dim, so it gets no edge_attr")
                failure = None
        self.train(training)
        if failure:
            self._takes = takes
            raise self._explained(failure) from failure

    def _try(self, inputs: Tensor) -> Exception | None:
        try:
            self(inputs)
        except Exception as error:
            return error
        return None

    def _explained(self, error: Exception) -> UsageError:
        features, layer = self.graph.marks.shape[1], failing_layer(self, error)
        cause = " ".join(str(error).split())[:300]
        if not cause and error.__traceback__:
            cause = f"at `{traceback.extract_tb(error.__traceback__)[-1].line}`"
        advice = f"; a layer that is given edge_attr needs edge_dim={features}"
        return UsageError(
            f"the network fails{f' in {layer}' if layer else ''} on a graph with "
            f"{self.graph.in_channels} features a node and {features} an edge: "
            f"{type(error).__name__}: {cause}{advice if 'edge_attr' in self._takes else ''}"
        )

    def forward(self, inputs: Tensor) -> Tensor:
        graph = dict(self._batched(inputs))
        layout, marks = graph.pop("layout"), graph.pop("marks")
        features = torch.nn.functional.pad(inputs, (1, 0)).index_select(1, layout)
        x = torch.cat([features.view(len(marks), -1), marks], 1)
        edges = [graph["edge_index"]] * ("edge_index" in self._takes)
        named = {key: graph[key] for key in self._takes - {"edge_index"}}
        with _graph_by_graph(self._norms, graph["batch"]):
            out = self.network(x, *edges, **named)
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
            "batch": np.arange(count).repeat(len(graph.layout)),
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
    takes = {"edge_weight", "edge_attr", "batch"} & set(names)
    return takes | {"edge_index"} if names and names[0] != "batch" else takes


def _normalises_graphs(layer: torch.nn.Module) -> bool:
    """Tell whether `layer` is one of torch-geometric's norms that take statistics over nodes."""
    if not any(kind.__module__.startswith("torch_geometric.nn.norm") for kind in type(layer).mro()):
        return False
    return list(inspect.signature(layer.forward).parameters)[1:2] == ["batch"]


@contextmanager
def _graph_by_graph(norms: Sequence[torch.nn.Module], batch: Tensor) -> Iterator[None]:
    """Give `batch` to the `norms` that get none, which would take all graphs for one."""

    def add(_: torch.nn.Module, args: tuple[Any, ...], named: dict[str, Any]) -> Any:
        given = args[1] if len(args) > 1 else named.get("batch")
        if given is not None or not args or len(args[0]) != len(batch):
            return None
        return (args[0], batch, *args[2:]), {k: v for k, v in named.items() if k != "batch"}

    with ExitStack() as hooks:
        for norm in norms:
            hooks.enter_context(norm.register_forward_pre_hook(add, with_kwargs=True))
        yield
