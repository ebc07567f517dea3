"""The lifting codec is one torch module, which predicts, transforms and quantises, and back."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import LEVEL_BITS, MIDDLE, OWN, SITES, UNKNOWN
from lfgnn.codec.model import QUANTISERS
from lfgnn.nn.arithmetic import Module, with_gradient_of
from lfgnn.nn.exact.blocks import Memory, Surround
from lfgnn.nn.exact.graphs import BlockGraph
from lfgnn.nn.exact.lifting import Filters, GraphLifting
from lfgnn.nn.exact.rate import Coefficients, Colour, Guides, RateModel, Search
from lfgnn.nn.exact.searches import Exported
from lfgnn.nn.exact.steering import SteeringKernel, Targets
from lfgnn.nn.exact.structure import Shape, classify, decompose, structure_tensor
from lfgnn.nn.host import host_copy, on_host, upload
from lfgnn.support.spelling import check_choice

_OWN_SLOTS = slice(OWN, UNKNOWN)


class Outcome(NamedTuple):
    """Holds coded blocks. Tensors of `[B, 64]` are zero on empty sites."""

    samples: Tensor
    indices: Tensor
    residuals: Tensor
    """These are the decoded samples, with gradients straight through the rounding, their nodes'
    indices, and the true samples less their prediction."""
    bits: Tensor
    relaxed_bits: Tensor
    distortion: Tensor
    """These three are totals. Distortion is the squared error of lossy blocks, in steps."""
    memory: Memory
    """Later blocks need these fields."""
    modes: tuple[Tensor, ...] = ()
    """Each colour has a mode for each block: `[B]`."""
    evidence: tuple[Any, ...] = ()
    """The rate model saw these inputs in each stage."""


class _Prediction(NamedTuple):
    levels: Tensor
    units: Tensor
    """The samples' prediction `[M]` in levels, and in the units of coefficients."""
    residuals: Tensor
    """The samples' residuals come first, and then each guide's: `[M, 1 + C]`."""


