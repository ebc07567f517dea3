"""The rate model of `tuned` and `layered`; `codec.lifting.context.modelled` is its integer twin."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.context.density import ODD
from lfgnn.codec.lifting.layout import BANDS, GUIDES, SCALES
from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import integers, with_gradient_of
from lfgnn.nn.context.density import Density
from lfgnn.nn.context.features import Background, Stage, background, describe, stages_of
from lfgnn.nn.context.guides import CrossColour, complete_guides
from lfgnn.nn.context.network import Messages, Perceptron
from lfgnn.nn.context.regression import Regression, inherit, observe, refine
from lfgnn.nn.exact.blocks import Memory, Surround
from lfgnn.nn.exact.rate import Coefficients, Colour, Guides, Quantised, RateModel, Search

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


class Estimate(NamedTuple):
    """Each coefficient's mean, in its own units, and log₂ of its scale in steps."""

    means: Tensor
    log_scales: Tensor


class Decision(NamedTuple):
    """One stage's coefficients, quantised. Each tensor has a row for each."""

    values: Tensor
    indices: Tensor
    half_steps: Tensor
    """How far each decoded value lies from its mean."""
    quantisers: Tensor
    scales: Tensor
    """The classes of the scales."""
    wanted: Tensor
    """How many steps each true value lies from its mean."""
    log_scales: Tensor


