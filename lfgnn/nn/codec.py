"""The lifting codec as one torch module: predict, transform, quantise, and undo the three."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import MIDDLE, OWN, SITES, UNKNOWN
from lfgnn.nn.arithmetic import Module
from lfgnn.nn.blocks import Surround
from lfgnn.nn.export.searches import Exported
from lfgnn.nn.graphs import BlockGraph
from lfgnn.nn.lifting import Filters, GraphLifting
from lfgnn.nn.rate import Coefficients, Quantiser, RateModel
from lfgnn.nn.steering import SteeringKernel, Targets
from lfgnn.nn.structure import Shape, classify, decompose, structure_tensor

_OWN_SLOTS = slice(OWN, UNKNOWN)


class Outcome:
    """Coded blocks, filled in colour by colour. Tensors of `[B, 64]` are zero on empty sites."""

    def __init__(self, quantiser: Quantiser) -> None:
        levels = quantiser.surround.levels
        self.quantiser = quantiser
        self.samples, self.indices, self.residuals = levels.new_zeros(3, len(levels), SITES)
        """Decoded samples, their nodes' indices, and true samples less their prediction."""
        self.modes: list[Tensor] = []
        """Of each colour: `[B]`."""
        self.bits, self.relaxed_bits, self.distortion = levels.new_zeros(3)
        """Totals. Distortion is the squared error of lossy blocks, in steps."""


class _Residuals(NamedTuple):
    values: Tensor
    """Of the samples and then of each guide: `[M, 1 + C]`."""
    levels: Tensor
    predicted: Tensor
    """The prediction in levels, and in the units of coefficients."""


