"""Learns the weights from which the archive codec starts its fit to a frame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.archive.entropy.chunks import TileCoder
from lfgnn.codec.archive.fit.efforts import EFFORTS, SIZES, Size
from lfgnn.codec.archive.fit.examples import choose_patches, predictor_examples
from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.fit.rounding import round_finely
from lfgnn.codec.archive.fit.start import model_phases, model_weights, starting_header, table_name
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor.causal_graph import OTHER_INPUTS
from lfgnn.codec.archive.predictor.dense_layers import PHASES, UNIT, Networks
from lfgnn.codec.archive.predictor.recorder import RECORD_TAIL
from lfgnn.codec.archive.predictor.sample_levels import find_levels, rank_table
from lfgnn.codec.archive.tiles import Tiling
from lfgnn.codec.engine import Tables
from lfgnn.codec.model import Model, shipped_model
from lfgnn.errors import InputError
from lfgnn.nn.archive.layers import ArchiveNetwork
from lfgnn.nn.archive.predictor import ArchivePredictor, tile_graph
from lfgnn.training.archive_optimizer import SoapOptimizer
from lfgnn.training.recipe import Mosaic, Recipe

_MOST_FRAMES = 64
_REPORTED_TILE = (128, 192)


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
        self._device = device
        self._pools: dict[tuple[str, int], list[tuple[np.ndarray, np.ndarray]]] = {
            (size.name, network): [] for size in SIZES for network in range(PHASES)
        }
        for number in chosen:
            mosaic = mosaics[int(number)]
            if min(mosaic.sensor.shape) >= 2 and np.ptp(mosaic.samples):
                self._draw(mosaic, self.examples // len(chosen), random)
                self._reported = mosaic
        if not all(self._pools.values()):
            raise InputError("every frame is flat, so there is nothing to learn from")

    def optimizer(self) -> torch.optim.Optimizer:
        """The same one that fits each frame."""
        return SoapOptimizer(self.module.parameters(), self.learning_rate)

    def step(self, progress: float, random: np.random.Generator) -> dict[str, torch.Tensor]:
        """The bits a sample of each size, and their mean."""
        scalars = {}
        for name, network in self._networks().items():
            batches = [self._batch(self._pools[name, n], random) for n in range(PHASES)]
            inputs, bins = (
                torch.from_numpy(np.stack(part)).to(self._device)
                for part in zip(*batches, strict=True)
            )
            scalars[f"bps/{name}"] = network.bits(network(inputs / UNIT), bins).mean()
        return {"loss": torch.stack(list(scalars.values())).mean(), **scalars}

    def report(self, writer: SummaryWriter, step: int) -> None:
        """Weight histograms, and one tile's estimated rate beside its real one, with no fit."""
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
        writer.add_image("validation/bits", (bits / 12).clamp(0, 1).view(1, *ranks.shape), step)

    def export(self) -> Tables:
        """Each size's layers as int16."""
        return {
            table_name(size, depth): round_finely(matrix.detach().cpu().numpy())
            for size, network in zip(SIZES, self._networks().values(), strict=True)
            for depth, matrix in enumerate(network.weights)
        }

    def _networks(self) -> dict[str, ArchiveNetwork]:
        return {name: n for name, n in self.module.items() if isinstance(n, ArchiveNetwork)}

    def _header(self, mosaic: Mosaic, size: Size) -> Header:
        quality = Quality.stepped(find_levels(mosaic.samples), 1)
        model, sites = Model("archive", self.export()), EFFORTS["default"].sites
        return starting_header(mosaic.samples, mosaic.sensor, quality, model, size, sites)

    def _draw(self, mosaic: Mosaic, count: int, random: np.random.Generator) -> None:
        """Add about `count` examples to each size's pools. A mono frame teaches every phase."""
        bayer = mosaic.sensor.bayer
        for size in SIZES:
            header = self._header(mosaic, size)
            (patches,) = choose_patches(header.tiling, count, 1, random)
            examples = predictor_examples(mosaic.samples, header, patches, None)
            for phase, network in enumerate(model_phases("rggb" if bayer == "none" else bayer)):
                own = examples.of_network(phase, PHASES)
                if len(own):
                    inputs = examples.records[own, :-RECORD_TAIL].view(np.int16)
                    self._pools[size.name, network].append((inputs, examples.targets[own]))

    def _batch(
        self, pool: list[tuple[np.ndarray, np.ndarray]], random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Inputs and bins from eight frames."""
        frames = [pool[n] for n in np.resize(random.permutation(len(pool)), 8)]
        rows = [random.integers(len(bins), size=-(-self.batch // 8)) for _, bins in frames]
        inputs, bins = (
            np.concatenate([array[some] for array, some in zip(part, rows, strict=True)])
            for part in zip(*frames, strict=True)
        )
        return inputs, bins


def _network(size: Size, from_shipped: bool) -> ArchiveNetwork:
    if from_shipped:
        return ArchiveNetwork.of(Networks.exactly(model_weights(shipped_model("archive"), size)))
    return ArchiveNetwork(size.near + size.far + OTHER_INPUTS, size.hidden)
