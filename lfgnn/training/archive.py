"""Learns the weights from which the archive codec starts its fit to a frame."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.archive.chunks import TileCoder
from lfgnn.codec.archive.fit.efforts import EFFORTS, SIZES, Size
from lfgnn.codec.archive.fit.examples import choose_places, predictor_examples
from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.fit.start import model_phases, model_weights, starting_header, table_name
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor.causal_graph import OTHER_INPUTS
from lfgnn.codec.archive.predictor.sweep import RECORD_TAIL
from lfgnn.codec.core.dense_layers import PHASES, UNIT, Networks
from lfgnn.codec.core.levels import find_levels, rank_table
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.engine import Tables
from lfgnn.codec.fit.weights import round_finely
from lfgnn.codec.model import Model, shipped_model
from lfgnn.errors import InputError
from lfgnn.nn.archive.layers import ArchiveNetwork
from lfgnn.nn.archive.predictor import ArchivePredictor, tile_graph
from lfgnn.training.descent import SoapOptimizer
from lfgnn.training.export_check import check_network
from lfgnn.training.figures import add_figure, draw_bits
from lfgnn.training.recipe import Mosaic, Recipe

_MOST_FRAMES = 64
_BASIS_EXAMPLES = 2048
"""Examples for each network from which the optimiser's bases are taken."""
_REPORTED_TILE = (128, 192)

_FrameExamples = tuple[np.ndarray, np.ndarray]
"""One frame's inputs and bins."""
_Drawn = dict[tuple[str, int], list[_FrameExamples]]
"""By the name of the size and the number of the network."""


