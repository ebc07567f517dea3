"""Says what keeps a network from becoming a program, in which of its layers, and what to do."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from lfgnn.errors import UsageError

_INSTEAD = {
    "sort topk median kthvalue argmax argmin": "aggregate by max, min, mean, std or softmax",
    "round floor ceil trunc frac remainder fmod": "use a smooth function, or a comparison",
    "cumsum convolution": "write it as a Linear layer or a product with a fixed matrix",
    "mkldnn_rnn_layer": "aggregate by max, min, mean, std or softmax, or use a GRUCell",
}


class ExportError(UsageError):
    """A network cannot become a program."""


def refusal(operation: str, why: str | None = None) -> ExportError:
    """Return the error for one operation. `why` should say what to do instead."""
    others = (instead for names, instead in _INSTEAD.items() if operation in names.split())
    why = why or f"has no integer form; {next(others, 'docs/networks.md lists what has one')}"
    return ExportError(f"the network cannot be exported: `{operation}` {why}")


def located(error: ExportError, layer: str | None) -> ExportError:
    """Add to `error` the layer in which it arose."""
    return ExportError(f"{error}. It is in {layer}") if layer else error


def layer_names(module: Module) -> dict[Module, str]:
    """Name each part below `module` as its author would: by its attribute and its class."""
    parts = list(module.named_modules())[1:]
    return {part: f"{name} ({type(part).__name__})" for name, part in parts}


def failing_layer(module: Module, error: BaseException) -> str | None:
    """Name the innermost layer that was running when `error` was raised."""
    names = layer_names(module)
    owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    running = [names[owner] for owner in owners if isinstance(owner, Module) and owner in names]
    return running[-1] if running else None


@contextmanager
def watching(
    module: Module, before: Callable[..., None], after: Callable[..., None]
) -> Iterator[None]:
    """Call `before(layer, args)` and `after(layer, args, output)` around every layer's call."""
    with ExitStack() as hooks:
        for part in layer_names(module):
            if not isinstance(part, torch.jit.ScriptModule):  # Those take no hooks.
                hooks.enter_context(part.register_forward_pre_hook(before))
                hooks.enter_context(part.register_forward_hook(after))
        yield


@torch.no_grad()
def mixing_layer(module: Module, inputs: Tensor) -> str | None:
    """Name the first layer whose result for one row of `inputs` depends on the rows beside it."""
    calls: list[tuple[Module, Tensor, Tensor]] = []

    def keep(layer: Module, args: tuple[Any, ...], output: Any) -> None:
        if args and all(isinstance(x, Tensor) and x.ndim > 1 for x in (args[0], output)):
            calls.append((layer, args[0][0].clone(), output[0].clone()))

    with watching(module, lambda *_: None, keep):
        for rows in ([0, 1], [0, 2]):
            module(inputs[rows])

    def agree(a: Tensor, b: Tensor) -> bool:
        return a.shape == b.shape and torch.allclose(a, b, atol=1e-5)

    for (layer, given, made), (_, given_too, made_too) in zip(
        calls, calls[len(calls) // 2 :], strict=False
    ):
        if agree(given, given_too) and not agree(made, made_too):
            return layer_names(module)[layer]
    return None
