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
from lfgnn.nn.export.refusals import ExportError
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import ONE, Lattice
from lfgnn.training.network.adapter import EngineAdapter
from lfgnn.training.network.archive_adapter import ArchiveAdapter
from lfgnn.training.network.lifting_adapter import LiftingAdapter
from lfgnn.training.network.sector_adapter import SectorAdapter
from lfgnn.training.network.trainer import RATE_TOLERANCE, Network, NetworkTrainer
from lfgnn.training.recipe import Mosaic, Recipe

_LARGEST_CROP, _CHECKED_CROP = 768, 384
_MOST_CROPS = 48


@dataclass(frozen=True)
class NetworkSettings:
    """These are the keys under `network_recipe` in conf/train.yaml."""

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

    def __init__(
        self, base: Model, network: Network, settings: NetworkSettings, exports: bool = True
    ) -> None:
        self._tables = {
            name: table
            for name, table in base.tables.items()
            if not name.endswith(TABLE) and name != ESTIMATE
        }
        self.trainers = [
            NetworkTrainer(adapter, network)
            for adapter in adapters_of(replace(base, tables=self._tables))
        ]
        self.module = torch.nn.ModuleDict(
            {each.adapter.table: each.correction for each in self.trainers}
        )
        self._settings = settings
        self.exports = exports
        self._crops: list[list[Mosaic]] = []
        self._seed, self._closed_loop = 0, False

    def check_exportable(self) -> None:
        """Raise ExportError unless the network can become a program. It needs no frames."""
        for trainer in self.trainers:
            trainer.check_exportable()

    def prepare(self, mosaics: Sequence[Mosaic], device: torch.device, seed: int) -> None:
        order = np.random.default_rng(seed).permutation(len(mosaics))[:_MOST_CROPS]
        crops = [crop(mosaics[number], _LARGEST_CROP) for number in sorted(order)]
        self._crops = [list(filter(trainer.adapter.suits, crops)) for trainer in self.trainers]
        if not any(self._crops):
            raise InputError("none of the frames suits this codec; it needs a lenslet grid")
        self._seed = seed
        for trainer, crops in self._active():
            trainer.draw_examples(crops, self._settings.examples, None, seed)

    def refresh(self, progress: float, random: np.random.Generator) -> None:
        """A corrected mean changes what later values see. So halfway, examples are drawn anew."""
        if progress >= 0.5 and self.exports and not self._closed_loop:
            self._closed_loop = True
            for trainer, crops in self._active():
                trainer.draw_examples(
                    crops, self._settings.examples, trainer.program(), self._seed + 1
                )

    def optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            self.module.parameters(), self._settings.learning_rate, betas=(0.9, 0.99)
        )

    def step(self, progress: float, random: np.random.Generator) -> dict[str, torch.Tensor]:
        """The loss is the bits that a value costs, less what it cost before: below 0 is a gain."""
        fixed = self.exports and progress >= 1 - self._settings.fixed
        gains = {
            f"bits/{trainer.adapter.table}": trainer.gain(self._settings.batch, fixed, random)
            for trainer, _ in self._active()
        }
        return {"loss": torch.stack(list(gains.values())).mean(), **gains}

    def report(self, writer: SummaryWriter, step: int) -> None:
        for trainer, crops in self._active() if self.exports else ():
            before, after, estimate = trainer.rates(
                crop(crops[0], _CHECKED_CROP), trainer.program()
            )
            writer.add_scalar(f"real/{trainer.adapter.table}", after / before, step)
            writer.add_scalar(f"estimate/{trainer.adapter.table}", estimate / before, step)

    def export(self) -> Tables:
        """Return the base model's tables and the programs, each checked through the real codec."""
        if not self.exports:
            return self._tables | {ESTIMATE: np.array(1)}
        tables = dict(self._tables)
        for trainer, crops in self._active():
            program = trainer.program()
            _, real, estimate = trainer.rates(crop(crops[0], _CHECKED_CROP), program)
            if abs(real - estimate) > RATE_TOLERANCE * real + 16:
                raise ExportError(
                    f"on a crop the codec takes {real:,} bytes with the program, and the network "
                    f"promises {estimate:,.0f}; it may need more precision than 16 bits give"
                )
            tables |= write_program(program, trainer.adapter.table)
        return tables

    def _active(self) -> list[tuple[NetworkTrainer, list[Mosaic]]]:
        """List the trainers that have frames to learn from. The others get no program."""
        return [pair for pair in zip(self.trainers, self._crops, strict=True) if pair[1]]


def adapters_of(base: Model) -> list[EngineAdapter]:
    """Return an adapter for each engine that may run the model `base`."""
    if base.engine == "archive":
        return [ArchiveAdapter(base.tables)]
    if "weights0" in base.tables:
        sectors = [SectorAdapter(base.tables)] if base.engine == "layered" else []
        return [*sectors, LiftingAdapter(base.tables, base.codec)]
    raise UsageError(
        f"codec={base.codec} has no mean and scale for a network to correct; "
        "use tuned, layered or archive"
    )


def crop(mosaic: Mosaic, side: int) -> Mosaic:
    """Cut out the middle of a mosaic, with its lattice and its Bayer phase."""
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
    """Recover the grid that `lattice` was made from, seen from the corner (top, left)."""
    matrix = np.reshape(lattice.matrix, (2, 2)) / ONE
    x, y = np.linalg.solve(matrix, 0.5 - np.divide(lattice.offset, ONE)) - (left, top)
    pitch, row_pitch = np.divide((lattice.width, lattice.height), np.hypot(*matrix.T)).tolist()
    rotation = float(np.arctan2(matrix[0, 1], matrix[0, 0]))
    return Grid("hex" if lattice.shift else "square", pitch, row_pitch, rotation, (x, y))
