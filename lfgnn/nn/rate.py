"""Rate models: they quantise one colour's coefficients, and say what that costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.density import EXACT, ODD
from lfgnn.codec.lifting.guides import LIMIT
from lfgnn.codec.lifting.layout import BANDS, GUIDES, OWN, SCALES, UNKNOWN
from lfgnn.nn.arithmetic import Module, integers
from lfgnn.nn.context import Context
from lfgnn.nn.density import Density
from lfgnn.nn.exported import Exported
from lfgnn.nn.guides import CrossColour, shading_change, window
from lfgnn.nn.lifting import Filters
from lfgnn.nn.network import Messages, Perceptron
from lfgnn.nn.regression import Regression
from lfgnn.nn.structure import Shape

_FEEDBACK = {1: (0, 0), 4: (2, 1), 8: (5, 2), 16: (9, 2), 32: (18, 4), 64: (33, 10)}
"""The taps of Ungerboeck's codes for each number of states."""


class Coefficients(NamedTuple):
    """One colour of a batch of blocks, transformed. Each tensor has a row for each node."""

    values: Tensor
    steps: Tensor
    lossless: Tensor
    guides: Tensor
    prediction: Tensor
    support: Tensor
    filters: Filters
    shape: Shape
    turn: int


class Quantised(NamedTuple):
    values: Tensor
    indices: Tensor
    bits: Tensor
    """Of the real indices, in all."""
    relaxed_bits: Tensor
    """With noise in the quantiser's place: the rate that training minimises."""


class AmplitudeGroups(Module):
    """The paper's uniform quantiser. Its AGP coder adapts as it goes, and has nothing to learn.

    Args:
        rounding: what is added to |c|/Δ before rounding down.
    """

    def __init__(self, rounding: float = 0.4) -> None:
        super().__init__()
        self.rounding = round(256 * rounding)

    def forward(self, coefficients: Coefficients) -> Quantised:
        values, steps = coefficients.values, coefficients.steps
        offset = self.num.floor(steps * self.rounding / 256).masked_fill(coefficients.lossless, 0)
        indices = values.sign() * torch.floor((values.abs() + offset) / steps)
        unknown = values.new_tensor(torch.nan)
        return Quantised(indices * steps, indices, unknown, unknown)

    def tables(self, levels: int) -> Tables:
        return {"rounding": np.array(self.rounding)}


