"""Traces a module with torch's `make_fx`, down to the few operations that `lowering` knows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

from lfgnn.errors import UsageError
from lfgnn.nn.host import upload

aten = torch.ops.aten
State = dict[str, Tensor]
"""It holds a module's parameters and buffers, by name."""
_SHAPED_LIKE = {"new_zeros", "new_ones", "new_full", "new_empty", "zeros_like", "ones_like"}
_SHAPED_LIKE |= {"full_like", "empty_like"}
"""These read only the shape of their argument."""


class ExportError(UsageError):
    """A network cannot become a program."""


def refusal(operation: str, why: str = "has no integer form") -> ExportError:
    """Return the error for one operation."""
    return ExportError(f"the network cannot be exported: `{operation}` {why}")


def state_of(module: torch.nn.Module) -> State:
    """Return the module's own tensors, not copies."""
    return dict(module.named_parameters()) | dict(module.named_buffers())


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

    def call(inputs: Tensor, *tensors: Tensor) -> Any:
        return torch.func.functional_call(module, dict(zip(state, tensors, strict=True)), (inputs,))

    tracer = make_fx(
        torch.func.functionalize(call), _DECOMPOSITIONS, _error_on_data_dependent_ops=False
    )
    training, given = module.training, (example.detach().cpu(), *state.values())
    try:
        with torch.no_grad():
            module.eval()
            traced = tracer(*given)
            interpreter = fx.Interpreter(traced, garbage_collect_values=False)
            interpreter.run(*given)
    except (RuntimeError, TypeError, NotImplementedError) as error:
        cause = str(error).strip().splitlines()[0]
        raise ExportError(
            f"the network cannot be exported: torch cannot trace it: {cause}"
        ) from error
    finally:
        module.train(training)
    return _classified(traced.graph, interpreter.env, list(state))


def _classified(graph: fx.Graph, values: dict[fx.Node, Any], names: Sequence[str]) -> Trace:
    source, *placeholders = (node for node in graph.nodes if node.op == "placeholder")
    varying, learned = {source}, set(placeholders)
    for node in graph.nodes:
        if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
            raise refusal(name_of(node), "is random, so a decoder could not repeat it")
        if name_of(node) in _SHAPED_LIKE:
            continue
        if not varying.isdisjoint(node.all_input_nodes):
            varying.add(node)
        elif not learned.isdisjoint(node.all_input_nodes):
            learned.add(node)
        if node in varying and name_of(node) in ("_local_scalar_dense", "is_nonzero", "equal"):
            raise refusal("item", "lets Python branch on the data, which a program cannot")
    return Trace(graph, values, varying, learned, dict(zip(placeholders, names, strict=True)))


def _batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor | None,
    variance: Any,
    *rest: Any,
) -> tuple[Tensor, ...]:
    if mean is None or (len(rest) == 3 and rest[0]):
        raise refusal("batch_norm", "takes its statistics from the batch; track them instead")
    gain = torch.rsqrt(variance + rest[-1]) * (1 if weight is None else weight)
    offset, shape = (0 if bias is None else bias) - mean * gain, [-1] + [1] * (x.ndim - 2)
    return x * gain.view(shape) + offset.view(shape), mean, variance


def _layer_norm(
    x: Tensor, shape: list[int], weight: Tensor | None, bias: Tensor | None, epsilon: float
) -> tuple[Tensor, ...]:
    dims = list(range(-len(shape), 0))
    mean = _mean(x, dims, True)
    inverse = torch.rsqrt(_mean((x - mean) * (x - mean), dims, True) + epsilon)
    out = (x - mean) * inverse if weight is None else (x - mean) * inverse * weight
    return out if bias is None else out + bias, mean, inverse


def _mean(x: Tensor, dims: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dims, keepdim)
    return total * (total.numel() / x.numel())


def _softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    raised = (x - x.amax(dim, True)).exp()
    return raised / raised.sum(dim, True)


def _norm(x: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    return (x.abs() ** ord).sum(dim, keepdim) ** (1 / ord)


_DECOMPOSITIONS: dict[Any, Callable[..., Any]] = {
    aten.native_batch_norm.default: _batch_norm,
    aten._native_batch_norm_legit.default: _batch_norm,
    aten._native_batch_norm_legit_no_training.default: _batch_norm,
    aten.native_layer_norm.default: _layer_norm,
    aten.mean.dim: _mean,
    aten._softmax.default: _softmax,
    aten.linalg_vector_norm.default: _norm,
    aten._prelu_kernel.default: lambda x, slope: x.relu() + slope * (x - x.relu()),
    aten.bmm.default: lambda a, b: (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2),
    aten.mv.default: lambda a, b: (a @ b.unsqueeze(-1)).squeeze(-1),
    aten.lerp.Tensor: lambda a, b, share: a + share * (b - a),
    aten.lerp.Scalar: lambda a, b, share: a + share * (b - a),
    aten.addcmul.default: lambda a, b, c, value=1: a + value * b * c,
    aten.glu.default: lambda x, dim=-1: x.chunk(2, dim)[0] * x.chunk(2, dim)[1].sigmoid(),
}
