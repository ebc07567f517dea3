"""Chooses how many fractional bits each register has, and how far each step shifts its result.

Registers get room for four times the largest value seen, and are clipped beyond it. Weights are
then as fine as they can be while no sum of any registers can leave 32 bits.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from lfgnn.codec.core.program.steps import FRACTION, LARGEST, MOST_SHIFT, MOST_WEIGHT, Kind
from lfgnn.nn.export.plan import FloatStep
from lfgnn.nn.export.refusals import ExportError

_HEADROOM = 4
_CONSTANT_HEADROOM = 64
"""A constant is always at its largest. So it would drown the rounding of the weights beside it."""
_FINEST = 20
_LAYER_WEIGHT = 255
"""No weight of a learned layer is larger, so each takes about a byte of every stream."""
_DRIFT = 1.25
"""Weights may grow by this factor while they train in this arithmetic, and not overflow."""


@dataclass(frozen=True, eq=False)
class Scale:
    """The arithmetic of one step."""

    operands: np.ndarray
    """Each column of its operands has so many fractional bits."""
    result: int
    shift: int = 0

    @property
    def gains(self) -> np.ndarray:
        """Return the factors on the weights of a sum and on its bias, before they are rounded."""
        return 2.0 ** np.append(self.result + self.shift - self.operands, self.result)


def choose_scales(
    steps: list[FloatStep], inputs: int, largest: list[float], weights: list[np.ndarray | None]
) -> list[Scale]:
    """Choose from the `largest` magnitude among each step's results, and its float `weights`."""
    groups, columns = _scale_groups(steps, inputs)
    bits = dict.fromkeys(groups, _FINEST)
    for step, group, size, own in zip(steps, groups[1:], largest, weights, strict=True):
        size = max(size, step.is_comparison if own is None else np.abs(own[..., -1]).max())
        if not math.isfinite(size):
            raise ExportError(
                "the network cannot be exported: one of its values is not finite; add a small "
                "number before a division, a logarithm or a root"
            )
        room = LARGEST / (_HEADROOM if step.operands.size else _CONSTANT_HEADROOM)
        bits[group] = min(bits[group], math.floor(math.log2(room / (size + 1e-9))))
    bits[groups[0]] = bits[groups[-1]] = FRACTION
    for _ in range(len(steps) + 1):
        scales = [
            _scale(step, np.array([bits[c] for c in own], np.int64), bits[group], numbers)
            for step, own, group, numbers in zip(steps, columns, groups[1:], weights, strict=True)
        ]
        short = [(f, scale) for f, scale in zip(groups[1:], scales, strict=True) if scale.shift < 0]
        if not short:
            return scales
        if {group for group, _ in short} & {groups[0], groups[-1]}:
            break
        bits |= {group: scale.result + scale.shift for group, scale in short}
    raise ExportError(
        "the network cannot be exported: its weights are too large for 16 bits; lower "
        "the learning rate, or normalise between layers"
    )


def _scale(step: FloatStep, operands: np.ndarray, result: int, weights: np.ndarray | None) -> Scale:
    if step.kind == Kind.PRODUCT:
        return Scale(operands, result, min(int(operands.sum()) - result, MOST_SHIFT))
    if weights is None:
        return Scale(operands, result)
    sizes = np.abs(weights[..., :-1]) * 2.0 ** (result - operands) * _DRIFT + 1e-12
    most = _LAYER_WEIGHT * _DRIFT if step.is_layer else LARGEST
    room = min(most / sizes.max(initial=1e-12), MOST_WEIGHT / (sizes.sum(-1).max() + 1e-12))
    coarse = math.floor(math.log2(room))
    if coarse < 0 and step.is_layer:  # Larger weights are better than coarser results.
        room = min(LARGEST / sizes.max(), MOST_WEIGHT / sizes.sum(-1).max())
        coarse = min(math.floor(math.log2(room)), 0)
    return Scale(operands, result, min(coarse, MOST_SHIFT))


def _scale_groups(steps: list[FloatStep], inputs: int) -> tuple[list[int], list[list[int]]]:
    """Group the registers that one weight or one comparison reads, since they must share a scale.

    Return the group of the inputs and of each step, and that of each step's columns.
    """
    owners = np.repeat(np.arange(len(steps) + 1), [1 + inputs, *(step.size for step in steps)])
    groups, members = DisjointSet(range(len(steps) + 1)), []
    for number, step in enumerate(steps, 1):
        columns = [np.unique(owners[column[column > 0]]).tolist() for column in step.operands.T]
        compares = step.kind in (Kind.GREATEST, Kind.LEAST)
        for column in columns:
            for owner in column:
                groups.merge(number if compares else column[0], owner)
        members.append([column[0] if column else number for column in columns])
    numbers = range(len(steps) + 1)
    return [groups[n] for n in numbers], [[groups[n] for n in own] for own in members]
