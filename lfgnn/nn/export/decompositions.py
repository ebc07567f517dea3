"""Composite operations, written in those that `lowering` knows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lfgnn.nn.export.refusals import refusal

aten = torch.ops.aten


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


def _variance(
    x: Tensor, dims: Any = None, *, correction: float | None = None, keepdim: bool = False
) -> Tensor:
    centred = x - _mean(x, dims, True)
    total = (centred * centred).sum(dims, keepdim)
    return total / (x.numel() / total.numel() - (1 if correction is None else correction))


def _group_norm(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, count: int, *sizes: Any
) -> tuple[Tensor, ...]:
    *_, groups, epsilon = sizes
    out, mean, inverse = _layer_norm(x.reshape(count, groups, -1), [0], None, None, epsilon)
    out, shape = out.reshape(x.shape), [-1] + [1] * (x.ndim - 2)
    out = out if weight is None else out * weight.view(shape)
    return out if bias is None else out + bias.view(shape), mean, inverse


def _logsumexp(x: Tensor, dims: Any, keepdim: bool = False) -> Tensor:
    return (x - x.amax(dims, True)).exp().sum(dims, keepdim).log() + x.amax(dims, keepdim)


def _clamp(x: Tensor, min: Tensor | None = None, max: Tensor | None = None) -> Tensor:
    x = x if min is None else x.maximum(min)
    return x if max is None else x.minimum(max)


def _softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    raised = (x - x.amax(dim, True)).exp()
    return raised / raised.sum(dim, True)


def _norm(x: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    return (x.abs() ** ord).sum(dim, keepdim) ** (1 / ord)


DECOMPOSITIONS: dict[Any, Callable[..., Any]] = {
    aten.native_batch_norm.default: _batch_norm,
    aten._native_batch_norm_legit.default: _batch_norm,
    aten._native_batch_norm_legit_no_training.default: _batch_norm,
    aten.native_layer_norm.default: _layer_norm,
    aten.mean.dim: _mean,
    aten.native_group_norm.default: _group_norm,
    aten.var.correction: _variance,
    aten.std.correction: lambda *args, **keys: _variance(*args, **keys).sqrt(),
    aten.logsumexp.default: _logsumexp,
    aten._log_softmax.default: lambda x, dim, _: x - _logsumexp(x, dim, True),
    aten.log_sigmoid_forward.default: lambda x: (-torch.nn.functional.softplus(-x), x),
    aten.clamp.Tensor: _clamp,
    aten.sign.default: lambda x: (x > 0).to(x) - (x < 0).to(x),
    aten.threshold.default: lambda x, limit, value: x.masked_fill(x <= limit, value),
    aten.hardshrink.default: lambda x, limit=0.5: x.masked_fill(x.abs() <= limit, 0),
    aten.nan_to_num.default: lambda x, *_: x.clone(),  # A program's numbers are all finite.
    aten.dot.default: lambda a, b: (a * b).sum(),
    aten._softmax.default: _softmax,
    aten._safe_softmax.default: lambda x, dim, dtype=None: _softmax(x, dim, False),
    aten.linalg_vector_norm.default: _norm,
    aten._prelu_kernel.default: lambda x, slope: x.relu() + slope * (x - x.relu()),
    aten.bmm.default: lambda a, b: (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2),
    aten.mv.default: lambda a, b: (a @ b.unsqueeze(-1)).squeeze(-1),
    aten.lerp.Tensor: lambda a, b, share: a + share * (b - a),
    aten.lerp.Scalar: lambda a, b, share: a + share * (b - a),
    aten.addcmul.default: lambda a, b, c, value=1: a + value * b * c,
    aten.glu.default: lambda x, dim=-1: x.chunk(2, dim)[0] * x.chunk(2, dim)[1].sigmoid(),
}
