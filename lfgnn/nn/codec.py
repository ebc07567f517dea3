"""The lifting codec as one torch module: predict, transform, quantise, and undo the three."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import MIDDLE, OWN, UNKNOWN
from lfgnn.nn.arithmetic import Module
from lfgnn.nn.blocks import Surround
from lfgnn.nn.context import Context
from lfgnn.nn.exported import Exported
from lfgnn.nn.graphs import DistanceGraph, LearnedGraphs
from lfgnn.nn.lifting import Filters, GraphLifting
from lfgnn.nn.rate import AmplitudeGroups, Coefficients, ContextModel, Quantised
from lfgnn.nn.steering import SteeringKernel, Targets
from lfgnn.nn.structure import Shape, classify, decompose, structure_tensor


class Outcome(NamedTuple):
    """Coded blocks. Tensors of `[B, 64]` are by site, and zero on empty ones."""

    samples: Tensor
    residuals: Tensor
    """Samples less their prediction."""
    indices: Tensor
    modes: Tensor
    """For each colour: `[B, 3]`."""
    bits: Tensor
    relaxed_bits: Tensor
    distortion: Tensor
    """The sum of the squared errors of lossy blocks, in steps."""
    fields: dict[str, Tensor]
    """What later blocks need of these."""


class LiftingCodec(Module):
    """Every lifting codec is this module with four parts chosen.

    Args:
        predictor: None leaves samples unpredicted.
        base_step: the base layer's step as a share of the views' step. None has no base layer.
    """

    def __init__(
        self,
        predictor: SteeringKernel | None,
        graph: DistanceGraph | LearnedGraphs,
        transform: GraphLifting,
        rate: AmplitudeGroups | ContextModel,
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
        parts = (self.predictor, self.graph, self.transform, self.rate)
        predictor, graph, transform, rate = (
            part and copy.deepcopy(part).cpu().double() for part in parts
        )
        tables = graph.tables() | transform.tables() | rate.tables(transform.levels)  # type: ignore[union-attr,call-arg,operator]
        tables |= predictor.tables() if predictor else {}  # type: ignore[call-arg]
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
        """Code the blocks `chosen [B]` of a `block_graph`, whose references are decoded."""
        num, like = self.num, self.transform.tap_gains
        surround = Surround(blocks, chosen, like)
        context = Context(surround, num) if isinstance(self.rate, ContextModel) else None
        tensors, has_green = (
            surround.around("tensor") / 1024,
            (surround.around("turns") == 0).any(-1),
        )
        shape = (
            self.predictor.estimate(tensors, has_green)
            if self.predictor
            else decompose(tensors[:, 0], num)
        )
        tensor, planes = torch.zeros_like(tensors[:, 0]), like.new_zeros(3, len(chosen), 64)
        modes, totals = [], like.new_zeros(3)
        for turn in range(3):
            modes.append(classify(shape, num))
            if context is not None and isinstance(self.rate, ContextModel):
                present = surround.turns[:, :OWN] == turn
                references = (
                    self.predictor.references(present) if self.predictor else present & False
                )
                self.rate.begin_colour(context, references, turn)
            if surround.mask(turn).any():
                totals = totals + self._code_colour(
                    surround, context, shape, modes[-1], turn, planes
                )
            if context is not None and isinstance(self.rate, ContextModel):
                self.rate.end_colour(context, turn)
            if turn == 0 and self.predictor:
                tensor, shape = self._measure_green(surround, shape)
        fields = {"levels": surround.levels[:, OWN:UNKNOWN], "tensor": 1024 * tensor}
        fields |= context.fields() if context else {}
        return Outcome(*planes, torch.stack(modes, 1), *totals, fields)  # type: ignore[call-arg]

    def _measure_green(self, surround: Surround, shape: Shape) -> tuple[Tensor, Shape]:
        """The decoded green's tensor, and the shape that steers red and blue."""
        mask, own = surround.mask(0), slice(OWN, UNKNOWN)
        tensor = structure_tensor(
            surround.levels[:, own] / 64, mask, surround.positions[:, own], self.num
        )
        if self.predictor and self.predictor.own_tensor:
            pairs = zip(decompose(tensor, self.num), shape, strict=True)
            shape = Shape(*(torch.where(mask.any(1), new, old) for new, old in pairs))
        return tensor, shape

    def _filters(self, surround: Surround, mode: Tensor, turn: int) -> Filters:
        mask = surround.mask(turn)
        if self.num.fixed or self.integer_filters:
            return self.exported.filters(mask, mode, surround.hexagonal, surround.levels)
        return self.transform.design(self.graph(mask, mode, surround.positions[:, OWN:]))

    def _code_colour(
        self,
        surround: Surround,
        context: Context | None,
        shape: Shape,
        mode: Tensor,
        turn: int,
        planes: Tensor,
    ) -> Tensor:
        """Fill in samples, residuals and indices. Gives bits, relaxed bits and distortion."""
        num, filters = self.num, self._filters(surround, mode, turn)
        batch, site = filters.batch, filters.site
        unit, lossless = torch.exp2(surround.fraction)[batch], surround.fraction[batch] == 0
        known, guides, support = surround.levels[:, :OWN, None], unit.new_zeros(len(site), 0), unit
        if context is not None and isinstance(self.rate, ContextModel):
            guides, support = self.rate.guides(context, filters, mode, turn)
            known = torch.cat([known, context.guides[:, :OWN]], -1)
        means = known.new_zeros(len(site), known.shape[-1])
        if self.predictor:
            greens = surround.mask(0).sum(1).to(unit.dtype)
            targets = Targets(batch, site, surround.positions, shape, greens, turn)
            means = self.predictor(known, surround.turns[:, :OWN] == turn, targets)
        predicted = num.round((means[:, 0] + MIDDLE) * surround.grain()[batch])
        residuals = surround.own("samples")[batch, site] * unit - predicted
        lifted = self.transform(torch.cat([residuals[:, None], guides - means[:, 1:]], 1), filters)

        factors = num.round(self.transform.band_steps(), 8)[turn, filters.band] * filters.spread
        steps = num.floor(surround.step[batch] * factors).clamp(min=16).masked_fill(lossless, 1)
        coefficients = Coefficients(
            lifted[:, 0], steps, lossless, lifted[:, 1:], means[:, 0], support, filters, shape, turn
        )
        quantised = self._quantise(coefficients, surround, context)

        decoded = self.transform.inverse(quantised.values[:, None], filters)[:, 0]
        errors = ((decoded - residuals) / surround.step[batch]).masked_fill(lossless, 0)
        samples = torch.floor((decoded + predicted).detach() / unit + 0.5)
        samples = samples.clamp(min=0).minimum(surround.own("peak")[batch])
        levels = torch.floor(samples * torch.exp2(14 - surround.depth[batch])) - MIDDLE
        surround.levels[batch, OWN + site] = levels
        planes[:, batch, site] = torch.stack(
            [samples, residuals / unit, quantised.indices]
        ).detach()
        return torch.stack([quantised.bits, quantised.relaxed_bits, errors.square().sum()])

    def _quantise(
        self, coefficients: Coefficients, surround: Surround, context: Context | None
    ) -> Quantised:
        if context is None:
            return self.rate(coefficients)
        pictures = None if self.training else surround.blocks.batch
        runs = torch.zeros_like(surround.chosen) if pictures is None else pictures[surround.chosen]
        return self.rate(coefficients, context, self.exported, runs)

    @torch.no_grad()
    def closed_loop(self, blocks: Data) -> tuple[Tensor, Tensor, float]:
        """Code whole pictures wave by wave, each block from this module's own reconstruction.

        Gives the samples and the indices, `[blocks, 64]` each, and the bits of the indices.
        """
        blocks, like, bits = blocks.clone(), self.transform.tap_gains, 0.0
        samples, indices = like.new_zeros(2, blocks.num_nodes, 64)
        for wave in blocks.wave[blocks.wave >= 0].unique():
            chosen = (blocks.wave == wave).nonzero()[:, 0]
            outcome = self(blocks, chosen)
            samples[chosen], indices[chosen] = outcome.samples, outcome.indices
            bits += float(outcome.bits)
            for name, field in outcome.fields.items():
                blocks[name] = blocks[name].to(like.dtype)
                blocks[name][chosen] = field.to(like.dtype)
        return samples, indices, bits


def _narrowed(table: np.ndarray) -> np.ndarray:
    kinds = (np.uint8, np.int8, np.int16, np.int32)
    fits = (k for k in kinds if np.iinfo(k).min <= table.min() and table.max() <= np.iinfo(k).max)
    return table.astype(next(fits, np.int64))