class ContextModel(RateModel):
    """Trellis quantisation about a mean, under a scale; a network gives both, band by band.

    The mean is a gated sum of the guides' coefficients and of a running regression on them.
    Each stage goes from `Evidence` through `forward` to an `Estimate`, and then to a `Decision`.
    Whatever corrects the means or the scales belongs between those last two.

    Args:
        width: units in each hidden layer, up to 64.
        merged: for green, red and blue, how many of the coarsest bands are coded together.
        states: of the trellis: 4, 8, 16, 32 or 64, or 1 for a plain quantiser.
        rate_weight: squared steps of error that the trellis trades for one bit.
        ridge, memory: of the regression; memory is the share of its sums that a block inherits.
        prior: the regression's weights before it has inputs any data, for green and for the others.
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
        rows = [
            [round(1024 * weight) for weight in prior[min(colour_index, 1)]]
            for colour_index in range(3)
        ]
        self.register_buffer("prior", torch.tensor(rows).float(), persistent=False)
        self.cross, self.messages = CrossColour(), Messages()
        self.network, self.density = Perceptron(width), Density()

    def forward(self, evidence: Evidence) -> Estimate:
        num, outputs = self.num, self.network(evidence.features, evidence.stages)
        gates = num.floor(outputs[:, : GUIDES + 1], 10).clamp(-4095 / 1024, 4095 / 1024)
        log_scales = evidence.expected + num.floor(outputs[:, GUIDES + 1], 8) - 5
        return Estimate(num.round((gates * evidence.guides).sum(1)), log_scales)

    def recall(self, surround: Surround) -> Memory:
        gram, blend = inherit(surround, self.prior, self.memory, self.num)
        guides = surround.own("guides")
        nothing = torch.zeros_like(guides[..., 0])
        return {
            "guides": guides,
            "energy": nothing,
            "stages": nothing,
            "gram": gram,
            "blend": blend,
        }

    def guide(self, colour: Colour, memory: Memory) -> Guides:
        return complete_guides(colour, memory, self.cross, self.num)

    def quantise(
        self,
        coefficients: Coefficients,
        colour: Colour,
        guides: Guides,
        memory: Memory,
        search: Search,
    ) -> Quantised:
        colour_index, sites = colour.number, (colour.filters.batch, colour.filters.site)
        memory = memory | {"guides": memory["guides"].index_put(sites, guides.at_nodes.detach())}
        known = background(colour, guides, coefficients.prediction, self.num)
        grams, blends = list(memory["gram"].chunk(3, 1)), list(memory["blend"].unbind(1))
        fit, stages = (
            Regression(grams[colour_index], blends[colour_index]),
            stages_of(colour, self.merged[colour_index]),
        )
        inputs, decisions = [], []
        for stage in stages:
            fit = refine(fit, stage.blocks, self.prior[colour_index], self.ridge, self.num)
            evidence = self._gather(coefficients, colour, stage, known, fit, memory)
            decision = self._decide(evidence, self(evidence), stage, search)
            fit = self._observe(fit, evidence, decision, stage, colour.surround, known)
            memory = memory | _contexts(memory, stage, evidence, decision)
            inputs.append(evidence)
            decisions.append(decision)
        grams[colour_index], blends[colour_index] = fit
        memory = memory | {"gram": torch.cat(grams, 1), "blend": torch.stack(blends, 1)}

        zeros = torch.zeros_like(coefficients.values)
        if not stages:
            return Quantised(zeros, zeros, zeros.sum(), zeros.sum(), memory)
        whole = Decision(*map(torch.cat, zip(*decisions, strict=True)))
        nodes = torch.cat([stage.nodes for stage in stages])
        return Quantised(
            zeros.index_add(0, nodes, whole.values),
            zeros.index_add(0, nodes, whole.indices),
            self.density.index_bits(whole.indices, whole.quantisers, whole.scales).sum(),
            self.density.relaxed_bits(whole.wanted, whole.log_scales).sum(),
            memory,
            tuple(inputs),
        )

    def _gather(
        self,
        coefficients: Coefficients,
        colour: Colour,
        stage: Stage,
        known: Background,
        fit: Regression,
        memory: Memory,
    ) -> Evidence:
        surround, around = colour.surround, (stage.batch[:, None], stage.around)
        guides = coefficients.guides.index_select(0, stage.nodes).clamp(-32767, 32767)
        fitted = self.num.floor((guides * fit.blend[stage.batch]).sum(1, keepdim=True) / 1024)
        guides = torch.cat([guides, fitted.clamp(-32767, 32767)], 1)
        energies, kinds = (surround.slots(name, memory)[around] for name in ("energy", "stages"))
        messages = self.messages(energies, kinds.long())
        return Evidence(
            coefficients.values.index_select(0, stage.nodes),
            coefficients.steps.index_select(0, stage.nodes),
            guides * surround.level_unit[stage.batch, None],
            *describe(known, stage, guides, messages, memory, self.num),
            stages=1 + colour.number * BANDS + colour.filters.band[stage.nodes],
        )

    def _decide(
        self, evidence: Evidence, estimate: Estimate, stage: Stage, search: Search
    ) -> Decision:
        means, log_scales = estimate
        scales = (
            torch.floor(4 * log_scales.detach().nan_to_num(0) + 16.5).clamp(0, SCALES - 1).long()
        )
        wanted = (evidence.values - means) / evidence.steps
        indices, quantisers = search(wanted, scales, stage.host_batch)
        halves = 2 * indices - (quantisers == ODD) * indices.sign()
        values = self.num.floor(means + halves * evidence.steps / 2).detach()
        # For the gradient, the error keeps its size in steps, as uniform noise would.
        relaxed = evidence.values + (halves / 2 - wanted.detach()) * evidence.steps
        values = with_gradient_of(relaxed, values)
        return Decision(values, indices, halves, quantisers, scales, wanted, log_scales)

    @torch.no_grad()
    def _observe(
        self,
        fit: Regression,
        evidence: Evidence,
        decision: Decision,
        stage: Stage,
        surround: Surround,
        known: Background,
    ) -> Regression:
        rows = torch.cat([evidence.guides[:, :GUIDES], decision.values[:, None]], 1)
        rows = self.num.floor(rows / surround.level_unit[stage.batch, None])
        log_scales = decision.scales.clamp(min=11) / 4 - 4 + known.log_step[stage.batch]
        return observe(fit, stage.batch, rows, log_scales, self.num)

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


def _contexts(memory: Memory, stage: Stage, evidence: Evidence, decision: Decision) -> Memory:
    """Return the fields in which a decoded stage becomes context for what follows."""
    sites, energy = (stage.batch, stage.site), decision.half_steps.abs().clamp(max=32767)
    return {
        "energy": memory["energy"].index_put(sites, energy),
        "stages": memory["stages"].index_put(sites, evidence.stages.to(energy.dtype)),
    }
