"""The rate model of `tuned` and `layered`; `codec.lifting.context.modelled` is its integer twin."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.context.density import EXACT, ODD
from lfgnn.codec.lifting.context.guides import LIMIT, RIM
from lfgnn.codec.lifting.layout import BANDS, GUIDES, MIDDLE, OWN, SCALES, UNKNOWN
from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import integers
from lfgnn.nn.blocks import Surround
from lfgnn.nn.context.density import Density
from lfgnn.nn.context.features import Features
from lfgnn.nn.context.guides import CrossColour, shading_terms, window
from lfgnn.nn.context.network import Messages, Perceptron
from lfgnn.nn.context.regression import Regression
from lfgnn.nn.export.searches import Exported
from lfgnn.nn.lifting import Filters
from lfgnn.nn.rate import Coefficients, Quantised, Quantiser, RateModel

_FEEDBACK = {1: (0, 0), 4: (2, 1), 8: (5, 2), 16: (9, 2), 32: (18, 4), 64: (33, 10)}
"""The taps of Ungerboeck's codes for each number of states."""


class Evidence(NamedTuple):
    """Coefficients, with all that the network sees of them. Each tensor has a row for each."""

    values: Tensor
    steps: Tensor
    guides: Tensor
    """The guides' coefficients and the regression's fit, in the units of `values`: `[N, 9]`."""
    features: Tensor
    expected: Tensor
    stages: Tensor


