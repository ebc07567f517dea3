"""Each learned part's gradient against finite differences."""

import pytest
import torch
from torch.func import functional_call

from lfgnn.codec.lifting.layout import OWN, positions
from lfgnn.nn.context.density import Density
from lfgnn.nn.context.model import ContextModel, Evidence
from lfgnn.nn.exact.graphs import LearnedGraphs
from lfgnn.nn.exact.lifting import GraphLifting
from lfgnn.nn.exact.steering import SteeringKernel, Targets

PLACES = torch.as_tensor(positions(True).T / 8).expand(2, -1, -1)


class Probe(torch.nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function, self.parts = function, torch.nn.ModuleDict(parts).double()

    def forward(self):
        return self.function(**self.parts)


def gradcheck(function, **parts):
    probe = Probe(function, **parts)
    names, values = zip(*probe.named_parameters(), strict=True)
    values = [(v + 0.1 * torch.randn_like(v)).detach().requires_grad_() for v in values]

    def run(*values):
        return functional_call(probe, dict(zip(names, values, strict=True)), ())

    return torch.autograd.gradcheck(run, values, fast_mode=True)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def test_kernel_parameters():
    slopes, values, present = 3 * randn(2, 4, 5, 2), randn(2, OWN, 1), torch.rand(2, OWN) < 0.4
    tensors = (slopes.mT @ slopes).flatten(2)[..., [0, 1, 3]]

    def predict(kernel):
        shape = kernel.estimate(tensors, torch.ones(2, 4, dtype=torch.bool))
        nodes = torch.tensor([0, 0, 1]), torch.tensor([3, 40, 9])
        return kernel(values, present, Targets(*nodes, PLACES, shape, 25 + 0 * shape.cos, 0))

    assert gradcheck(predict, kernel=SteeringKernel(powers=(0.2, 0.5, -0.3)))


def test_links_self_loops_and_taps():
    mask = torch.rand(2, 64) < 0.3
    signal, patterns = randn(int(mask.sum()), 1), []
    modes, real = torch.tensor([2, 8]), torch.arange(mask.sum(1).max()) < mask.sum(1)[:, None]

    def transform(graph, lifting):
        """The pattern stands still, and the export's rounding is left out: both are steps."""
        blocks = graph(mask, modes, PLACES[:, OWN:])
        weights = graph.on_samples(1000 * torch.cat(graph.weights(), 1), mask.numpy(), modes)
        blocks.edge_weight = weights[real[:, :, None] & real[:, None]]
        filters = lifting.design(blocks, patterns[0] if patterns else None)
        patterns.append(filters.pattern)
        coefficients = lifting(signal[filters.site.argsort().argsort()], filters)[:, 0]
        steps = lifting.band_steps()[1, filters.band] * filters.spread
        return coefficients / steps + filters.degree.log()

    assert gradcheck(transform, graph=LearnedGraphs(), lifting=GraphLifting(3))


def test_contexts_and_the_density():
    stages, energies = torch.randint(0, 16, (30, 18)), 5 * randn(30, 18).abs()
    values, guides, features, misfit = 3 * randn(30), randn(30, 9), randn(30, 30), randn(30, 18)
    indices, quantisers = torch.randint(-2, 3, (30,)).double(), torch.randint(0, 2, (30,))

    def bits(rate):
        torch.manual_seed(1)
        crossed = rate.cross(misfit, stages > 7, 0 * values, stages[:, 0] % 9, 1)
        inputs = torch.cat(
            [features, rate.messages(energies, stages).log2() - 6, torch.stack(crossed, 1) / 300], 1
        )
        means, log_scales = rate(Evidence(values, 1, guides, inputs, 6, 1 + stages[:, 1] % 15))
        relaxed = rate.density.relaxed_bits(values - means, log_scales)
        return relaxed + rate.density.index_bits(indices, quantisers, 16 + stages[:, 2] % 4)

    assert gradcheck(bits, rate=ContextModel())


def test_the_density_cannot_drift_from_its_table():
    density = Density()
    before = density.tables()["tail"]
    density.log_widths.data -= 3
    assert abs(density.tables()["tail"] - before).max() <= 1
