"""Turns each traced operation into steps of a program, or refuses it by name."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, fx

from lfgnn.codec.core.program.steps import RESULTS, Kind
from lfgnn.nn.export.plan import FloatStep, Planner
from lfgnn.nn.export.tracing import ConstantFolder, Trace, name_of, refusal
from lfgnn.nn.host import upload

Value = fx.Node | float
"""An argument is a node of the trace, or a number."""

_INDEXING = """alias cat clone constant_pad_nd copy detach diagonal expand flip gather index
    index_copy index_select lift_fresh_copy permute repeat roll select select_scatter slice
    slice_scatter split split_with_sizes squeeze stack t transpose unbind unfold unsqueeze view
    _unsafe_view where"""
_CURVES = """abs asinh atan celu clamp clamp_max clamp_min cos elu erf exp exp2 expm1 gelu
    hardsigmoid hardswish hardtanh leaky_relu log log1p log2 mish pow reciprocal rsqrt sigmoid silu
    sin softplus softshrink sqrt tanh"""
_REDUCTIONS = {"sum": Kind.SUMS, "mean": Kind.SUMS, "amax": Kind.GREATEST, "amin": Kind.LEAST}


def lower(trace: Trace, inputs: int) -> list[FloatStep]:
    """Lower a trace whose result is `RESULTS` numbers, which the last step gives."""
    lowering = _Lowering(trace, inputs)
    source, *nodes, output = trace.graph.nodes
    lowering.cells[source] = torch.arange(1, 1 + inputs).view(trace.values[source].shape)
    for node in _needed(nodes, output):
        if node in trace.varying:
            lowering.cells[node] = lowering.lower(node)
    results = lowering.cells_of(output.all_input_nodes[0]).reshape(RESULTS)
    return lowering.planner.pruned(results)


def _needed(nodes: list[fx.Node], output: fx.Node) -> list[fx.Node]:
    needed = set(output.all_input_nodes)
    for node in reversed(nodes):
        needed.update(node.all_input_nodes if node in needed else ())
    return [node for node in nodes if node in needed]


class _Lowering:
    """A method named `_on_OPERATION` takes that operation's own arguments."""

    def __init__(self, trace: Trace, inputs: int) -> None:
        self.trace, self.planner = trace, Planner(inputs)
        self.cells: dict[fx.Node, Any] = {}
        self._layers: dict[Any, FloatStep] = {}
        """These nodes are the results of a linear layer, `[rows, width]`."""
        self._node: fx.Node

    def lower(self, node: fx.Node) -> Any:
        """Return the cells of what `node` gives."""
        self._node, name = node, name_of(node)
        if node.target is operator.getitem:
            return self._pick(*node.args)
        if method := getattr(self, f"_on_{name.lstrip('_')}", None):
            return method(*node.args, **node.kwargs)
        if name in _INDEXING.split():
            return self._index(node)
        if (
            name in _CURVES.split()
            and len(node.all_input_nodes) == 1
            and node.args[0] in self.cells
        ):
            function: Any = node.target
            return self._curve(lambda x: function(x, *node.args[1:], **node.kwargs), node.args[0])
        raise refusal(name)

    def cells_of(self, value: Any) -> Tensor:
        """Return the cells of `value`. One that does not vary gets cells that hold only a bias."""
        if self._varies(value):
            return self.cells[value]
        fixed = self._fixed(value)
        if value not in self.trace.learned:
            numbers, places = fixed.float().unique(return_inverse=True)
            cells = self._constants(
                len(numbers), lambda fold: upload(numbers, fold.like, as_float=True)
            )
            return cells[places] * (fixed != 0)
        return self._constants(fixed.numel(), lambda fold: fold(value)).view(fixed.shape)

    def _constants(self, count: int, numbers: Callable[[ConstantFolder], Tensor]) -> Tensor:
        def weights(fold: ConstantFolder) -> Tensor:
            return numbers(fold).reshape(1, count, 1)

        nothing, first = np.zeros((1, 0), np.int64), np.zeros(1, np.int64)
        return self.planner.add(FloatStep(Kind.SUMS, nothing, count, weights, first))[0]

    def _varies(self, value: Any) -> bool:
        return isinstance(value, fx.Node) and value in self.trace.varying

    def _fixed(self, value: Any) -> Tensor:
        """Return what an argument that may not vary, such as an index, held in the trace."""
        if self._varies(value):
            raise refusal(name_of(self._node), "picks by the data, and a program's graph is fixed")
        return self.trace.values[value] if isinstance(value, fx.Node) else torch.tensor(value)

    def _pick(self, several: Any, number: Any) -> Tensor:
        if number >= len(self.cells[several]):
            raise refusal(name_of(several), "gives places that depend on the data")
        return self.cells[several][number]

    def _index(self, node: fx.Node) -> Any:
        def argument(each: fx.Node) -> Any:
            return (
                self.cells_of(each)
                if self.trace.values[each].is_floating_point()
                else self._fixed(each)
            )

        if name_of(node) == "constant_pad_nd" and any(node.args[2:]):
            raise refusal("pad", "takes only zeros")
        args, kwargs = fx.node.map_arg((node.args, node.kwargs), argument)
        moved = node.target(*args, **kwargs)  # type: ignore[operator]
        return fx.node.map_aggregate(moved, lambda cells: cast(Tensor, cells).contiguous())

    def _affine(self, a: Value, gain: Callable[[Tensor], Tensor], by: Any, bias: float) -> Tensor:
        """Compute `a · gain(by) + bias · by`, where `by` does not vary."""
        cells, fixed = self.cells_of(a), self._fixed(by)
        by_column = fixed.shape in ((), (1,), cells.shape[-1:], (1, *cells.shape[-1:]))
        if a in self._layers and by_column:
            return self._rescaled(self._layers[a], gain, by, bias)
        cells, sets = torch.broadcast_tensors(cells, torch.arange(fixed.numel()).view(fixed.shape))
        if not (learned := by in self.trace.learned):
            fixed, places = fixed.reshape(-1).unique(return_inverse=True)
            sets = places[sets]

        def weights(fold: ConstantFolder) -> Tensor:
            numbers = upload(fold(by) if learned else fixed, fold.like, as_float=True).reshape(-1)
            return torch.stack([gain(numbers), bias * numbers], -1)[:, None]

        return self.planner.each(Kind.SUMS, [cells], weights=weights, sets=sets.reshape(-1).numpy())

    def _sum(self, operands: list[Tensor], weights: list[float]) -> Tensor:
        numbers = torch.tensor([[[*weights, 0.0]]], dtype=torch.float64)
        return self.planner.each(
            Kind.SUMS, operands, weights=lambda fold: upload(numbers, fold.like, as_float=True)
        )

    def _curve(self, function: Callable[[Tensor], Tensor], value: Any) -> Tensor:
        return self.planner.each(Kind.CURVE, [self.cells[value]], curve=function)

    def _combine(self, kind: Kind, operands: list[Tensor], mean: bool = False) -> Tensor:
        if len(operands) == 1:
            return operands[0]
        if kind == Kind.SUMS:
            return self._sum(operands, [1 / len(operands) if mean else 1] * len(operands))
        return self.planner.each(kind, operands)

    def _plus(self, a: Value, first: float, b: Value, second: float) -> Tensor:
        if (
            a in self._layers
            and b in self._layers
            and self.cells_of(a).shape == self.cells_of(b).shape
        ):
            return self._joined(self._layers[a], self._layers[b], (first, second))
        if self._varies(a) and self._varies(b):
            return self._sum([self.cells_of(a), self.cells_of(b)], [first, second])
        if self._varies(b):
            return self._plus(b, second, a, first)
        return self._affine(a, lambda x: torch.full_like(x, first), b, second)

    def _on_add(self, a: Value, b: Value, alpha: float = 1) -> Tensor:
        return self._plus(a, 1, b, alpha)

    def _on_sub(self, a: Value, b: Value, alpha: float = 1) -> Tensor:
        return self._plus(a, 1, b, -alpha)

    def _on_rsub(self, a: Value, b: Value, alpha: float = 1) -> Tensor:
        return self._plus(a, -alpha, b, 1)

    def _on_neg(self, a: Value) -> Tensor:
        return self._sum([self.cells_of(a)], [-1])

    def _on_mul(self, a: Value, b: Value) -> Tensor:
        if self._varies(a) and self._varies(b):
            return self.planner.each(Kind.PRODUCT, [self.cells_of(a), self.cells_of(b)])
        a, b = (a, b) if self._varies(a) else (b, a)
        return self._affine(a, lambda x: x, b, 0)

    def _on_div(self, a: Value, b: Value, rounding_mode: str | None = None) -> Tensor:
        if rounding_mode:
            raise refusal("div", "with rounding has no gradient to learn by")
        if not self._varies(b):
            return self._affine(a, torch.reciprocal, b, 0)
        return self.planner.each(Kind.PRODUCT, [self.cells_of(a), self._curve(torch.reciprocal, b)])

    def _on_relu(self, a: Value) -> Tensor:
        return self._on_maximum(a, 0.0)

    def _on_maximum(self, a: Value, b: Value) -> Tensor:
        return self.planner.each(Kind.GREATEST, [self.cells_of(a), self.cells_of(b)])

    def _on_minimum(self, a: Value, b: Value) -> Tensor:
        return self.planner.each(Kind.LEAST, [self.cells_of(a), self.cells_of(b)])

    def _on_to_copy(self, a: Value, **_: object) -> Tensor:
        if not self.trace.values[self._node].is_floating_point():
            raise refusal("to", "makes whole numbers, which have no gradient to learn by")
        return self.cells_of(a)

    def _on_masked_fill(self, a: Value, mask: Value, value: Value) -> Tensor:
        return torch.where(self._fixed(mask), self.cells_of(value), self.cells_of(a))

    def _on_mm(self, a: Any, b: Any, bias: Any = None) -> Tensor:
        if self._varies(a) and self._varies(b):
            terms = self.planner.each(
                Kind.PRODUCT, [self.cells_of(a)[:, :, None], self.cells_of(b)]
            )
            return self._combine(Kind.SUMS, list(terms.unbind(1)))
        cells, matrix = (self.cells_of(a), b) if self._varies(a) else (self.cells_of(b).T, a)

        def weights(fold: ConstantFolder) -> Tensor:
            rows = fold(matrix).T if matrix is b else fold(matrix)
            biases = rows.new_zeros(len(rows)) if bias is None else fold(bias)
            return torch.cat([rows, biases[:, None]], 1)[None]

        width, sets = self._fixed(matrix).numel() // cells.shape[1], np.zeros(len(cells), np.int64)
        learned = matrix in self.trace.learned
        step = FloatStep(Kind.SUMS, cells.numpy(), width, weights, sets, is_layer=learned)
        return self._layer(step) if matrix is b else self.planner.add(step).T.contiguous()

    def _layer(self, step: FloatStep) -> Tensor:
        self._layers[self._node] = step
        return self.planner.add(step)

    def _joined(self, a: FloatStep, b: FloatStep, factors: tuple[float, float]) -> Tensor:
        """Fuse the sum of two linear layers. If nothing else reads them, they are dropped."""

        def weights(fold: ConstantFolder) -> Tensor:
            assert a.weights and b.weights
            first, second = a.weights(fold) * factors[0], b.weights(fold) * factors[1]
            biases = first[..., -1:] + second[..., -1:]
            return torch.cat([first[..., :-1], second[..., :-1], biases], -1)

        operands = np.hstack([a.operands, b.operands])
        return self._layer(replace(a, operands=operands, weights=weights, is_layer=True))

    def _rescaled(
        self, layer: FloatStep, gain: Callable[[Tensor], Tensor], by: Any, bias: float
    ) -> Tensor:
        """Fold `_affine` of a linear layer into its weights."""

        def weights(fold: ConstantFolder) -> Tensor:
            assert layer.weights
            numbers = fold(by) if isinstance(by, fx.Node) else fold.like.new_full((), by)
            numbers, own = (
                upload(numbers, fold.like, as_float=True).reshape(-1, 1),
                layer.weights(fold),
            )
            own = own * gain(numbers)
            return torch.cat([own[..., :-1], own[..., -1:] + bias * numbers], -1)

        return self._layer(replace(layer, weights=weights))

    def _on_addmm(self, bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Tensor:
        usual = (beta, alpha) == (1, 1) and not (self._varies(bias) or self._varies(b))
        if usual and self._fixed(bias).shape == self._fixed(b).shape[1:]:
            return self._on_mm(a, b, bias)
        if not (self._varies(a) or self._varies(b)):
            raise refusal("addmm", "is supported only where a factor varies; write a + b @ c")
        product = self._on_mm(a, b)
        self._layers.pop(self._node, None)
        return self._sum([self.cells_of(bias), product], [beta, alpha])

    def _reduce(self, how: str, a: Value, dims: Any, keepdim: bool) -> Tensor:
        cells = self.cells_of(a)
        dims = [dims] if isinstance(dims, int) else list(dims or range(cells.ndim))
        shape = cells.sum(dims, keepdim).shape
        rows = cells.movedim(dims, list(range(len(dims)))).reshape(-1, math.prod(shape))
        return self._combine(_REDUCTIONS[how], list(rows), how == "mean").reshape(shape)

    def _on_sum(self, a: Value, dims: Any = None, keepdim: bool = False, **_: object) -> Tensor:
        return self._reduce("sum", a, dims, keepdim)

    def _on_mean(self, a: Value, **_: object) -> Tensor:
        return self._reduce("mean", a, None, False)

    def _on_amax(self, a: Value, dims: Any = None, keepdim: bool = False) -> Tensor:
        return self._reduce("amax", a, dims, keepdim)

    def _on_amin(self, a: Value, dims: Any = None, keepdim: bool = False) -> Tensor:
        return self._reduce("amin", a, dims, keepdim)

    def _on_max(self, a: Value, dim: int | None = None, keepdim: bool = False) -> Any:
        return self._on_amax(a) if dim is None else (self._on_amax(a, dim, keepdim),)

    def _on_min(self, a: Value, dim: int | None = None, keepdim: bool = False) -> Any:
        return self._on_amin(a) if dim is None else (self._on_amin(a, dim, keepdim),)

    def _on_scatter_add(self, into: Value, dim: int, index: Value, source: Value) -> Tensor:
        return self._on_scatter_reduce(into, dim, index, source, "sum")

    def _on_scatter_reduce(
        self,
        into: Value,
        dim: int,
        index: Value,
        source: Value,
        how: str,
        include_self: bool = True,
    ) -> Tensor:
        cells, picks = self.cells_of(into), self._fixed(index)
        places = torch.arange(cells.numel()).view(cells.shape).gather(dim, picks)
        messages = self.cells_of(source)[tuple(map(slice, picks.shape))]
        return self._aggregate(cells, places, messages, how, include_self)

    def _on_index_add(self, into: Value, dim: int, index: Value, source: Value) -> Tensor:
        cells = self.cells_of(into)
        places = torch.arange(cells.numel()).view(cells.shape).index_select(dim, self._fixed(index))
        return self._aggregate(cells, places, self.cells_of(source), "sum", True)

    def _on_index_put(
        self, into: Value, index: Any, source: Value, accumulate: bool = False
    ) -> Tensor:
        cells = self.cells_of(into)
        picks = tuple(slice(None) if each is None else self._fixed(each) for each in index)
        places = torch.arange(cells.numel()).view(cells.shape)[picks]
        return self._aggregate(
            cells, places, self.cells_of(source).expand_as(places), "sum", accumulate
        )

    def _aggregate(
        self, cells: Tensor, places: Tensor, messages: Tensor, how: str, include_self: bool
    ) -> Tensor:
        """Aggregate into each of `cells` the messages for its place."""
        if how not in _REDUCTIONS:
            raise refusal(f"scatter with {how}")
        out, order = cells.reshape(-1).clone(), places.reshape(-1).argsort(stable=True)
        counts = places.reshape(-1).bincount(minlength=len(out))
        firsts, messages = counts.cumsum(0) - counts, messages.reshape(-1)[order]
        for count in counts[counts > 0].unique().tolist():  # One step for each degree.
            (chosen,) = torch.where(counts == count)
            operands = [messages[firsts[chosen] + number] for number in range(count)]
            if include_self and (how != "sum" or out[chosen].any()):
                operands.append(out[chosen])
            out[chosen] = self._combine(_REDUCTIONS[how], operands, how == "mean")
        return out.view(cells.shape)
