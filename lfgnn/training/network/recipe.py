"""Trains a network on examples from the codec, whose own model stays as it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.core.program.steps import TABLE, write_program
from lfgnn.codec.engine import Tables
from lfgnn.codec.model import ESTIMATE, Model
from lfgnn.codec.pipeline.preparation import lattice_for
from lfgnn.errors import InputError, UsageError
from lfgnn.nn.export.tracing import ExportError
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import ONE, Lattice
from lfgnn.training.network.grounds import grounds_of
from lfgnn.training.network.student import RATE_TOLERANCE, Network, Student
from lfgnn.training.recipe import Mosaic, Recipe

_LARGEST_CROP, _CHECKED_CROP = 768, 384
_MOST_CROPS = 48


@dataclass(frozen=True)
class Lessons:
    """The keys under `network_recipe` in conf/train.yaml."""

    examples: int = 2_000_000
    batch: int = 512
    learning_rate: float = 0.01
    fixed: float = 0.1

    def __post_init__(self) -> None:
        if (
            min(self.examples, self.batch) < 2
            or self.learning_rate <= 0
            or not 0 <= self.fixed <= 1
        ):
            raise UsageError(
                "network_recipe needs 2 or more examples and a batch of 2 or more, a learning_rate "
                "above 0, and fixed from 0 to 1"
            )


class NetworkRecipe(Recipe):
    """Adds `network` to the model `base`. A codec with two engines gets a copy for each.

    Without `exports`, the model holds no program, and serves only the estimates of `eval`.
    """

    domains = ("sensor", "display")

    def __init__(self, base: Model, network: Network, plan: Lessons, exports: bool = True) -> None:
        self._tables = {
            name: table
            for name, table in base.tables.items()
            if not name.endswith(TABLE) and name != ESTIMATE
        }
        self.students = [
            Student(g, network) for g in grounds_of(replace(base, tables=self._tables))
        ]
        self.module = torch.nn.ModuleDict({s.ground.table: s.correction for s in self.students})
        self._plan = plan
        self.exports = exports
        self._crops: list[list[Mosaic]] = []
        self._seed, self._closed_loop = 0, False

    def check_exportable(self) -> None:
        """Raise ExportError unless the network can become a program. It needs no frames."""
        for student in self.students:
            student.check_exportable()

    def prepare(self, mosaics: Sequence[Mosaic], device: torch.device, seed: int) -> None:
        order = np.random.default_rng(seed).permutation(len(mosaics))[:_MOST_CROPS]
        crops = [crop(mosaics[number], _LARGEST_CROP) for number in sorted(order)]
        self._crops = [list(filter(student.ground.suits, crops)) for student in self.students]
        if not any(self._crops):
            raise InputError("none of the frames suits this codec; it needs a lenslet grid")
        self._seed = seed
        for student, own in self._taught():
            student.gather(own, self._plan.examples, None, seed)

    def refresh(self, progress: float, random: np.random.Generator) -> None:
        """A corrected mean changes what later values see. So halfway, examples are drawn anew."""
        if progress >= 0.5 and self.exports and not self._closed_loop:
            self._closed_loop = True
            for student, own in self._taught():
                student.gather(own, self._plan.examples, student.program(), self._seed + 1)

    def optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            self.module.parameters(), self._plan.learning_rate, betas=(0.9, 0.99)
        )

    def step(self, progress: float, random: np.random.Generator) -> dict[str, torch.Tensor]:
        """The loss is the bits that a value costs, less what it cost before: below 0 is a gain."""
        fixed = self.exports and progress >= 1 - self._plan.fixed
        gains = {
            f"bits/{student.ground.table}": student.gain(self._plan.batch, fixed, random)
            for student, _ in self._taught()
        }
        return {"loss": torch.stack(list(gains.values())).mean(), **gains}

    def report(self, writer: SummaryWriter, step: int) -> None:
        for student, own in self._taught() if self.exports else ():
            before, after, estimate = student.rates(crop(own[0], _CHECKED_CROP), student.program())
            writer.add_scalar(f"real/{student.ground.table}", after / before, step)
            writer.add_scalar(f"estimate/{student.ground.table}", estimate / before, step)

    def export(self) -> Tables:
        """The base model's tables and the programs, each checked through the real codec."""
        if not self.exports:
            return self._tables | {ESTIMATE: np.array(1)}
        tables = dict(self._tables)
        for student, own in self._taught():
            program = student.program()
            _, real, estimate = student.rates(crop(own[0], _CHECKED_CROP), program)
            if abs(real - estimate) > RATE_TOLERANCE * real + 16:
                raise ExportError(
                    f"on a crop the codec takes {real:,} bytes with the program, and the network "
                    f"promises {estimate:,.0f}; it may need more precision than 16 bits give"
                )
            tables |= write_program(program, student.ground.table)
        return tables

    def _taught(self) -> list[tuple[Student, list[Mosaic]]]:
        """The students that have frames to learn from. The others get no program."""
        return [pair for pair in zip(self.students, self._crops, strict=True) if pair[1]]


def crop(mosaic: Mosaic, side: int) -> Mosaic:
    """The middle of a mosaic, with its lattice and its Bayer phase."""
    height, width = (min(side, each) for each in mosaic.sensor.shape)
    top, left = (
        (mosaic.sensor.shape[0] - height) // 4 * 2,
        (mosaic.sensor.shape[1] - width) // 4 * 2,
    )
    samples = np.ascontiguousarray(mosaic.samples[top : top + height, left : left + width])
    lattice = mosaic.sensor.lattice and lattice_for(
        _grid(mosaic.sensor.lattice, top, left), samples.shape
    )
    return Mosaic(
        samples, replace(mosaic.sensor, shape=(height, width), lattice=lattice), mosaic.domain
    )


def _grid(lattice: Lattice, top: int, left: int) -> Grid:
    """The grid that `lattice` was made from, seen from the corner (top, left)."""
    matrix = np.reshape(lattice.matrix, (2, 2)) / ONE
    x, y = np.linalg.solve(matrix, 0.5 - np.divide(lattice.offset, ONE)) - (left, top)
    pitch, row_pitch = np.divide((lattice.width, lattice.height), np.hypot(*matrix.T)).tolist()
    rotation = float(np.arctan2(matrix[0, 1], matrix[0, 0]))
    return Grid("hex" if lattice.shift else "square", pitch, row_pitch, rotation, (x, y))