class LiftingCodec(Module):
    """Every lifting codec is this module with four parts chosen.

    Args:
        predictor: None leaves samples unpredicted.
        base_step: the base layer's step as a share of the views' step. None has no base layer.
    """

    def __init__(
        self,
        predictor: SteeringKernel | None,
        graph: BlockGraph,
        transform: GraphLifting,
        rate: RateModel,
        base_step: float | None = None,
    ) -> None:
        super().__init__()
        self.predictor, self.graph, self.transform, self.rate = predictor, graph, transform, rate
        self.base_step = base_step
        self.integer_filters = False
        """Take filters from the last `snapshot` in floats too: faster, but with no gradient."""
        self._exported: Exported | None = None

    def tables(self) -> Tables:
        """All parts in integers, each table in the smallest type that holds it."""
        exact = copy.deepcopy(self).cpu().double()
        tables = exact.graph.tables() | exact.transform.tables()
        tables |= exact.rate.tables(exact.transform.levels)
        if exact.predictor is not None:
            tables |= exact.predictor.tables()
        if self.base_step:
            tables["base_step"] = np.array(round(256 * self.base_step))
        return {name: _narrowed(table) for name, table in tables.items()}

    def snapshot(self) -> Tables:
        """Export, and keep the result for the trellis's costs and for integer filters."""
        tables = self.tables()
        self._exported = Exported(tables)
        return tables

    @property
    def exported(self) -> Exported:
        if self._exported is None:
            self._exported = Exported(self.tables())
        return self._exported

    def forward(self, blocks: Data, chosen: Tensor) -> Outcome:
        """Code the blocks `chosen [B]` of a `block_graph`, whose references are decoded.

        In training mode the codec has run on these blocks too. Their green's tensor is then taken
        from that run, and one trellis runs through all of them.
        """
        surround = Surround(blocks, chosen, self.transform.tap_gains)
        runs = 0 * chosen if self.training or blocks.batch is None else blocks.batch[chosen]
        outcome = Outcome(quantiser := self.rate.start(surround, self.exported, runs))
        tensors = surround.around("tensor") / 1024
        shape = decompose(0 * tensors[:, 0], self.num)
        if self.predictor is not None:
            shape = self.predictor.estimate(tensors, (surround.around("turns") == 0).any(-1))
        for turn in range(3):
            outcome.modes.append(classify(shape, self.num))
            present = surround.turns[:, :OWN] == turn
            used = present & False if self.predictor is None else self.predictor.references(present)
            quantiser.begin_colour(used, turn)
            if surround.mask(turn).any():
                self._code_colour(outcome, shape, turn)
            quantiser.end_colour(turn)
            if turn == 0 and self.predictor is not None and self.predictor.own_tensor:
                own = decompose(self._green_tensor(surround), self.num)
                has_green = surround.mask(0).any(1)
                shape = Shape(*(a.where(has_green, b) for a, b in zip(own, shape, strict=True)))
        return outcome

    def _green_tensor(self, surround: Surround) -> Tensor:
        if self.training:
            return surround.own("tensor") / 1024
        levels, positions = surround.levels[:, _OWN_SLOTS], surround.positions[:, _OWN_SLOTS]
        return structure_tensor(levels / 64, surround.mask(0), positions, self.num)

    def _filters(self, surround: Surround, mode: Tensor, turn: int) -> Filters:
        mask = surround.mask(turn)
        if self.num.fixed or self.integer_filters:
            return self.exported.filters(mask, mode, surround.hexagonal, surround.levels)
        return self.transform.design(self.graph(mask, mode, surround.positions[:, _OWN_SLOTS]))

    def _predict(self, outcome: Outcome, filters: Filters, shape: Shape, turn: int) -> _Residuals:
        surround, batch = outcome.quantiser.surround, filters.batch
        guides, known = outcome.quantiser.guides(filters, outcome.modes[turn], turn)
        known = torch.cat([surround.levels[:, :OWN, None], known], -1)
        means = known.new_zeros(len(batch), known.shape[-1])
        if self.predictor is not None:
            greens = surround.mask(0).sum(1).to(known.dtype)
            targets = Targets(batch, filters.site, surround.positions, shape, greens, turn)
            means = self.predictor(known, surround.turns[:, :OWN] == turn, targets)
        predicted = self.num.round((means[:, 0] + MIDDLE) * surround.grain[batch])
        samples = surround.own("samples")[batch, filters.site] * surround.unit[batch]
        values = torch.cat([(samples - predicted)[:, None], guides - means[:, 1:]], 1)
        return _Residuals(values, means[:, 0], predicted)

    def _code_colour(self, outcome: Outcome, shape: Shape, turn: int) -> None:
        num, surround = self.num, outcome.quantiser.surround
        filters = self._filters(surround, outcome.modes[turn], turn)
        batch, site = filters.batch, filters.site
        unit, step = surround.unit[batch], surround.step[batch]
        residuals, lossless = self._predict(outcome, filters, shape, turn), unit == 1
        lifted = self.transform(residuals.values, filters)
        factors = num.round(self.transform.band_steps(), 8)[turn, filters.band] * filters.spread
        steps = num.floor(step * factors).clamp(min=16).masked_fill(lossless, 1)
        quantised = outcome.quantiser.quantise(
            Coefficients(
                lifted[:, 0], steps, lossless, lifted[:, 1:], residuals.levels, filters, shape, turn
            )
        )
        decoded = self.transform.inverse(quantised.values[:, None], filters)[:, 0]

        errors = ((decoded - residuals.values[:, 0]) / step).masked_fill(lossless, 0)
        outcome.distortion = outcome.distortion + errors.square().sum()
        outcome.bits = outcome.bits + quantised.bits
        outcome.relaxed_bits = outcome.relaxed_bits + quantised.relaxed_bits
        with torch.no_grad():
            samples = torch.floor((decoded + residuals.predicted) / unit + 0.5)
            samples = samples.clamp(min=0).minimum(surround.own("peak")[batch])
            levels = torch.floor(samples * torch.exp2(14 - surround.depth[batch])) - MIDDLE
            surround.levels[batch, OWN + site], outcome.samples[batch, site] = levels, samples
            outcome.indices[batch, site] = quantised.indices
            outcome.residuals[batch, site] = residuals.values[:, 0] / unit

    @torch.no_grad()
    def closed_loop(self, blocks: Data) -> tuple[Tensor, Tensor, float]:
        """Code whole pictures wave by wave, each block from this module's own reconstruction.

        Gives the samples and the indices, `[blocks, 64]` each, and the bits of the indices.
        """
        was_training, blocks, like = self.training, blocks.clone(), self.transform.tap_gains
        (samples, indices), bits = like.new_zeros(2, blocks.num_nodes, SITES), 0.0
        self.eval()
        for wave in blocks.wave[blocks.wave >= 0].unique():
            outcome = self(blocks, chosen := (blocks.wave == wave).nonzero()[:, 0])
            samples[chosen], indices[chosen] = outcome.samples, outcome.indices
            bits, surround = bits + float(outcome.bits), outcome.quantiser.surround
            fields = outcome.quantiser.fields() | {
                "levels": surround.levels[:, _OWN_SLOTS],
                "tensor": 1024 * self._green_tensor(surround),
            }
            for name, field in fields.items():
                blocks[name] = blocks[name].to(like.dtype)
                blocks[name][chosen] = field.to(like.dtype)
        self.train(was_training)
        return samples, indices, bits


def _narrowed(table: np.ndarray) -> np.ndarray:
    kinds = (np.uint8, np.int8, np.int16, np.int32)
    fits = (k for k in kinds if np.iinfo(k).min <= table.min() and table.max() <= np.iinfo(k).max)
    return table.astype(next(fits, np.int64))
