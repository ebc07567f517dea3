"""The recipe of the reference codec."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.engine import Tables
from lfgnn.codec.model import shipped_model
from lfgnn.errors import UsageError
from lfgnn.nn.host import upload
from lfgnn.nn.paper.gmrf import PlugInCovariance
from lfgnn.nn.reference import LearnedGraphs, ReferenceCodec
from lfgnn.nn.reference.blocks import Picture
from lfgnn.optics.geometry.viewmap import EMPTY
from lfgnn.training.pictures import Example, draw_examples
from lfgnn.training.recipe import Mosaic, Recipe
from lfgnn.training.validation import Validation


class ReferenceRecipe(Recipe):
    """The paper's graphs learn by their likelihood, and all else by rate and distortion.

    Args:
        qps: the range of QPs to train at.
        sites: how many sites of views to keep in memory, and to code at each refresh.
        batch: the blocks of a step that descends on rate and distortion.
        learning_rate: that of those steps.
        likelihood: False lets the paper's graphs learn by rate and distortion too.
        validation: the height and width of the simulated validation frame.
        domains: `sensor`, `display` or both: in which each frame is trained on.
    """

    module: ReferenceCodec

    def __init__(
        self,
        module: ReferenceCodec,
        qps: Sequence[float] = (10, 28),
        sites: int = 1_500_000,
        batch: int = 256,
        learning_rate: float = 0.01,
        likelihood: bool = True,
        validation: Sequence[int] = (384, 512),
        domains: Sequence[str] = ("sensor", "display"),
    ) -> None:
        if not domains or not set(domains) <= {"sensor", "display"}:
            raise UsageError(f"domains must hold sensor, display or both, not {domains}")
        if min(sites, batch, learning_rate) <= 0:
            raise UsageError("the recipe's sites, batch and learning_rate must be above 0")
        module.check_coder()
        self.module, self.qps, self.sites, self.batch = module, (qps[0], qps[1]), sites, batch
        self.learning_rate, self.domains = learning_rate, tuple(domains)
        self.validation = Validation((validation[0], validation[1]))
        self.graphs = None
        """The graphs that learn by likelihood. A subclass with its own `forward` does not."""
        if likelihood and type(module.graph).forward is LearnedGraphs.forward:
            self.graphs = module.graph

    def prepare(self, mosaics: Sequence[Mosaic], device: torch.device, seed: int) -> None:
        examples = draw_examples(mosaics, shipped_model("dglt").tables, self.qps, self.sites, seed)
        self.pictures = [_picture(example) for example in examples]

    @torch.no_grad()
    def refresh(self, progress: float, random: np.random.Generator) -> None:
        """Code the pictures, so that blocks have decoded neighbours, and sort the residuals."""
        self.module.eval()
        self.canvas = canvas = self.module.closed_loop(self.pictures).canvas
        self.module.train()
        like, residuals = canvas.samples, canvas.samples - canvas.prediction
        statistics = PlugInCovariance(self.module.settings["modes"], canvas.side**2, like)
        for colour in range(3 * (self.graphs is not None)):
            for numbers in canvas.batches(np.arange(len(residuals)), colour):
                own, observed = (
                    upload(numbers, like),
                    upload(canvas.colours[numbers] == colour, like),
                )
                statistics.add(residuals[own], observed, canvas.modes[own])
        S = statistics.paired_covariance()
        self.covariance = S / S.diagonal(0, 1, 2).mean(1).clamp(min=1e-6)[:, None, None]

    def _parameters(self) -> tuple[list[Tensor], list[Tensor]]:
        """Give those that learn by likelihood, and the others."""
        own = set(self.graphs.parameters()) if self.graphs else set()
        learning = [each for each in self.module.parameters() if each.requires_grad]
        return [each for each in learning if each in own], [p for p in learning if p not in own]

    def optimizer(self) -> torch.optim.Optimizer:
        graphs, others = self._parameters()
        optimizer = torch.optim.Adam([{"params": others}], self.learning_rate)
        optimizer.add_param_group({"params": graphs, "lr": 0.3, "betas": (0.9, 0.95)})
        return optimizer

    def step(self, progress: float, random: np.random.Generator) -> dict[str, Tensor]:
        scalars = {"loss": self.covariance.new_zeros(())}
        if self._parameters()[1]:
            output = self.module.replay(self.canvas, self.batch)
            scalars = {"loss": output.loss, "rate/relaxed": output.rate}
            scalars["distortion"] = output.distortion
        if isinstance(self.graphs, LearnedGraphs):
            scalars["loss"] = scalars["loss"] + self.graphs.loss(self.covariance)
        return scalars

    def report(self, writer: SummaryWriter, step: int) -> None:
        for name, parameter in self.module.named_parameters():
            writer.add_histogram(name, parameter.detach().cpu(), step)
        frame, grid = self.validation.frame()
        data = self.module.compress(frame, self.validation.qp, grid)
        errors = self.module.decompress(data).samples - frame.samples.astype(float)
        writer.add_scalar("validation/real_bps", 8 * len(data) / errors.size, step)
        writer.add_scalar("validation/real_psnr", 10 * np.log10(255**2 / np.mean(errors**2)), step)

    def export(self) -> Tables:
        return self.module.tables()


def _picture(example: Example) -> Picture:
    colours = example.picture.colours
    return Picture(
        samples=example.samples,
        colours=colours,
        step=example.picture.step / 256 or 1,
        peak=example.levels[1],
        mean=int(example.samples[colours != EMPTY].mean()),
        hexagonal=example.hexagonal,
    )
