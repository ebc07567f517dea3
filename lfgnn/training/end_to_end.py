"""Training of a whole lifting codec for rate and distortion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import use_fixed_point
from lfgnn.nn.codec import LiftingCodec
from lfgnn.nn.graphs import LearnedGraphs
from lfgnn.nn.rate import ContextModel
from lfgnn.training.lifting import LiftingRecipe, graph_optimizer
from lfgnn.training.recipe import Mosaic


class EndToEnd(LiftingRecipe):
    """Minimises rate + λ·distortion, starting from the graphs of greatest likelihood.

    Distortion is in squared steps, so one λ serves every QP: the one that the trellis trades at.
    At first every part learns. Then the graphs and the taps stand still, which is three times
    faster, and at last everything runs in fixed point.

    Args:
        batch: blocks a step.
        joint, fixed: the shares of the steps in the first and in the last of those phases.
        likelihood_steps: of the start. 0 keeps the graphs as they are, as for a trained model.
        options: as for `LiftingRecipe`.
    """

    def __init__(
        self,
        module: LiftingCodec,
        batch: int = 192,
        learning_rate: float = 0.004,
        joint: float = 0.25,
        fixed: float = 0.1,
        likelihood_steps: int = 150,
        **options: Any,
    ) -> None:
        super().__init__(module, **options)
        if not isinstance(module.rate, ContextModel):
            raise UsageError("training for rate needs a ContextModel as codec.recipe.module.rate")
        self.batch, self.learning_rate, self.joint, self.fixed = batch, learning_rate, joint, fixed
        self.likelihood_steps = likelihood_steps
        self.distortion_weight = 1024 / max(module.rate.rate_weight, 1)

    def prepare(self, mosaics: Sequence[Mosaic], device: torch.device, seed: int) -> None:
        super().prepare(mosaics, device, seed)
        graph = self.module.graph
        if isinstance(graph, LearnedGraphs) and self.likelihood_steps:
            super().refresh(0, np.random.default_rng(seed))
            self.module.integer_filters = True
            covariance, optimizer = self.residual_covariance(10_000), graph_optimizer(graph)
            for _ in range(self.likelihood_steps):
                optimizer.zero_grad()
                graph.loss(covariance).backward()
                optimizer.step()

    def refresh(self, progress: float, random: np.random.Generator) -> None:
        """Phases change here alone, so that integer filters always come from the final graphs."""
        self.module.integer_filters = progress >= self.joint
        use_fixed_point(self.module, progress >= 1 - self.fixed)
        super().refresh(progress, random)

    def optimizer(self) -> torch.optim.Optimizer:
        """Weights that are stored as logarithms take longer strides."""
        named = dict(self.module.named_parameters())
        factors = {name: _rate_factor(name) for name in named}
        groups = [
            {
                "params": [named[n] for n in named if factors[n] == factor],
                "lr": factor * self.learning_rate,
            }
            for factor in sorted(set(factors.values()))
        ]
        return torch.optim.Adam(groups, betas=(0.9, 0.99))

    def step(self, progress: float, random: np.random.Generator) -> dict[str, Tensor]:
        numbers = torch.as_tensor(random.integers(len(self.filled), size=self.batch))
        chosen = self.filled[numbers.to(self.device)]
        outcome, samples = self.module(self.pool, chosen), (self.pool.turns[chosen] >= 0).sum()
        rate, distortion = outcome.relaxed_bits / samples, outcome.distortion / samples
        bits = outcome.bits / samples
        # The real indices' bits train the density alone, and add nothing to the loss's value.
        loss = rate + self.distortion_weight * distortion + (bits - bits.detach())
        cost = bits + self.distortion_weight * distortion
        return {
            "loss": loss,
            "rate/relaxed": rate,
            "rate/indices": bits,
            "distortion": distortion,
            "cost": cost,
        }


def _rate_factor(name: str) -> float:
    if name.startswith("transform."):
        return 1
    return 4 if "log_" in name or "exponents" in name else 1
