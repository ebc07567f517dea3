"""A program before its numbers are chosen: what each step reads, and where its weights are.

A tensor that varies is held as the numbers of its registers. So reshaping, slicing, concatenating
and gathering only move those numbers about, and cost the program nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.core.program.steps import Kind
from lfgnn.nn.export.tracing import ConstantFolder
from lfgnn.nn.host import upload

Weights = Callable[[ConstantFolder], Tensor]
"""It gives `[sets, results, count + 1]`: each sum's weights, and then its bias."""


@dataclass(frozen=True, eq=False)
class FloatStep:
    """A `Step` in floats."""

    kind: Kind
    operands: np.ndarray
    width: int = 1
    weights: Weights | None = None
    sets: np.ndarray | None = None
    curve: Callable[[Tensor], Tensor] | None = None
    is_layer: bool = False
    """A layer's weights are many and learned, so the room they take in a stream matters."""
    is_comparison: bool = False
    """Its curve steps between 0 and 1, and has no gradient."""

    @property
    def size(self) -> int:
        """Count the registers that it appends."""
        return len(self.operands) * self.width


class Planner:
    """Collects steps. Each method gives the numbers of the registers that it has added."""

    def __init__(self, inputs: int) -> None:
        self.inputs, self.steps, self._registers = inputs, list[FloatStep](), 1 + inputs

    def add(self, step: FloatStep) -> Tensor:
        """Append a step, and return its registers `[rows, width]`. Equal rows share theirs."""
        keys = step.operands if step.sets is None else np.column_stack([step.operands, step.sets])
        _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        kept = np.sort(first)
        rows = np.searchsorted(kept, first)[inverse.reshape(-1)]
        sets = None if step.sets is None else step.sets[kept]
        self.steps.append(replace(step, operands=step.operands[kept], sets=sets))
        registers = self._registers + rows[:, None] * step.width + np.arange(step.width)
        self._registers += self.steps[-1].size
        return torch.from_numpy(registers)

    def each(self, kind: Kind, operands: list[Tensor], **more: object) -> Tensor:
        """Add one result for each element of `operands`, which are broadcast together."""
        stacked = torch.stack(torch.broadcast_tensors(*operands), -1)
        step = FloatStep(kind, stacked.reshape(-1, len(operands)).numpy(), **more)  # type: ignore[arg-type]
        if kind == Kind.SUMS and step.sets is None:
            step = replace(step, sets=np.zeros(len(step.operands), np.int64))
        return self.add(step).reshape(stacked.shape[:-1])

    def pruned(self, results: Tensor) -> list[FloatStep]:
        """Keep only what `results` depend on, with the registers numbered anew."""
        needed = np.zeros(self._registers, bool)
        needed[: 1 + self.inputs] = needed[results.numpy()] = True
        kept, end = list[FloatStep](), self._registers
        for step in reversed(self.steps):
            own = needed[end - step.size : end].reshape(-1, step.width)
            rows, columns = np.flatnonzero(own.any(1)), np.flatnonzero(own.any(0))
            own[np.ix_(rows, columns)] = True
            needed[step.operands[rows]] = True
            kept += [_part(step, rows, columns)] * bool(len(rows))
            end -= step.size
        numbers = np.cumsum(needed) - 1
        return [replace(step, operands=numbers[step.operands]) for step in reversed(kept)]


def _part(step: FloatStep, rows: np.ndarray, columns: np.ndarray) -> FloatStep:
    if step.weights is None or step.sets is None:
        return replace(step, operands=step.operands[rows])
    used, sets = np.unique(step.sets[rows], return_inverse=True)
    whole, picks = step.weights, (torch.from_numpy(used)[:, None], torch.from_numpy(columns))

    def weights(fold: ConstantFolder) -> Tensor:
        return whole(fold)[tuple(upload(pick, fold.like) for pick in picks)]

    return replace(
        step, operands=step.operands[rows], width=len(columns), weights=weights, sets=sets
    )
