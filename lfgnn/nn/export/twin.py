"""A traced module as torch code that follows its program step by step, in floats or in integers.

It shares no code with the kernel. In fixed point, rounding passes gradients straight through, so
the last steps of training can run here. In float64 it then equals the kernel bit for bit.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.core.program import steps as format
from lfgnn.codec.core.program.steps import FRACTION, KNOTS, LARGEST, RESULTS, Kind, Program, Step
from lfgnn.nn.export.lowering import lower
from lfgnn.nn.export.plan import FloatStep
from lfgnn.nn.export.refusals import ExportError
from lfgnn.nn.export.scales import Scale, choose_scales
from lfgnn.nn.export.tracing import ConstantFolder, state_of, trace
from lfgnn.nn.host import upload


class Twin:
    """Follows `module`, which takes `[count, inputs]` and ends in a linear layer of two outputs."""

    def __init__(self, module: torch.nn.Module, example: Tensor) -> None:
        self._module, self._inputs = module, example.shape[1]
        self._trace = trace(module, example[:1])
        self._steps = lower(self._trace, self._inputs)
        self._check_size()
        self._routes = _routes(self._steps, self._inputs)
        self._scales: list[Scale] = []

    def in_floats(self, inputs: Tensor) -> Tensor:
        """Return what the steps give with no rounding, which should be what the module gives."""
        return self._run(inputs, None)[-1][-RESULTS:].T

    def in_fixed_point(self, inputs: Tensor) -> Tensor:
        """Return what the program gives, over 2^FRACTION. `calibrate` comes first."""
        whole = _round(inputs * 2**FRACTION).clamp(-LARGEST, LARGEST)
        return self._run(whole, self._scales)[-1][-RESULTS:].T / 2**FRACTION

    @torch.no_grad()
    def calibrate(self, inputs: Tensor) -> None:
        """Choose the scales, from the module's present weights and what it makes of `inputs`."""
        inputs = inputs.cpu()
        largest = [float(registers.abs().max()) for registers in self._run(inputs, None)[1:]]
        fold = self._folder(inputs)
        weights = [step.weights(fold).numpy() if step.weights else None for step in self._steps]
        self._scales = choose_scales(self._steps, self._inputs, largest, weights)

    @torch.no_grad()
    def program(self) -> Program:
        """Return the module's present weights, in the scales that were chosen."""
        fold, steps = self._folder(torch.zeros((), dtype=torch.float64)), []
        for step, scale in zip(self._steps, self._scales, strict=True):
            numbers = _quantised(step, scale, fold).long().numpy()
            sets = np.zeros(0, np.int64) if step.sets is None else step.sets
            steps.append(Step(step.kind, step.operands, scale.shift, numbers, sets))
        return Program(self._inputs, steps)

    def _folder(self, like: Tensor) -> ConstantFolder:
        return ConstantFolder(self._trace, state_of(self._module), like)

    def _run(self, inputs: Tensor, scales: list[Scale] | None) -> list[Tensor]:
        """Return a zero and the inputs, and then each step's results, as `[registers, count]`."""
        fold, registers = self._folder(inputs), [torch.nn.functional.pad(inputs, (1, 0)).T]
        for number, (step, (sources, places)) in enumerate(
            zip(self._steps, self._routes, strict=True)
        ):
            read = torch.cat([registers[source] for source in sources])
            x = read.index_select(0, upload(places, read))
            x = x.view(*step.operands.shape, len(inputs))
            results = (
                _integer_step(step, x, scales[number], fold)
                if scales
                else _float_step(step, x, fold)
            )
            registers.append(results.reshape(step.size, -1))
        return registers

    def _check_size(self) -> None:
        steps = self._steps
        sizes = {
            "steps": (len(steps), format.MOST_STEPS),
            "values": (1 + self._inputs + sum(step.size for step in steps), format.MOST_REGISTERS),
            "products": (
                sum(
                    format.cost_of(len(step.operands), step.operands.shape[1], step.width)
                    for step in steps
                ),
                format.MOST_COST,
            ),
        }
        for what, (count, most) in sizes.items():
            if count > most:
                raise ExportError(
                    f"the network cannot be exported: it takes {count:,} {what} for each sample, "
                    f"and a program may take {most:,}; make it narrower or shallower"
                )


def _routes(steps: list[FloatStep], inputs: int) -> list[tuple[list[int], Tensor]]:
    """List the earlier steps that each one reads, and its operands' places in their results."""
    sizes = np.array([1 + inputs, *(step.size for step in steps)])
    owners, routes = np.repeat(np.arange(len(sizes)), sizes), []
    for step in steps:
        sources = np.unique(owners[step.operands]).tolist() or [0]
        places = np.cumsum(np.isin(owners, sources)) - 1
        routes.append((sources, torch.from_numpy(places[step.operands].reshape(-1))))
    return routes


def _float_step(step: FloatStep, x: Tensor, fold: ConstantFolder) -> Tensor:
    """Run one step on `x [rows, operands, count]`, in floats."""
    if step.weights:
        weights = _row_weights(step, step.weights(fold))
        return weights[..., :-1] @ x + weights[..., -1:]
    if step.curve:
        return step.curve(x).nan_to_num(0, math.inf, -math.inf)  # As in a branch that is not taken.
    if step.kind == Kind.PRODUCT:
        return x[:, 0] * x[:, 1]
    return x.amax(1) if step.kind == Kind.GREATEST else x.amin(1)


def _integer_step(step: FloatStep, x: Tensor, scale: Scale, fold: ConstantFolder) -> Tensor:
    """Run one step on whole numbers."""
    if step.weights:
        weights = _row_weights(step, _quantised(step, scale, fold))
        results = _round(weights[..., :-1] @ x / 2**scale.shift) + weights[..., -1:]
    elif step.curve:
        results = _interpolate(
            _quantised(step, scale, fold), x.detach() if step.is_comparison else x
        )
    else:
        results = _round(_float_step(step, x, fold) / 2**scale.shift)
    return results.clamp(-LARGEST, LARGEST)


def _row_weights(step: FloatStep, weights: Tensor) -> Tensor:
    if len(weights) == 1 or step.sets is None:
        return weights
    return weights[upload(step.sets, weights)]


def _quantised(step: FloatStep, scale: Scale, fold: ConstantFolder) -> Tensor:
    """Return the step's whole weights, or the values at its curve's knots."""
    if step.weights:
        numbers = step.weights(fold) * upload(scale.gains, fold.like)
    elif step.curve:
        places = format.knot_places() / 2.0 ** scale.operands[0]
        values = step.curve(torch.from_numpy(np.concatenate([places, -places])))
        numbers = upload(
            (values.nan_to_num() * 2.0**scale.result).clamp(-LARGEST, LARGEST), fold.like
        )
    else:
        return fold.like.new_zeros(0)
    return _round(numbers).clamp(-LARGEST, LARGEST)


def _interpolate(values: Tensor, x: Tensor) -> Tensor:
    """Evaluate the curve that has these `values` at its knots."""
    places, size = upload(format.knot_places(), x, as_float=True), x.abs()
    knot = torch.bucketize(size.detach().contiguous(), places, right=True) - 1
    share = (size - places[knot]) / (places[knot + 1] - places[knot])
    below, above = (values[knot + KNOTS * (x < 0) + side] for side in (0, 1))
    rise = (above - below) * share
    return below + rise + (rise.floor() - rise).detach()


def _round(x: Tensor) -> Tensor:
    """Round halves up. The gradient passes as if nothing was rounded."""
    return (x.detach() + 0.5).floor() + (x - x.detach())
