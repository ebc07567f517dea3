"""Traces a module with torch's `make_fx`, down to the few operations that `lowering` knows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import get_proxy_mode, make_fx
from torch.nn.attention import SDPBackend, sdpa_kernel

from lfgnn.nn.export.decompositions import DECOMPOSITIONS
from lfgnn.nn.export.refusals import (
    ExportError,
    failing_layer,
    layer_names,
    located,
    refusal,
    watching,
)
from lfgnn.nn.host import upload

LAYER = "layer"
"""Under this key a node's `meta` names the innermost layer that made it."""
State = dict[str, Tensor]
"""It holds a module's parameters and buffers, by name."""
_SHAPED_LIKE = {"new_zeros", "new_ones", "new_full", "new_empty", "zeros_like", "ones_like"}
_SHAPED_LIKE |= {"full_like", "empty_like"}
"""These read only the shape of their argument."""


def state_of(module: torch.nn.Module) -> State:
    """Return the module's own tensors, not copies, under one name for each place that holds one.

    A layer that is held under two names is one place. A weight that two layers share is two.
    """
    return {
        name: tensor
        for prefix, part in module.named_modules()
        for members in (part.named_parameters, part.named_buffers)
        for name, tensor in members(prefix, recurse=False, remove_duplicate=False)
    }


def name_of(node: fx.Node) -> str:
    """Return the operation's name, such as `add`."""
    return str(getattr(node.target, "__name__", node.target)).partition(".")[0]


@dataclass(frozen=True, eq=False)
class Trace:
    """What a module did with one input. Its nodes are of three sorts."""

    graph: fx.Graph
    values: dict[fx.Node, Any]
    """Each node held this value then."""
    varying: set[fx.Node]
    """These nodes depend on the input."""
    learned: set[fx.Node]
    """These depend on the state alone. All others are constants, such as the edges."""
    names: dict[fx.Node, str]
    """These stand for the state itself."""


class ConstantFolder:
    """Evaluates the nodes that do not depend on the input, with gradients to `state`.

    Values are on the device of `like`, and have its type of float.
    """

    def __init__(self, trace: Trace, state: State, like: Tensor) -> None:
        self._trace, self._state, self.like = trace, state, like
        self._values: dict[fx.Node, Any] = {}

    def __call__(self, node: fx.Node) -> Any:
        if node not in self._values:
            self._values[node] = self._evaluate(node)
        return self._values[node]

    def _evaluate(self, node: fx.Node) -> Any:
        if node in self._trace.names:
            return self._placed(self._state[self._trace.names[node]])
        if node not in self._trace.learned:
            return fx.node.map_aggregate(self._trace.values[node], self._placed)
        args, kwargs = fx.node.map_arg((node.args, node.kwargs), self)
        kwargs = {key: value for key, value in kwargs.items() if key != "device"}
        assert callable(node.target)
        return fx.node.map_aggregate(node.target(*args, **kwargs), self._placed)

    def _placed(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        return upload(value.cpu() if self.like.device.type == "cpu" else value, self.like)


def trace(module: torch.nn.Module, example: Tensor) -> Trace:
    """Return the trace of `module(example)` in evaluation mode, on the CPU."""
    state = {name: value.detach().cpu() for name, value in state_of(module).items()}

    layers, starts = layer_names(module), list[int]()

    def call(inputs: Tensor, *tensors: Tensor) -> Any:
        swapped = dict(zip(state, tensors, strict=True))
        return torch.func.functional_call(module, swapped, (inputs,), tie_weights=False)

    def label(layer: torch.nn.Module, *_: Any) -> None:
        _label_since(starts.pop(), layers[layer])

    training, given = module.training, (example.detach().cpu(), *state.values())
    try:
        with torch.no_grad(), sdpa_kernel(SDPBackend.MATH):
            module.eval()
            with watching(module, lambda *_: starts.append(len(_nodes_so_far())), label):
                traced = _functional_graph(call, given)
            # Some of torch's own layers work in place, below the level that was made functional.
            if any(name_of(node).endswith("_") for node in traced.graph.nodes):
                traced = _functional_graph(_Replay(traced).run, given)
            interpreter = fx.Interpreter(traced, garbage_collect_values=False)
            interpreter.run(*given)
    except ExportError as error:
        raise located(error, failing_layer(module, error)) from None
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        untraced = ExportError(
            f"the network cannot be exported: torch cannot trace it: {cause}; keep to dense "
            "torch tensors whose shapes do not depend on the data"
        )
        raise located(untraced, failing_layer(module, error)) from error
    finally:
        module.train(training)
    return _classified(traced.graph, interpreter.env, list(state))


def _functional_graph(function: Callable[..., Any], given: Sequence[Tensor]) -> fx.GraphModule:
    functional = torch.func.functionalize(lambda *tensors: function(*tensors))
    return make_fx(functional, DECOMPOSITIONS, _error_on_data_dependent_ops=False)(*given)


class _Replay(fx.Interpreter):
    """Runs a trace while it is traced again, and hands its labels on."""

    def run_node(self, n: fx.Node) -> Any:
        start, result = len(_nodes_so_far()), super().run_node(n)
        _label_since(start, n.meta.get(LAYER))
        return result


def _label_since(start: int, layer: str | None) -> None:
    nodes = _nodes_so_far()
    for node in islice(reversed(nodes), len(nodes) - start):
        node.meta.setdefault(LAYER, layer)


def _nodes_so_far() -> Any:
    mode = get_proxy_mode()
    assert mode is not None
    return mode.tracer.graph.nodes


def _classified(graph: fx.Graph, values: dict[fx.Node, Any], names: Sequence[str]) -> Trace:
    source, *placeholders = (node for node in graph.nodes if node.op == "placeholder")
    varying, learned = {source}, set(placeholders)
    for node in graph.nodes:
        if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
            why = "is random, so a decoder could not repeat it; use it only while `self.training`"
            raise located(refusal(name_of(node), why), node.meta.get(LAYER))
        if name_of(node) in _SHAPED_LIKE:
            continue
        if not varying.isdisjoint(node.all_input_nodes):
            varying.add(node)
        elif not learned.isdisjoint(node.all_input_nodes):
            learned.add(node)
        if node in varying and name_of(node) in ("_local_scalar_dense", "is_nonzero", "equal"):
            why = "lets Python branch on the data, which a program cannot; use torch.where"
            raise located(refusal("item", why), node.meta.get(LAYER))
    return Trace(graph, values, varying, learned, dict(zip(placeholders, names, strict=True)))
