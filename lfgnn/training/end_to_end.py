"""Training of a whole lifting codec for rate and distortion."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import use_fixed_point
from lfgnn.nn.context.model import ContextModel, Evidence
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.nn.exact.graphs import LearnedGraphs
from lfgnn.nn.host import upload
from lfgnn.training.descent import descend
from lfgnn.training.lifting import LiftingRecipe, graph_optimizer
from lfgnn.training.recipe import Mosaic

_REPLAY_STEPS = 64
_REPLAYED = 3072
_PATIENCE = 0.05
"""A phase that is due waits for the next refresh, but no longer than this share of the run."""


class EndToEnd(LiftingRecipe):
    """Minimises rate + λ·distortion, starting from the graphs of greatest likelihood.

    Distortion is in squared steps, so one λ serves every QP: the one that the trellis trades at.
    At first every part learns. Then the graphs and the taps stand still, which is much faster,
    and at last everything runs in fixed point.

    Args:
        batch: blocks a step; a third of that while the graphs learn.
        joint, fixed: the shares of the steps in the first and in the last of those phases.
        replays: cheap steps of the network alone, on recent coefficients, before each full step.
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
        replays: int = 8,
        likelihood_steps: int = 150,
        **options: Any,
    ) -> None:
        super().__init__(module, **options)
        if not isinstance(module.rate, ContextModel):
            raise UsageError("training for rate needs a ContextModel as codec.recipe.module.rate")
        self.rate, self.distortion_weight = module.rate, 1024 / max(module.rate.rate_weight, 1)
        self.batch, self.learning_rate, self.joint, self.fixed = batch, learning_rate, joint, fixed
        self.replays, self.likelihood_steps = replays, likelihood_steps
        self._recent: deque[Evidence] = deque(maxlen=_REPLAY_STEPS)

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
        self._enter(self._phase_at(progress))
        super().refresh(progress, random)
        self._recent.clear()
        # A batch is as slow as its largest graph, so full masks get batches of their own.
        self._dense = (self.pool.colours[self.filled] == 0).sum(1) > 36

    def _phase_at(self, progress: float) -> tuple[bool, bool]:
        """Return whether the graphs stand still, and whether arithmetic is fixed point."""
        fixed = progress >= 1 - self.fixed
        return fixed or progress >= self.joint, fixed

    def _enter(self, phase: tuple[bool, bool]) -> None:
        self._phase = phase
        self.module.integer_filters = phase[0]
        use_fixed_point(self.module, phase[1])
        self.module.snapshot()

    def optimizer(self) -> torch.optim.Optimizer:
        """Weights that are stored as logarithms take longer strides."""
        groups: dict[float, list[Tensor]] = {}
        for name, parameter in self.module.named_parameters():
            slow = name.startswith(("transform.", "rate.network.", "rate.density."))
            groups.setdefault(self.learning_rate * (1 if slow else 5), []).append(parameter)
        settings = [{"params": parameters, "lr": rate} for rate, parameters in groups.items()]
        self._optimizer = torch.optim.Adam(settings, betas=(0.9, 0.99))
        return self._optimizer

    def step(self, progress: float, random: np.random.Generator) -> dict[str, Tensor]:
        if self._phase_at(progress - _PATIENCE) > self._phase:
            self._enter(self._phase_at(progress))
        for _ in range(self.replays if len(self._recent) >= 4 else 0):
            self._replay(random)
        size = self.batch if self.module.integer_filters else -(-self.batch // 3)
        dense = bool(self._dense[random.integers(len(self._dense))])
        alike = self.filled[self._dense == dense]
        chosen = alike[torch.as_tensor(random.integers(len(alike), size=size))]
        outcome, samples = (
            self.module(self.pool, chosen),
            int((self.pool.colours[chosen] >= 0).sum()),
        )
        self._keep_for_replay(outcome.evidence)

        rate, distortion = outcome.relaxed_bits / samples, outcome.distortion / samples
        bits = outcome.bits / samples
        # The real indices' bits train the density alone, and add nothing to the loss's value.
        loss = rate + self.distortion_weight * distortion + (bits - bits.detach())
        return {"loss": loss, "rate/relaxed": rate, "rate/indices": bits, "distortion": distortion}

    @torch.no_grad()
    def _keep_for_replay(self, stages: Sequence[Evidence]) -> None:
        columns = [torch.cat(column) for column in zip(*stages, strict=True)]
        order = upload(torch.randperm(len(columns[0])), columns[0])
        self._recent.append(Evidence(*(column[order] for column in columns)))

    def _replay(self, random: np.random.Generator) -> None:
        """Take one step of the network and the density, on slices of eight recent batches."""
        parts = []
        for number in random.integers(len(self._recent), size=8):
            evidence = self._recent[number]
            start = random.integers(max(len(evidence.values) - _REPLAYED // 8, 1))
            parts.append([column[start : start + _REPLAYED // 8] for column in evidence])
        evidence = Evidence(*map(torch.cat, zip(*parts, strict=True)))
        means, log_scales = self.rate(evidence)
        wanted = (evidence.values - means) / evidence.steps
        bits = self.rate.density.relaxed_bits(wanted, log_scales).mean()
        descend(bits, self.rate.parameters(), self._optimizer, 1.0)
