"""What the training loop asks of a codec."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.engine import Sensor, Tables
from lfgnn.io.frame import Frame
from lfgnn.optics.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class Mosaic:
    """One frame to train on: uint16 `samples [height, width]`, in the sensor or display domain."""

    samples: np.ndarray
    sensor: Sensor
    domain: str
    grid: Grid | None = None
    black: int = 0
    white: Frame | None = None


class Recipe(ABC):
    """How one codec is trained. A config's `recipe` entry names a subclass and its arguments."""

    module: torch.nn.Module
    """All that is learned. The loop moves it to the device, checkpoints it and saves it."""

    domains: tuple[str, ...] = ("sensor",)
    """The domains in which the recipe wants each frame."""

    @abstractmethod
    def prepare(self, mosaics: Sequence[Mosaic], device: torch.device, seed: int) -> None:
        """Draw training data from `mosaics`, which load on access: keep only a bounded sample.

        A resumed run calls this again, before it restores the module and the optimizer.
        """

    def refresh(self, progress: float, random: np.random.Generator) -> None:  # noqa: B027
        """Renew whatever depends on the module. Called at the start and after each checkpoint."""

    @abstractmethod
    def optimizer(self) -> torch.optim.Optimizer:
        """Return the optimizer, with the highest learning rates that `rate_factor` will scale."""

    def rate_factor(self, progress: float) -> float:
        """Return the factor on each learning rate, as `progress` goes from 0 to 1."""
        return min(1.0, 0.02 + 25 * progress) * (0.51 + 0.49 * float(np.cos(np.pi * progress)))

    @abstractmethod
    def step(self, progress: float, random: np.random.Generator) -> dict[str, torch.Tensor]:
        """Return scalars of one batch for TensorBoard. The loop minimises the one named `loss`.

        `random` and torch's generator are seeded from the run's seed and the step's number.
        Each value that is read from the device makes the host wait: see `lfgnn.nn.host`.
        """

    @abstractmethod
    def report(self, writer: SummaryWriter, step: int) -> None:
        """Draw the module, and measure it through the real codec. Called now and then."""

    @abstractmethod
    def export(self) -> Tables:
        """Return the integer tables that the codec runs, checked against the module."""
