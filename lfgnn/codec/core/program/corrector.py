"""How an engine asks a program for its correction, and lets training see what it asked.

For `LANES` values at a time, an engine that finds `is_active` sets the inputs with `put_input`, and
calls `correct`. Training gives it a corrector that takes notes.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.program.machine import LANES, Lanes, Machine, load_machine, run
from lfgnn.codec.core.program.steps import Program
from lfgnn.support.jit import inner
from lfgnn.support.simd import splat

_OFFERED, _WRITTEN, _SPACING = range(3)


class Corrector(NamedTuple):
    """One thread's program, if there is one, and its notes, if any are wanted."""

    machine: Machine
    inputs: int
    notes: np.ndarray
    """int32 `[room, inputs + more]`: a value's inputs, and then what its engine says of it."""
    counts: np.ndarray
    """int64: the values offered, the notes written, and the spacing between notes."""

    @classmethod
    def of(cls, program: Program | None, inputs: int) -> "Corrector":
        """A corrector that takes no notes. With no program it is idle."""
        return cls(load_machine(program, inputs), inputs, np.zeros((0, 0), np.int32), _counts(1))

    def for_a_thread(self) -> "Corrector":
        """The same, with work space of its own. Notes stay shared, so take them on one thread."""
        return self._replace(machine=self.machine.for_a_thread())

    def noting(self, count: int, more: int, values: int) -> "Corrector":
        """The same, but it notes about `count` of so many `values`, each with `more` columns."""
        spacing = max(-(-values // max(count, 1)), 1)
        notes = np.zeros((values // spacing * 9 // 8 + 64, self.inputs + more), np.int32)
        return self._replace(notes=notes, counts=_counts(spacing))

    def written(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs of the notes so far, and their other columns."""
        notes = self.notes[: self.counts[_WRITTEN]]
        return notes[:, : self.inputs], notes[:, self.inputs :]

    @property
    def offered(self) -> int:
        """How many values it could have noted."""
        return int(self.counts[_OFFERED])


def _counts(spacing: int) -> np.ndarray:
    return np.array([0, 0, spacing], np.int64)


@inner
def is_active(corrector: Corrector) -> bool:
    """Whether the inputs are needed."""
    return len(corrector.machine.steps) > 0 or len(corrector.notes) > 0


@inner
def correct(corrector: Corrector) -> tuple[Lanes, Lanes]:
    """The shift of each mean and the change of each log₂ scale, in 256ths, within ±32767."""
    if len(corrector.machine.steps):
        return run(corrector.machine)
    return splat(np.int32(0), LANES), splat(np.int32(0), LANES)


@inner
def open_note(corrector: Corrector, lane: int) -> int:
    """Offer the value in `lane`. Gives the row that has taken its inputs, or −1.

    The engine fills the rest of that row, from column `corrector.inputs` on, when it knows it.
    """
    counts = corrector.counts
    if len(corrector.notes) == 0:
        return -1
    counts[_OFFERED] += 1
    scrambled = (counts[_OFFERED] * 0x9E3779B1 >> 12) & 0xFFFFF  # No period of the frame's.
    if scrambled % counts[_SPACING] or counts[_WRITTEN] == len(corrector.notes):
        return -1
    for number in range(corrector.inputs):
        cell = corrector.machine.cells[(1 + number) * LANES + lane]
        corrector.notes[counts[_WRITTEN], number] = cell
    counts[_WRITTEN] += 1
    return counts[_WRITTEN] - 1