class ContextModel(RateModel):
    """Trellis quantisation about a mean, under a scale; a network gives both, band by band.

    The mean is a gated sum of the guides' coefficients and of a running regression on them.

    Args:
        width: units in each hidden layer, up to 64.
        merged: for green, red and blue, how many of the coarsest bands are coded together.
        states: of the trellis: 4, 8, 16, 32 or 64, or 1 for a plain quantiser.
        rate_weight: squared steps of error that the trellis trades for one bit.
        ridge, memory: of the regression; memory is the share of its sums that a block inherits.
        prior: the regression's weights before it has seen any data, for green and for the others.
    """

    prior: Tensor

    def __init__(
        self,
        width: int = 32,
        merged: Sequence[int] = (2, 3, 3),
        states: int = 8,
        rate_weight: float = 0.1,
        ridge: float = 16,
        memory: float = 0.88,
        prior: Sequence[Sequence[float]] = ((1, 0, 0, 0, 0, 0, 0, 0), (1, 0, 0, 0, 0, 0.5, 0, 0)),
    ) -> None:
        super().__init__()
        if states not in _FEEDBACK:
            raise UsageError(f"states must be one of {', '.join(map(str, _FEEDBACK))}")
        self.trellis, self.rate_weight = (states, *_FEEDBACK[states]), round(1024 * rate_weight)
        self.merged = tuple(merged)
        self.ridge, self.memory = round(64 * ridge), round(256 * memory)
        rows = [[round(1024 * weight) for weight in prior[min(turn, 1)]] for turn in range(3)]
        self.register_buffer("prior", torch.tensor(rows).float(), persistent=False)
        self.cross, self.messages = CrossColour(), Messages()
        self.network, self.density = Perceptron(width), Density()

    def start(self, surround: Surround, exported: Exported, runs: Tensor) -> "ContextQuantiser":
        return ContextQuantiser(self, surround, exported, runs)

    def forward(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """The means, and log₂ of the scales in steps."""
        num, outputs = self.num, self.network(evidence.features, evidence.stages)
        gates = num.floor(outputs[:, : GUIDES + 1], 10).clamp(-4095 / 1024, 4095 / 1024)
        log_scales = evidence.expected + num.floor(outputs[:, GUIDES + 1], 8) - 5
        return num.round((gates * evidence.guides).sum(1)), log_scales

    def tables(self, levels: int) -> Tables:
        stages = (BANDS * np.arange(3)[:, None] + np.arange(levels + 1)).ravel()
        return {
            "cross": integers(self.cross.weights()),
            "messages": integers(self.messages.weights())[:, stages],
            "merged": np.minimum(self.merged, levels + 1),
            "prior": integers(self.prior),
            "ridge": np.array(self.ridge),
            "memory": np.array(self.memory),
            "trellis": np.array(self.trellis),
            "rate_weight": np.array(self.rate_weight),
            **self.network.tables(stages),
            **self.density.tables(),
        }


class ContextQuantiser(Quantiser):
    """Keeps the guides, energies and stages of a surround's slots, and each colour's regression."""

    model: ContextModel

    def __init__(
        self, model: ContextModel, surround: Surround, exported: Exported, runs: Tensor
    ) -> None:
        super().__init__(model, surround)
        self.exported, self.runs = exported, runs
        self.planes = surround.slots("guides", keep_own=True)
        self.energy, self.stages = surround.slots("energy"), surround.slots("stages").long()
        self.regressions: list[Regression] = []
        self.offsets: list[Tensor] = []
        """For each colour so far: the mean misfit of the block, or else of its references."""
        self.evidence: list[Evidence] = []

    def _misfit(self) -> Tensor:
        return (self.surround.levels - self.planes[..., 0]).clamp(-LIMIT, LIMIT)

    def _mean_misfit(self, slots: slice, chosen: Tensor) -> Tensor:
        sums = (self._misfit()[:, slots] * chosen).sum(1)
        return self.num.floor(sums / chosen.sum(1).clamp(min=1))

    def begin_colour(self, references: Tensor, turn: int) -> None:
        settings = (self.model.prior[turn], self.model.ridge, self.model.memory, self.num)
        self.regressions.append(Regression(self.surround, turn, *settings))
        self.offsets.append(self._mean_misfit(slice(OWN), references))

    def end_colour(self, turn: int) -> None:
        mask = self.surround.mask(turn)
        own = self._mean_misfit(slice(OWN, UNKNOWN), mask)
        self.offsets[turn] = torch.where(mask.any(1), own, self.offsets[turn])

    def guides(self, filters: Filters, mode: Tensor, turn: int) -> tuple[Tensor, Tensor]:
        batch, slot = filters.batch, OWN + filters.site
        base = self.planes[batch, slot, :5]
        crossed, self.support = base.new_zeros(len(base), 2), base.new_ones(len(base), 2)
        if turn:
            around = (batch[:, None], window(filters.site))
            misfit, turns = self._misfit()[around], self.surround.turns[around]
            (green, near), (last, far) = (
                self.model.cross(misfit, turns == of, self.offsets[of][batch], mode[batch], which)
                for which, of in enumerate((0, turn - 1))
            )
            crossed = torch.stack([green, last - green], 1).clamp(-LIMIT, LIMIT)
            self.support = torch.stack([near, far], 1)
        own = self.surround.own
        light = base[:, 0] + (self.offsets[turn] + MIDDLE - own("black"))[batch]
        shading = self.num.floor(shading_terms(light, own("tilt")[batch, filters.site]))
        base[:, [1, 4]] = shading[:, 1:].where(own("radius")[batch, None] >= RIM, base[:, [1, 4]])
        guides = torch.cat([base, crossed, shading[:, :1]], 1)
        self.planes[batch, slot] = guides.detach()
        return guides, self.planes[:, :OWN]

    def quantise(self, coefficients: Coefficients) -> Quantised:
        filters = coefficients.filters
        at_sites = self.planes[filters.batch, OWN + filters.site]
        features = Features(self.surround, coefficients, at_sites, self.support, self.num)
        group = filters.band.clamp(min=self.model.merged[coefficients.turn] - 1)
        bands = [(group == band).nonzero()[:, 0] for band in group.unique()]
        parts = [self._code_band(coefficients, features, nodes) for nodes in bands]
        values, indices, quantisers, scales, wanted, log_scales = map(
            torch.cat, zip(*parts, strict=True)
        )
        bits = self.model.density.index_bits(indices, quantisers, scales).sum()
        relaxed, order = (
            self.model.density.relaxed_bits(wanted, log_scales),
            torch.cat(bands).argsort(),
        )
        return Quantised(values[order], indices[order], bits, relaxed.sum())

    def _gather(self, coefficients: Coefficients, features: Features, nodes: Tensor) -> Evidence:
        filters, regression = coefficients.filters, self.regressions[coefficients.turn]
        batch = filters.batch[nodes]
        regression.refine(batch.bincount(minlength=len(self.energy)) > 0)
        guides = coefficients.guides[nodes].clamp(-32767, 32767)
        fit = self.num.floor((guides * regression.blend[batch]).sum(1) / 1024)
        guides = torch.cat([guides, fit.clamp(-32767, 32767)[:, None]], 1)
        around = (batch[:, None], window(filters.site[nodes]))
        messages = self.model.messages(self.energy[around], self.stages[around])
        return Evidence(
            coefficients.values[nodes],
            coefficients.steps[nodes],
            guides * self.surround.grain[batch, None],
            *features.of_band(nodes, guides, messages, self.energy, self.stages),
            stages=1 + coefficients.turn * BANDS + filters.band[nodes],
        )

    def _code_band(
        self, coefficients: Coefficients, features: Features, nodes: Tensor
    ) -> tuple[Tensor, ...]:
        """Values, indices, quantisers and scale classes; then what the indices stand in for."""
        evidence = self._gather(coefficients, features, nodes)
        self.evidence.append(evidence)
        batch, lossy = coefficients.filters.batch[nodes], ~coefficients.lossless[nodes]
        means, log_scales = self.model(evidence)
        scales = torch.floor(4 * log_scales.detach() + 16.5).clamp(0, SCALES - 1).long()
        wanted = (evidence.values - means) / evidence.steps
        indices, quantisers = wanted.detach().round(), torch.full_like(scales, EXACT)
        found = self.exported.search(wanted[lossy], scales[lossy], self.runs[batch][lossy])
        indices[lossy], quantisers[lossy] = found
        halves = 2 * indices - (quantisers == ODD) * indices.sign()
        values = self.num.floor(means + halves * evidence.steps / 2).detach()

        slots, grain = (batch, OWN + coefficients.filters.site[nodes]), self.surround.grain[batch]
        self.energy[slots], self.stages[slots] = halves.abs().clamp(max=32767), evidence.stages
        self.regressions[coefficients.turn].observe(
            batch,
            evidence.guides[:, :GUIDES] / grain[:, None],
            self.num.floor(values / grain),
            scales.clamp(min=11) / 4 - 4 + features.log_step[batch],
        )
        # For the gradient, the error keeps its size in steps, as uniform noise would.
        relaxed = evidence.values + (halves / 2 - wanted.detach()) * evidence.steps
        return (
            values + (relaxed - relaxed.detach()),
            indices,
            quantisers,
            scales,
            wanted,
            log_scales,
        )

    def fields(self) -> dict[str, Tensor]:
        own = slice(OWN, UNKNOWN)
        return {
            "guides": self.planes[:, own],
            "energy": self.energy[:, own],
            "stages": self.stages[:, own],
            "gram": torch.cat([regression.gram for regression in self.regressions], 1),
            "blend": torch.stack([regression.blend for regression in self.regressions], 1),
        }
