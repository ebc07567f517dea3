"""What the recipes of the lifting codecs share, and the likelihood recipe."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import MODES, SITES
from lfgnn.errors import StreamError, UsageError
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.nn.exact.graphs import LearnedGraphs
from lfgnn.nn.host import upload
from lfgnn.nn.paper.gmrf import PlugInCovariance
from lfgnn.training import figures
from lfgnn.training.export_check import check_export
from lfgnn.training.pictures import block_batch, draw_examples, filled_blocks
from lfgnn.training.recipe import Mosaic, Recipe
from lfgnn.training.validation import Validation


class LiftingRecipe(Recipe):
    """The base of the recipes for a `LiftingCodec`.

    Args:
        qps: the range of QPs to train at. Below 4 stands for lossless.
        sites: how many sites of views to keep in memory, at 5 to 21 bytes each.
        blocks: about how many blocks go through the real codec at each refresh.
        validation: the height and width of the simulated validation frame.
        domains: `sensor`, `display` or both: in which each frame is trained on.
    """

    module: LiftingCodec
    domains: tuple[str, ...] = ("sensor", "display")
    reports_all = True
    """Whether a report shows the kernels, and the module's estimate of the validation rate."""

    def __init__(
        self,
        module: LiftingCodec,
        qps: Sequence[float] = (4, 34),
        sites: int = 16_000_000,
        blocks: int = 40_000,
        validation: Sequence[int] = (384, 512),
        domains: Sequence[str] | None = None,
    ) -> None:
        self.module, self.qps, self.sites, self.blocks = module, (qps[0], qps[1]), sites, blocks
        self.validation = Validation((validation[0], validation[1]))
        self.domains = self.domains if domains is None else tuple(domains)
        if not self.domains or not set(self.domains) <= {"sensor", "display"}:
            raise UsageError(f"domains must hold sensor, display or both, not {domains}")
        try:
            module.snapshot()
        except StreamError as error:
            raise UsageError(f"the codec cannot run these modules: {error}") from error

    def prepare(self, mosaics: Sequence[Mosaic], device: torch.device, seed: int) -> None:
        check_export(self.module)
        self.device = device
        self.examples = draw_examples(mosaics, self.module.tables(), self.qps, self.sites, seed)

    def refresh(self, progress: float, random: np.random.Generator) -> None:
        """Code some of the examples, so that blocks have truly decoded references."""
        shuffled = [self.examples[number] for number in random.permutation(len(self.examples))]
        sites = np.cumsum([example.samples.size for example in shuffled])
        count = 1 + np.searchsorted(sites, SITES * self.blocks)
        self.pool = block_batch(
            sorted(shuffled[:count], key=lambda example: example.hexagonal), self.module.snapshot()
        )
        self.filled = filled_blocks(self.pool)

    @torch.no_grad()
    def residual_covariance(self, most_blocks: int | None = None) -> Tensor:
        """Estimate each mode's covariance, scaled to a mean variance of 1: `[9, 64, 64]`."""
        like = self.module.transform.tap_gains
        statistics = PlugInCovariance(MODES, SITES, like)
        stride = -(-len(self.filled) // (most_blocks or len(self.filled)))
        for chosen in self.filled[::stride].split(256):
            outcome = self.module(self.pool, chosen)
            residuals = outcome.residuals * upload(2.0 ** (8 - self.pool.depth[chosen, None]), like)
            for colour_index, modes in enumerate(outcome.modes):
                statistics.add(
                    residuals, upload(self.pool.colours[chosen] == colour_index, like), modes
                )
        covariance = statistics.paired_covariance()
        return covariance / covariance.diagonal(0, 1, 2).mean(1).clamp(min=1e-6)[:, None, None]

    def report(self, writer: SummaryWriter, step: int) -> None:
        codec = self.module
        for name, parameter in codec.named_parameters():
            writer.add_histogram(name, parameter.detach().cpu(), step)
        if isinstance(codec.graph, LearnedGraphs):
            figures.add_figure(writer, "graphs", figures.draw_graphs(codec.graph), step)
        if codec.predictor is not None and self.reports_all:
            figures.add_figure(writer, "kernels", figures.draw_kernels(codec.predictor), step)
        figures.add_figure(writer, "filters", figures.draw_filters(codec), step)
        for name, value in self.validation.measure(codec, self.reports_all).items():
            writer.add_scalar(f"validation/{name}", value, step)

    def export(self) -> Tables:
        check_export(self.module)
        return self.module.tables()


class Likelihood(LiftingRecipe):
    """The paper's training: the graphs alone, by descent on the GMRF's likelihood.

    Its kernels never change and its loss is no rate, so only the last report shows those.
    """

    reports_all = False

    def export(self) -> Tables:
        self.reports_all = True
        return super().export()

    def refresh(self, progress: float, random: np.random.Generator) -> None:
        super().refresh(progress, random)
        self.module.integer_filters = True
        self.covariance = self.residual_covariance()

    def optimizer(self) -> torch.optim.Optimizer:
        return graph_optimizer(self.module.graph)

    def step(self, progress: float, random: np.random.Generator) -> dict[str, Tensor]:
        graph = self.module.graph
        learned = isinstance(graph, LearnedGraphs)
        return {"loss": graph.loss(self.covariance) if learned else torch.zeros(())}  # type: ignore[operator]


def graph_optimizer(graph: torch.nn.Module) -> torch.optim.Optimizer:
    return torch.optim.Adam([{"params": list(graph.parameters())}], 0.3, betas=(0.9, 0.95))