class LiftingCodec(Module):
    """Every lifting codec is this module with four parts chosen.

    Args:
        predictor: None leaves samples unpredicted.
        base_step: the base layer's step as a share of the views' step. None has no base layer.
        quantiser: `scaled` divides each coefficient's step by the norm of its synthesis vector.
            `uniform` gives all one step, as the paper does, and needs `AmplitudeGroups`.
    """

    def __init__(
        self,
        predictor: SteeringKernel | None,
        graph: BlockGraph,
        transform: GraphLifting,
        rate: RateModel,
        base_step: float | None = None,
        quantiser: str = "scaled",
    ) -> None:
        super().__init__()
        check_choice("quantiser", quantiser, QUANTISERS)
        self.predictor, self.graph, self.transform, self.rate = predictor, graph, transform, rate
        self.base_step, self.quantiser = base_step, quantiser
        self.integer_filters = False
        """Take filters from the last `snapshot`: faster than designing them, with no gradient."""
        self._exported: Exported | None = None

    def tables(self) -> Tables:
        """Export all parts in integers, each table in the smallest type that holds it."""
        exact = host_copy(self)
        tables = exact.graph.tables() | exact.transform.tables()
        tables |= exact.rate.tables(exact.transform.levels)
        if exact.predictor is not None:
            tables |= exact.predictor.tables()
        if self.quantiser == "uniform":
            del tables["band_steps"]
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

        Both stay on the host. In training mode the codec has run on these blocks too. Their
        green's tensor is then taken from that run, and one trellis runs through all of them.
        """
        like = self.transform.tap_gains
        surround = Surround(blocks, chosen, like)
        sources = surround.host_colours[:, :OWN] == np.arange(3)[:, None, None]
        sources = sources & False if self.predictor is None else self.predictor.references(sources)
        search, kernels = self._search(blocks, surround), self._filter_kernels()
        sites, total = like.new_zeros(len(surround), SITES), like.new_zeros(())
        memory = self.rate.recall(surround) | {"levels": sites}
        outcome = Outcome(sites, sites, sites, total, total, total, memory)
        shape = self._estimated_shape(surround)
        for colour_index in range(3):
            if colour_index == 1 and self.predictor is not None and self.predictor.own_tensor:
                own = decompose(self._green_tensor(surround, outcome.memory), self.num)
                has_green = upload(surround.mask(0).sum(1) > 0, like)
                shape = Shape(*(a.where(has_green, b) for a, b in zip(own, shape, strict=True)))
            mode = classify(shape, self.num)
            outcome = outcome._replace(modes=(*outcome.modes, mode))
            if surround.mask(colour_index).any():
                filters = self._filters(surround, mode, colour_index, kernels)
                colour = Colour(colour_index, surround, sources, shape, mode, filters)
                outcome = self._code_colour(colour, outcome, search)
        return outcome

    def _search(self, blocks: Data, surround: Surround) -> Search:
        """Return the codec's trellis. Outside training it restarts with each picture's wave."""
        runs = np.zeros(len(surround), np.int64)
        if not self.training:
            pictures = 0 if blocks.batch is None else surround.host("batch")
            runs = surround.host("wave") + (pictures << 32)
        runs[surround.host("fraction") == 0] = -1
        return lambda values, scales, batch: self.exported.search(values, scales, runs[batch])

    def _filter_kernels(self) -> Exported | None:
        """Return the kernels for the filters, or for their pattern. Fixed point needs none."""
        if self.integer_filters:
            return self.exported
        if self.num.fixed:
            return None
        return Exported(self.graph.tables() | self.transform.tables() | {"rounding": np.array(0)})

    def _filters(
        self, surround: Surround, mode: Tensor, colour_index: int, kernels: Exported | None
    ) -> Filters:
        mask, pattern = torch.from_numpy(surround.mask(colour_index)), None
        if kernels is not None:
            hexagonal = torch.from_numpy(surround.host("hexagonal"))
            filters = kernels.filters(mask, mode, hexagonal, surround.step)
            if self.integer_filters:
                return filters
            pattern = filters.pattern
        graph = self.graph(mask, mode, surround.positions[:, _OWN_SLOTS])
        return self.transform.design(graph, pattern)

    def _estimated_shape(self, surround: Surround) -> Shape:
        tensors = surround.around("tensor") / 1024
        if self.predictor is None:
            return decompose(0 * tensors[:, 0], self.num)
        return self.predictor.estimate(tensors, (surround.around("colours") == 0).any(-1))

    def _green_tensor(self, surround: Surround, memory: Memory) -> Tensor:
        if self.training:
            return surround.own("tensor") / 1024
        greens, positions = surround.own("colours") == 0, surround.positions[:, _OWN_SLOTS]
        return structure_tensor(memory["levels"] / 64, greens, positions, self.num)

    def _predict(self, colour: Colour, guides: Guides) -> _Prediction:
        surround, colour_index, filters = colour.surround, colour.number, colour.filters
        batch, levels = filters.batch, surround.around("levels").flatten(1)
        known = torch.cat([levels[..., None], guides.at_references], -1)
        means = known.new_zeros(len(batch), known.shape[-1])
        if self.predictor is not None:
            greens = upload(surround.mask(0).sum(1), known, True)
            targets = Targets(
                batch=torch.from_numpy(filters.pattern.batch),
                site=torch.from_numpy(filters.pattern.site),
                positions=surround.positions,
                shape=colour.shape,
                greens=greens,
                colour_index=colour_index,
            )
            means = self.predictor(known, torch.from_numpy(colour.sources[colour_index]), targets)
        levels = means[:, 0] + surround.own("start")[batch, colour_index]
        units = self.num.round((levels + MIDDLE) * surround.level_unit[batch])
        samples = surround.own("samples")[batch, filters.site] * surround.unit[batch]
        residuals = torch.cat([(samples - units)[:, None], guides.at_nodes - means[:, 1:]], 1)
        return _Prediction(levels, units, residuals)

    def _transform(self, colour: Colour, prediction: _Prediction) -> Coefficients:
        num, surround, filters = self.num, colour.surround, colour.filters
        colour_index = colour.number
        lifted = self.transform(prediction.residuals, filters)
        band_steps = num.round(self.transform.band_steps(), 8)[colour_index]
        factors = band_steps.index_select(0, filters.band)
        lossless = surround.unit[filters.batch] == 1
        steps = surround.step[filters.batch]
        if self.quantiser == "scaled":
            steps = num.floor(steps * factors * filters.spread).clamp(min=16)
        return Coefficients(
            values=lifted[:, 0],
            steps=steps.masked_fill(lossless, 1),
            lossless=lossless,
            guides=lifted[:, 1:],
            prediction=prediction.levels,
            filters=filters,
            shape=colour.shape,
            colour_index=colour_index,
            coded=surround.own("flat")[filters.batch, colour_index] == 0,
        )

    def _code_colour(self, colour: Colour, so_far: Outcome, search: Search) -> Outcome:
        surround, batch = colour.surround, colour.filters.batch
        guides = self.rate.guide(colour, so_far.memory)
        prediction = self._predict(colour, guides)
        coefficients = self._transform(colour, prediction)
        quantised = self.rate.quantise(coefficients, colour, guides, so_far.memory, search)
        decoded = self.transform.inverse(quantised.values[:, None], colour.filters)[:, 0]
        residuals, coded = prediction.residuals[:, 0], coefficients.coded
        errors = (decoded - residuals) / surround.step[batch] * (coded & ~coefficients.lossless)

        sites, unit = (batch, colour.filters.site), surround.unit[batch]
        samples = (decoded + prediction.units) / unit
        samples = with_gradient_of(samples, torch.floor(samples.detach() + 0.5))
        samples = samples.clamp(min=0).minimum(surround.own("peak")[batch])
        samples = samples.where(coded, surround.own("samples")[sites])
        with torch.no_grad():
            levels = torch.floor(samples * torch.exp2(LEVEL_BITS - surround.depth[batch])) - MIDDLE
            memory = so_far.memory | (quantised.memory or {})
            memory["levels"] = memory["levels"].index_put(sites, levels)
            so_far = so_far._replace(
                indices=so_far.indices.index_put(sites, quantised.indices * coded),
                residuals=so_far.residuals.index_put(sites, residuals / unit),
            )
        return so_far._replace(
            samples=so_far.samples.index_put(sites, samples),
            bits=so_far.bits + quantised.bits,
            relaxed_bits=so_far.relaxed_bits + quantised.relaxed_bits,
            distortion=so_far.distortion + errors.square().sum(),
            memory=memory,
            evidence=so_far.evidence + quantised.evidence,
        )

    @torch.no_grad()
    def closed_loop(self, blocks: Data) -> tuple[Tensor, Tensor, float]:
        """Code whole pictures wave by wave, each block from this module's own reconstruction.

        Gives the samples and the indices, `[blocks, 64]` each and on the host, and the bits of the
        indices.
        """
        was_training, blocks, like = self.training, blocks.clone().cpu(), self.transform.tap_gains
        samples, indices = (torch.zeros_like(blocks.samples, dtype=like.dtype) for _ in range(2))
        bits, waves = 0.0, on_host(blocks.wave)
        self.eval()
        for wave in np.unique(waves[waves >= 0]):
            outcome = self(blocks, chosen := torch.from_numpy(np.flatnonzero(waves == wave)))
            samples[chosen], indices[chosen] = outcome.samples.cpu(), outcome.indices.cpu()
            bits += float(outcome.bits)
            tensor = 1024 * self._green_tensor(Surround(blocks, chosen, like), outcome.memory)
            for name, field in (outcome.memory | {"tensor": tensor}).items():
                blocks[name] = blocks[name].to(like.dtype)
                blocks[name][chosen] = field.cpu()
        self.train(was_training)
        return samples, indices, bits


def _narrowed(table: np.ndarray) -> np.ndarray:
    kinds = (np.uint8, np.int8, np.int16, np.int32)
    fits = (k for k in kinds if np.iinfo(k).min <= table.min() and table.max() <= np.iinfo(k).max)
    return table.astype(next(fits, np.int64))
