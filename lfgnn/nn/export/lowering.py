"""Turns each traced operation into steps of a program, or refuses it by name."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, fx

from lfgnn.codec.core.program.steps import LARGEST, RESULTS, Kind
from lfgnn.nn.export.plan import FloatStep, Planner
from lfgnn.nn.export.refusals import ExportError, located, refusal
from lfgnn.nn.export.tracing import LAYER, ConstantFolder, Trace, name_of
from lfgnn.nn.host import upload

Value = fx.Node | float
"""An argument is a node of the trace, or a number."""

_INDEXING = """alias cat clone constant_pad_nd copy detach diagonal expand flip gather index
    index_copy index_select lift_fresh_copy permute repeat roll select select_scatter slice
    slice_scatter split split_with_sizes squeeze stack t transpose unbind unfold unsqueeze view
    _unsafe_view unsafe_split"""
_CURVES = """abs asinh atan celu clamp clamp_max clamp_min cos elu erf exp exp2 expm1 gelu
    hardsigmoid hardswish hardtanh leaky_relu log log1p log2 mish reciprocal rsqrt sigmoid silu
    sin softplus softshrink sqrt tanh"""
_COMPARISONS = {name: getattr(operator, name) for name in ("gt", "ge", "lt", "le", "eq", "ne")}
_SYNONYMS = {"logical_and": "mul", "bitwise_and": "mul", "any": "amax", "all": "amin"}
_SYNONYMS |= {"logical_or": "maximum", "bitwise_or": "maximum", "bitwise_not": "logical_not"}
"""A truth value is held as 0 or 1."""
_REDUCTIONS = {"sum": Kind.SUMS, "mean": Kind.SUMS, "amax": Kind.GREATEST, "amin": Kind.LEAST}


def lower(trace: Trace, inputs: int) -> list[FloatStep]:
    """Lower a trace whose result is `RESULTS` numbers, which the last step gives."""
    lowering = _Lowering(trace, inputs)
    source, *nodes, output = trace.graph.nodes
    lowering.registers[source] = torch.arange(1, 1 + inputs).view(trace.values[source].shape)
    for node in _needed(nodes, output):
        try:
            if node in trace.varying:
                lowering.registers[node] = lowering.lower(node)
        except ExportError as error:
            raise located(error, node.meta.get(LAYER)) from None
    results = lowering.registers_of(output.all_input_nodes[0]).reshape(RESULTS)
    return lowering.planner.pruned(results)


def _needed(nodes: list[fx.Node], output: fx.Node) -> list[fx.Node]:
    needed = set(output.all_input_nodes)
    for node in reversed(nodes):
        needed.update(node.all_input_nodes if node in needed else ())
    return [node for node in nodes if node in needed]


def _floored_log(x: Tensor) -> Tensor:
    return x.clamp(min=1e-9).log()


class _Lowering:
    """A method named `_on_OPERATION` takes that operation's own arguments."""

    def __init__(self, trace: Trace, inputs: int) -> None:
        self.trace, self.planner = trace, Planner(inputs)
        self.registers: dict[fx.Node, Any] = {}
        self._layers: dict[Any, FloatStep] = {}
        """These nodes are the results of a linear layer, `[rows, width]`."""
        self._node: fx.Node

    def lower(self, node: fx.Node) -> Any:
        """Return the registers of what `node` gives."""
        self._node, name = node, name_of(node)
        if node.target is operator.getitem:
            return self._pick(*node.args)
        if method := getattr(self, f"_on_{_SYNONYMS.get(name, name).lstrip('_')}", None):
            return method(*node.args, **node.kwargs)
        if name in _COMPARISONS:
            return self._compare(_COMPARISONS[name], node.args[0], node.args[1])
        if name in _INDEXING.split():
            return self._index(node)
        if (
            name in _CURVES.split()
            and len(node.all_input_nodes) == 1
            and node.args[0] in self.registers
        ):
            function: Any = node.target
            return self._curve(lambda x: function(x, *node.args[1:], **node.kwargs), node.args[0])
        raise refusal(name)

    def registers_of(self, value: Any) -> Tensor:
        """Return the registers of `value`. If it does not vary, they hold only a bias."""
        if self._varies(value):
            return self.registers[value]
        fixed = self._fixed(value)
        if value not in self.trace.learned:
            numbers, places = fixed.float().unique(return_inverse=True)
            registers = self._constants(
                len(numbers), lambda fold: upload(numbers, fold.like, as_float=True)
            )
            return registers[places] * (fixed != 0)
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
            why = "picks by the data, and a program's graph is fixed; weight or mask all choices"
            raise refusal(name_of(self._node), why)
        return self.trace.values[value] if isinstance(value, fx.Node) else torch.tensor(value)

    def _pick(self, several: Any, number: Any) -> Tensor:
        if number >= len(self.registers[several]):
            raise refusal(name_of(several), "gives places that depend on the data; compare instead")
        return self.registers[several][number]

    def _index(self, node: fx.Node) -> Any:
        def argument(each: fx.Node) -> Any:
            is_data = self.trace.values[each].is_floating_point() or each in data
            return self.registers_of(each) if is_data else self._fixed(each)

        data: Any = node.args[0] if isinstance(node.args[0], list) else node.args[:1]
        if name_of(node) == "constant_pad_nd" and any(node.args[2:]):
            raise refusal("pad", "takes only zeros; use torch.cat")
        args, kwargs = fx.node.map_arg((node.args, node.kwargs), argument)
        moved = node.target(*args, **kwargs)  # type: ignore[operator]
        return fx.node.map_aggregate(moved, lambda registers: cast(Tensor, registers).contiguous())

    def _affine(self, a: Value, gain: Callable[[Tensor], Tensor], by: Any, bias: float) -> Tensor:
        """Compute `a · gain(by) + bias · by`, where `by` does not vary."""
        registers, fixed = self.registers_of(a), self._fixed(by)
        by_column = fixed.shape in ((), (1,), registers.shape[-1:], (1, *registers.shape[-1:]))
        if a in self._layers and by_column:
            return self._rescaled(self._layers[a], gain, by, bias)
        registers, sets = torch.broadcast_tensors(
            registers, torch.arange(fixed.numel()).view(fixed.shape)
        )
        if not (learned := by in self.trace.learned):
            fixed, places = fixed.reshape(-1).unique(return_inverse=True)
            sets = places[sets]

        def weights(fold: ConstantFolder) -> Tensor:
            numbers = upload(fold(by) if learned else fixed, fold.like, as_float=True).reshape(-1)
            return torch.stack([gain(numbers), bias * numbers], -1)[:, None]

        return self.planner.each(
            Kind.SUMS, [registers], weights=weights, sets=sets.reshape(-1).numpy()
        )

    def _sum(self, operands: list[Tensor], weights: list[float]) -> Tensor:
        numbers = torch.tensor([[[*weights, 0.0]]], dtype=torch.float64)
        return self.planner.each(
            Kind.SUMS, operands, weights=lambda fold: upload(numbers, fold.like, as_float=True)
        )

    def _curve(self, function: Callable[[Tensor], Tensor], value: Any) -> Tensor:
        return self.planner.each(Kind.CURVE, [self.registers[value]], curve=function)

    def _compare(self, holds: Callable[[Tensor, float], Tensor], a: Any, b: Any) -> Tensor:
        """A curve has a knot at each small magnitude, so it can step exactly at zero."""
        is_zero = isinstance(b, int | float) and b == 0
        gap = self.registers_of(a) if is_zero else self._plus(a, 1, b, -1)
        self._layers.pop(self._node, None)
        return self.planner.each(
            Kind.CURVE, [gap], curve=lambda x: holds(x, 0).to(x.dtype), is_comparison=True
        )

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
            and self.registers_of(a).shape == self.registers_of(b).shape
        ):
            return self._joined(self._layers[a], self._layers[b], (first, second))
        if self._varies(a) and self._varies(b):
            return self._sum([self.registers_of(a), self.registers_of(b)], [first, second])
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
        return self._sum([self.registers_of(a)], [-1])

    def _on_mul(self, a: Value, b: Value) -> Tensor:
        if self._varies(a) and self._varies(b):
            return self.planner.each(Kind.PRODUCT, [self.registers_of(a), self.registers_of(b)])
        a, b = (a, b) if self._varies(a) else (b, a)
        return self._affine(a, lambda x: x, b, 0)

    def _on_div(self, a: Value, b: Value, rounding_mode: str | None = None) -> Tensor:
        if rounding_mode:
            raise refusal("div", "with rounding has no gradient to learn by; divide plainly")
        if not self._varies(b):
            return self._affine(a, torch.reciprocal, b, 0)
        return self.planner.each(
            Kind.PRODUCT, [self.registers_of(a), self._curve(torch.reciprocal, b)]
        )

    def _on_relu(self, a: Value) -> Tensor:
        return self._on_maximum(a, 0.0)

    def _on_maximum(self, a: Value, b: Value) -> Tensor:
        return self.planner.each(Kind.GREATEST, [self.registers_of(a), self.registers_of(b)])

    def _on_minimum(self, a: Value, b: Value) -> Tensor:
        return self.planner.each(Kind.LEAST, [self.registers_of(a), self.registers_of(b)])

    def _on_to_copy(self, a: Any, **_: object) -> Tensor:
        before, after = (self.trace.values[node].dtype for node in (a, self._node))
        if after == torch.bool != before:
            return self._compare(operator.ne, a, 0)
        if before.is_floating_point and not after.is_floating_point:
            why = "makes whole numbers, which have no gradient to learn by; keep floats"
            raise refusal("to", why)
        return self.registers_of(a)

    def _on_logical_not(self, a: Value) -> Tensor:
        return self._compare(operator.eq, a, 0)

    def _on_where(self, mask: Value, a: Value, b: Value) -> Tensor:
        if not self._varies(mask):
            return torch.where(self._fixed(mask), self.registers_of(a), self.registers_of(b))
        terms = []
        for chosen, value in ((self.registers_of(mask), a), (self._on_logical_not(mask), b)):
            if not self._varies(value) and self._fixed(value).abs().max() > LARGEST:
                why = "fills in a number beyond 16 bits; before a softmax, -30 does as well"
                raise refusal(name_of(self._node), why)
            terms.append(self.planner.each(Kind.PRODUCT, [chosen, self.registers_of(value)]))
        return self._sum(terms, [1, 1])

    def _on_masked_fill(self, a: Value, mask: Value, value: Value) -> Tensor:
        return self._on_where(mask, value, a)

    def _on_pow(self, a: Any, b: Any) -> Tensor:
        if not isinstance(b, fx.Node):
            return self._curve(lambda x: x**b, a)
        if not isinstance(a, fx.Node):
            return self._curve(lambda x: a**x, b)
        logs = self.planner.each(Kind.CURVE, [self.registers_of(a)], curve=_floored_log)
        exponents = self.planner.each(Kind.PRODUCT, [logs, self.registers_of(b)])
        return self.planner.each(Kind.CURVE, [exponents], curve=torch.exp)

    def _on_mm(self, a: Any, b: Any, bias: Any = None) -> Tensor:
        if self._varies(a) and self._varies(b):
            terms = self.planner.each(
                Kind.PRODUCT, [self.registers_of(a)[:, :, None], self.registers_of(b)]
            )
            return self._combine(Kind.SUMS, list(terms.unbind(1)))
        registers, matrix = (
            (self.registers_of(a), b) if self._varies(a) else (self.registers_of(b).T, a)
        )

        def weights(fold: ConstantFolder) -> Tensor:
            rows = fold(matrix).T if matrix is b else fold(matrix)
            biases = rows.new_zeros(len(rows)) if bias is None else fold(bias)
            return torch.cat([rows, biases[:, None]], 1)[None]

        width, sets = (
            self._fixed(matrix).numel() // registers.shape[1],
            np.zeros(len(registers), np.int64),
        )
        learned = matrix in self.trace.learned
        step = FloatStep(Kind.SUMS, registers.numpy(), width, weights, sets, is_layer=learned)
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
        return self._sum([self.registers_of(bias), product], [beta, alpha])

    def _reduce(self, how: str, a: Value, dims: Any, keepdim: bool) -> Tensor:
        registers = self.registers_of(a)
        dims = [dims] if isinstance(dims, int) else list(dims or range(registers.ndim))
        shape = registers.sum(dims, keepdim).shape
        rows = registers.movedim(dims, list(range(len(dims)))).reshape(-1, math.prod(shape))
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
        registers, picks = self.registers_of(into), self._fixed(index)
        places = torch.arange(registers.numel()).view(registers.shape).gather(dim, picks)
        messages = self.registers_of(source)[tuple(map(slice, picks.shape))]
        return self._aggregate(registers, places, messages, how, include_self)

    def _on_index_add(self, into: Value, dim: int, index: Value, source: Value) -> Tensor:
        registers = self.registers_of(into)
        places = (
            torch.arange(registers.numel())
            .view(registers.shape)
            .index_select(dim, self._fixed(index))
        )
        return self._aggregate(registers, places, self.registers_of(source), "sum", True)

    def _on_index_put(self, into: Any, index: Any, source: Any, accumulate: bool = False) -> Tensor:
        if len(index) == 1 and self._varies(mask := index[0]) and not accumulate:
            values = self.trace.values
            if values[mask].shape == values[into].shape and values[source].numel() == 1:
                return self._on_where(mask, source, into)  # As in `x[x < 0] = 0`.
        registers = self.registers_of(into)
        picks = tuple(slice(None) if each is None else self._fixed(each) for each in index)
        places = torch.arange(registers.numel()).view(registers.shape)[picks]
        return self._aggregate(
            registers, places, self.registers_of(source).expand_as(places), "sum", accumulate
        )

    def _aggregate(
        self, registers: Tensor, places: Tensor, messages: Tensor, how: str, include_self: bool
    ) -> Tensor:
        """Aggregate into each of `registers` the messages for its place."""
        if how not in _REDUCTIONS:
            raise refusal("scatter", f"with {how} has no integer form; take sum, mean, max or min")
        out, order = registers.reshape(-1).clone(), places.reshape(-1).argsort(stable=True)
        counts = places.reshape(-1).bincount(minlength=len(out))
        firsts, messages = counts.cumsum(0) - counts, messages.reshape(-1)[order]
        for count in counts[counts > 0].unique().tolist():  # One step for each degree.
            (chosen,) = torch.where(counts == count)
            operands = [messages[firsts[chosen] + number] for number in range(count)]
            if include_self and (how != "sum" or out[chosen].any()):
                operands.append(out[chosen])
            out[chosen] = self._combine(_REDUCTIONS[how], operands, how == "mean")
        return out.view(registers.shape)
