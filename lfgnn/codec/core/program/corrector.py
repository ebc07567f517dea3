"""An engine asks a program for its correction through this, and training sees what it asked.

For `LANES` values at a time, an engine that finds `is_active` sets the inputs with `put_input`, and
calls `correct`. Training gives it a corrector that captures those inputs.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.lanes import LANES, Lanes
from lfgnn.codec.core.program.machine import Machine, load_machine, run
from lfgnn.codec.core.program.steps import Program
from lfgnn.support.jit import inner
from lfgnn.support.simd import splat

_OFFERED, _WRITTEN, _SPACING = range(3)


class Corrector(NamedTuple):
    """It holds one thread's program, if any, and captures its inputs, if they are wanted."""

    machine: Machine
    inputs: int
    captured: np.ndarray
    """Each int32 row holds a value's inputs, and then what its engine says of that value."""
    counts: np.ndarray
    """These int64 count the values offered, those captured, and the spacing between captures."""

    @classmethod
    def of(cls, program: Program | None, inputs: int) -> "Corrector":
        """Return a corrector that captures nothing. With no program it is idle."""
        return cls(load_machine(program, inputs), inputs, np.zeros((0, 0), np.int32), _counts(1))

    def for_a_thread(self) -> "Corrector":
        """Copy it with its own work space. Captures stay shared, so make them on one thread."""
        return self._replace(machine=self.machine.for_a_thread())

    def capturing(self, count: int, more: int, values: int) -> "Corrector":
        """Return a copy that captures about `count` of so many `values`, with `more` columns."""
        spacing = max(-(-values // max(count, 1)), 1)
        captured = np.zeros((values // spacing * 9 // 8 + 64, self.inputs + more), np.int32)
        return self._replace(captured=captured, counts=_counts(spacing))

    def captures(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the inputs that have been captured so far, and the other columns."""
        rows = self.captured[: self.counts[_WRITTEN]]
        return rows[:, : self.inputs], rows[:, self.inputs :]

    @property
    def offered(self) -> int:
        """It could have captured this many values."""
        return int(self.counts[_OFFERED])


def _counts(spacing: int) -> np.ndarray:
    return np.array([0, 0, spacing], np.int64)


@inner
def is_active(corrector: Corrector) -> bool:
    """Say whether the inputs are needed."""
    return len(corrector.machine.steps) > 0 or len(corrector.captured) > 0


@inner
def correct(corrector: Corrector) -> tuple[Lanes, Lanes]:
    """Return the shift of each mean and the change of each log₂ scale, in 256ths, within ±32767."""
    if len(corrector.machine.steps):
        return run(corrector.machine)
    return splat(np.int32(0), LANES), splat(np.int32(0), LANES)


@inner
def capture_inputs(corrector: Corrector, lane: int) -> int:
    """Offer the value in `lane`. Return the row that has taken its inputs, or −1.

    The engine fills the rest of that row, from column `corrector.inputs` on, when it knows it.
    """
    counts = corrector.counts
    if len(corrector.captured) == 0:
        return -1
    counts[_OFFERED] += 1
    scrambled = (counts[_OFFERED] * 0x9E3779B1 >> 12) & 0xFFFFF  # No period of the frame's.
    if scrambled % counts[_SPACING] or counts[_WRITTEN] == len(corrector.captured):
        return -1
    for number in range(corrector.inputs):
        value = corrector.machine.registers[(1 + number) * LANES + lane]
        corrector.captured[counts[_WRITTEN], number] = value
    counts[_WRITTEN] += 1
    return counts[_WRITTEN] - 1


class CodedValues(NamedTuple):
    """It describes values that an engine coded, in the unit of the program's shift of the mean."""

    inputs: np.ndarray
    """These are int16 `[count, inputs]`, as the program gets them."""
    ends: np.ndarray
    """These float32 `[count, 2]` are the ends of a bin of the quantiser's width around the true
    value, from the mean before any correction. In lossless coding it is the very bin that was
    coded."""
    bins: np.ndarray
    """These float32 `[count, 2]` are the ends of the bin whose probability was coded, from the mean
    that was used. They are zeros in lossless coding."""
    log_scales: np.ndarray
    """It holds log₂ of the scale before any correction: float32 `[count]`."""
    shapes: np.ndarray
    """Each int64 says under which of its engine's distributions the value was coded."""

    @classmethod
    def of(cls, *columns: np.ndarray) -> "CodedValues":
        """Convert the five columns to their types."""
        types = np.int16, np.float32, np.float32, np.float32, np.int64
        return cls(*(np.asarray(c, kind) for c, kind in zip(columns, types, strict=True)))