class ArchiveRecipe(Recipe):
    """Minimises the lossless code length, for every size of network at once.

    Args:
        examples: how many samples to keep in memory, at about 600 bytes each.
        batch: samples a step, for each size and Bayer phase.
        learning_rate: the highest.
        from_shipped: begin with the shipped weights, and not with random ones.
    """

    module: torch.nn.ModuleDict

    def __init__(
        self,
        examples: int = 2_000_000,
        batch: int = 256,
        learning_rate: float = 0.005,
        from_shipped: bool = True,
    ) -> None:
        self.examples, self.batch, self.learning_rate = examples, batch, learning_rate
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.module = torch.nn.ModuleDict({s.name: _network(s, from_shipped) for s in SIZES})

    def prepare(self, mosaics: Sequence[Mosaic], device: torch.device, seed: int) -> None:
        """Draw examples through the codec itself, from each of up to 64 frames."""
        random = np.random.default_rng(seed)
        chosen = random.permutation(len(mosaics))[:_MOST_FRAMES]
        drawn: _Drawn = {(size.name, network): [] for size in SIZES for network in range(PHASES)}
        for number in chosen:
            mosaic = mosaics[int(number)]
            if min(mosaic.sensor.shape) >= 2 and np.ptp(mosaic.samples):
                self._draw(mosaic, self.examples // len(chosen), random, drawn)
                self._reported = mosaic
        if not all(drawn.values()):
            raise InputError("every frame is flat, so there is nothing to learn from")
        self._pools = {
            size.name: _Pool([drawn.pop((size.name, n)) for n in range(PHASES)], device)
            for size in SIZES
        }

    def optimizer(self) -> torch.optim.Optimizer:
        """Return an optimizer much like the one that fits each frame."""
        self._optimizer = SoapOptimizer(self.module.parameters(), self.learning_rate)
        return self._optimizer

    @torch.no_grad()
    def refresh(self, progress: float, random: np.random.Generator) -> None:
        """Turn the optimiser's bases to what each layer reads by now."""
        for name, network in self._networks().items():
            values = network.values(self._pools[name].batch(_BASIS_EXAMPLES)[0])
            for matrix, (start, stop, _) in zip(network.weights, network.spans, strict=True):
                self._optimizer.update_basis(matrix, values[..., start:stop])

    def step(self, progress: float, random: np.random.Generator) -> dict[str, torch.Tensor]:
        """Return the bits a sample of each size, and their mean."""
        scalars = {}
        for name, network in self._networks().items():
            inputs, bins = self._pools[name].batch(self.batch)
            scalars[f"bps/{name}"] = network.bits(network(inputs), bins).mean()
        return {"loss": torch.stack(list(scalars.values())).mean(), **scalars}

    def report(self, writer: SummaryWriter, step: int) -> None:
        """Log weight histograms, and one tile's estimated and real rates, with no fit."""
        for name, matrix in self.module.named_parameters():
            writer.add_histogram(name, matrix.detach().cpu(), step)
        samples, header = (
            self._reported.samples,
            self._header(self._reported, EFFORTS["default"].largest),
        )
        header = replace(header, tiling=Tiling(header.tiling.shape, _REPORTED_TILE))
        tile = int(header.tiling.number(*(side // 2 for side in samples.shape)))
        box, predictor = header.tiling.box(tile), header.predictor
        assert predictor is not None
        ranks = rank_table(header.levels).take(samples[box.slices])
        with torch.no_grad():
            graph = tile_graph(ranks, predictor.graph, box.top, box.left)
            bits = ArchivePredictor(predictor, len(header.levels))(graph).bits
        chunk, _ = TileCoder(header).predict(ranks, box, None)
        writer.add_scalar("validation/estimated_bps", bits.mean(), step)
        writer.add_scalar("validation/real_bps", 8 * len(chunk) / ranks.size, step)
        add_figure(writer, "validation/bits", draw_bits(bits.view(ranks.shape).numpy()), step)

    def export(self) -> Tables:
        """Return each size's layers as int16, and check that the codec runs them so."""
        model = Model("archive", self._tables())
        for size, network in zip(SIZES, self._networks().values(), strict=True):
            check_network(network, model, size)
        return model.tables

    def _tables(self) -> Tables:
        return {
            table_name(size, depth): round_finely(matrix.detach().cpu().numpy())
            for size, network in zip(SIZES, self._networks().values(), strict=True)
            for depth, matrix in enumerate(network.weights)
        }

    def _networks(self) -> dict[str, ArchiveNetwork]:
        return {name: n for name, n in self.module.items() if isinstance(n, ArchiveNetwork)}

    def _header(self, mosaic: Mosaic, size: Size) -> Header:
        quality = Quality.stepped(find_levels(mosaic.samples), 1)
        model, sites = Model("archive", self._tables()), EFFORTS["default"].sites
        return starting_header(mosaic.samples, mosaic.sensor, quality, model, size, sites)

    def _draw(self, mosaic: Mosaic, count: int, random: np.random.Generator, drawn: _Drawn) -> None:
        """Add about `count` examples for each size. A mono frame trains every phase."""
        bayer = mosaic.sensor.bayer
        for size in SIZES:
            header = self._header(mosaic, size)
            ((patches, share),) = choose_places(header.tiling, count, 1, random)
            examples = predictor_examples(mosaic.samples, header, patches, None, share=share)
            for phase, network in enumerate(model_phases("rggb" if bayer == "none" else bayer)):
                own = examples.of_network(phase, PHASES)
                if len(own):
                    inputs = examples.records[own, :-RECORD_TAIL].view(np.int16)
                    drawn[size.name, network].append((inputs, examples.targets[own]))


class _Pool:
    """The examples of one size's networks, on the device."""

    def __init__(self, networks: list[list[_FrameExamples]], device: torch.device) -> None:
        counts = torch.tensor([[sum(len(bins) for _, bins in frames)] for frames in networks])
        self._starts, self._counts = (counts.cumsum(0) - counts).to(device), counts.to(device)
        parts = zip(*itertools.chain(*networks), strict=True)
        self._inputs, self._bins = (torch.from_numpy(np.concatenate(p)).to(device) for p in parts)

    def batch(self, count: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Draw inputs `[networks, count, inputs]`, and their bins `[networks, count, 2]`."""
        draws = torch.randint(1 << 30, (len(self._counts), count), device=self._counts.device)
        rows = self._starts + draws % self._counts
        return self._inputs[rows].float() / UNIT, self._bins[rows]


def _network(size: Size, from_shipped: bool) -> ArchiveNetwork:
    if from_shipped:
        return ArchiveNetwork.of(Networks.exactly(model_weights(shipped_model("archive"), size)))
    return ArchiveNetwork(size.near + size.far + OTHER_INPUTS, size.hidden)