class ContextModel(Module):
    """Trellis quantisation about a mean, under a scale; a network gives both, band by band.

    The mean is a gated sum of the guides' coefficients and of a running regression on them.

    Args:
        width: units in each hidden layer, up to 64.
        states: of the trellis: 4, 8, 16, 32 or 64, or 1 for a plain quantiser.
        rate_weight: squared steps of error that the trellis trades for one bit.
        ridge, memory: of the regression; memory is the share of its sums that a block inherits.
        prior: the regression's weights before it has seen any data, for green and for the others.
    """

    prior: Tensor

    def __init__(
        self,
        width: int = 32,
        states: int = 8,
        rate_weight: float = 0.1,
        ridge: float = 16,
        memory: float = 0.88,
        prior: Sequence[Sequence[float]] = ((1, 0, 0, 0, 0, 0, 0, 0), (1, 0, 0, 0, 0, 0.5, 0, 0)),
    ) -> None:
        super().__init__()
        self.trellis, self.rate_weight = (states, *_FEEDBACK[states]), round(1024 * rate_weight)
        self.ridge, self.memory = round(64 * ridge), round(256 * memory)
        rows = [[round(1024 * weight) for weight in prior[min(turn, 1)]] for turn in range(3)]
        self.register_buffer("prior", torch.tensor(rows).float(), persistent=False)
        self.cross, self.messages = CrossColour(), Messages()
        self.network, self.density = Perceptron(width), Density()

    def begin_colour(self, context: Context, references: Tensor, turn: int) -> None:
        """Start a colour's regression, and its offset from `references [B, 256]`."""
        settings = (self.prior[turn], self.ridge, self.memory, self.num)
        context.regressions.append(Regression(context.surround, turn, *settings))
        context.offsets.append(context.mean_misfit(slice(OWN), references))

    def end_colour(self, context: Context, turn: int) -> None:
        mask = context.surround.mask(turn)
        own = context.mean_misfit(slice(OWN, UNKNOWN), mask)
        context.offsets[turn] = torch.where(mask.any(1), own, context.offsets[turn])

    def guides(
        self, context: Context, filters: Filters, mode: Tensor, turn: int
    ) -> tuple[Tensor, Tensor]:
        """The guides at the nodes `[M, 8]`, and the support of the two across colours `[M, 2]`."""
        batch, slot = filters.batch, OWN + filters.site
        base = context.guides[batch, slot, :5]
        crossed, support = base.new_zeros(len(base), 2), base.new_ones(len(base), 2)
        if turn:
            around = (batch[:, None], window(filters.site))
            misfit, turns = context.misfit()[around], context.surround.turns[around]
            (green, near), (last, far) = (
                self.cross(
                    misfit, turns == source, context.offsets[source][batch], mode[batch], which
                )
                for which, source in enumerate((0, turn - 1))
            )
            crossed = torch.stack([green, last - green], 1).clamp(-LIMIT, LIMIT)
            support = torch.stack([near, far], 1)
        tilt = context.surround.own("tilt")[batch, filters.site]
        shading = self.num.floor(shading_change(base[:, 0], context.offsets[turn][batch], tilt))
        guides = torch.cat([base, crossed, shading[:, None]], 1)
        context.guides[batch, slot] = guides.detach()
        return guides, support

    def forward(
        self, coefficients: Coefficients, context: Context, exported: Exported, runs: Tensor
    ) -> Quantised:
        """`runs [B]` numbers the blocks' pictures: the trellis restarts with each."""
        filters = coefficients.filters
        described = context.describe_nodes(filters, coefficients.prediction, coefficients.support)
        bands = [(filters.band == band).nonzero()[:, 0] for band in filters.band.unique()]
        parts = [
            self._code_band(coefficients, nodes, described[nodes], context, exported, runs)
            for nodes in bands
        ]
        values, indices, bits, relaxed = zip(*parts, strict=True)
        order = torch.cat(bands).argsort()
        totals = torch.stack(bits).sum(), torch.stack(relaxed).sum()
        return Quantised(torch.cat(values)[order], torch.cat(indices)[order], *totals)

    def _model_band(
        self, coefficients: Coefficients, nodes: Tensor, described: Tensor, context: Context
    ) -> tuple[Tensor, Tensor]:
        """The means of one band's `nodes`, and log₂ of their scales in steps."""
        num, turn, filters = self.num, coefficients.turn, coefficients.filters
        batch, regression = filters.batch[nodes], context.regressions[turn]
        regression.refine(batch.bincount(minlength=len(context.energy)) > 0)
        guides = coefficients.guides[nodes].clamp(-32767, 32767)
        fit = num.floor((guides * regression.blend[batch]).sum(1) / 1024).clamp(-32767, 32767)
        guides = torch.cat([guides, fit[:, None]], 1)
        around = (batch[:, None], window(filters.site[nodes]))
        messages = self.messages(context.energy[around], context.stages[around])
        shared = context.describe_blocks(coefficients.shape, turn)
        features, expected = context.features(batch, shared, described, guides, messages)
        outputs = self.network(features, 1 + turn * BANDS + int(filters.band[nodes[0]]))
        gates = num.floor(outputs[:, : GUIDES + 1], 10).clamp(-4095 / 1024, 4095 / 1024)
        means = num.round((gates * guides).sum(1) * context.surround.grain()[batch])
        return means, expected + num.floor(outputs[:, GUIDES + 1], 8) - 5

    def _code_band(
        self,
        coefficients: Coefficients,
        nodes: Tensor,
        described: Tensor,
        context: Context,
        exported: Exported,
        runs: Tensor,
    ) -> Quantised:
        num, turn, filters = self.num, coefficients.turn, coefficients.filters
        batch, steps, lossy = (
            filters.batch[nodes],
            coefficients.steps[nodes],
            ~coefficients.lossless[nodes],
        )
        means, log_scales = self._model_band(coefficients, nodes, described, context)
        scales = torch.floor(4 * log_scales.detach() + 16.5).clamp(0, SCALES - 1).long()
        wanted = (coefficients.values[nodes] - means) / steps
        indices, quantisers = wanted.detach().round(), torch.full_like(scales, EXACT)
        indices[lossy], quantisers[lossy] = exported.search(
            wanted[lossy], scales[lossy], runs[batch][lossy]
        )
        halves = 2 * indices - (quantisers == ODD) * indices.sign()
        values = num.floor(means + halves * steps / 2)
        if self.training:  # The error keeps its size in steps, as uniform noise would.
            relaxed = coefficients.values[nodes] + (halves / 2 - wanted.detach()) * steps
            values = values.detach() + (relaxed - relaxed.detach())

        slots = (batch, OWN + filters.site[nodes])
        context.energy[slots] = halves.abs().clamp(max=32767)
        context.stages[slots] = 1 + turn * BANDS + filters.band[nodes]
        context.regressions[turn].observe(
            batch,
            coefficients.guides[nodes].clamp(-32767, 32767),
            num.floor(values / context.surround.grain()[batch]),
            scales.clamp(min=11) / 4 - 4 + context.log_step[batch],
        )
        bits = self.density.index_bits(indices, quantisers, scales).sum()
        return Quantised(
            values, indices, bits, self.density.relaxed_bits(wanted, log_scales.clamp(-5, 16)).sum()
        )

    def tables(self, levels: int) -> Tables:
        stages = (BANDS * np.arange(3)[:, None] + np.arange(levels + 1)).ravel()
        return {
            "cross": integers(self.cross.weights()),
            "messages": integers(self.messages.weights())[:, stages],
            "prior": integers(self.prior),
            "ridge": np.array(self.ridge),
            "memory": np.array(self.memory),
            "trellis": np.array(self.trellis),
            "rate_weight": np.array(self.rate_weight),
            **self.network.tables(stages),
            **self.density.tables(),
        }
