import numpy as np
import pytest
import torch
from torch import nn
from torch_geometric import nn as geometric
from torch_geometric.nn import MessagePassing, models

from lfgnn.codec.core.program.machine import run_program
from lfgnn.codec.core.program.steps import read_program, write_program
from lfgnn.errors import UsageError
from lfgnn.nn.correction import OUT_CHANNELS, Correction, Neighbourhood
from lfgnn.nn.export.refusals import ExportError, mixing_layer
from lfgnn.nn.export.twin import Twin
from tests.second_decoder.program import Program as SecondProgram

RANDOM = np.random.default_rng(0)
GRAPH = Neighbourhood(
    inputs=15,
    layout=RANDOM.integers(-1, 15, (7, 4)),
    marks=np.column_stack([np.arange(7) == 0, RANDOM.normal(size=7)]),
    edge_index=np.array([[1, 2, 3, 4, 0, 0, 5, 6, 2, 3, 6], [0, 0, 0, 0, 1, 2, 1, 1, 1, 4, 4]]),
    edge_weight=RANDOM.uniform(0.2, 1, 11),
)
SIZES = {"in_channels": GRAPH.in_channels, "out_channels": OUT_CHANNELS}
INPUTS = torch.from_numpy(np.rint(RANDOM.standard_t(5, (300, 15)) * 256) / 256)


class Gated(MessagePassing):
    def __init__(self, in_channels, out_channels):
        super().__init__(aggr=["mean", "max", "min", "sum"])
        self.gate = nn.Linear(2 * in_channels + 2, 5)
        self.value = nn.Sequential(nn.Linear(in_channels, 5), nn.LayerNorm(5), nn.PReLU())
        self.out = nn.Linear(20 + in_channels, out_channels)

    def forward(self, x, edge_index, edge_attr):
        heard = self.propagate(edge_index, x=x, value=self.value(x), edge_attr=edge_attr)
        return self.out(torch.cat([nn.functional.gelu(heard), x], 1))

    def message(self, x_i, x_j, value_j, edge_attr):
        return self.gate(torch.cat([x_i, x_j - x_i, edge_attr], -1)).sigmoid() * value_j


class Own(nn.Module):
    """A linear layer, and then any function of its result and the edges."""

    def __init__(self, function):
        super().__init__()
        self.layer, self.function = nn.Linear(GRAPH.in_channels, OUT_CHANNELS), function

    def forward(self, x, edge_index):
        return self.function(self.layer(x), *edge_index)


def in_place(h, source, target):
    out = torch.zeros_like(h).index_add_(0, target, h[source].tanh())
    out[:, :3] = h[:, 3:6].softmax(-1)
    out[:, 5] += 1 / (1 + h.square().mean(1))
    return (2 - out) * torch.stack([h, -h]).max(0).values.clamp(max=1.5)


def compared(h, *_):
    out = torch.where(h > 0.1, h, 0.1 * h) * (h.abs() <= 1).float() + h.sign() * h.std(
        1, keepdim=True
    )
    out[out < -0.2] = 0
    return out + ((h > 0) & ~(h == h.amax(1, keepdim=True)))


class Stack(nn.Module):
    """`layers` of width 4, in turn. Those that pass messages get the edges."""

    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.ModuleList(
            [nn.Linear(GRAPH.in_channels, 4), *layers, nn.Linear(4, OUT_CHANNELS)]
        )

    def forward(self, x, edge_index):
        for layer in self.layers:
            x = layer(x, edge_index) if isinstance(layer, MessagePassing) else layer(x)
        return x


def with_a_shared_weight():
    first, second = nn.Linear(4, 4), nn.Linear(4, 4)
    second.weight = first.weight
    return Stack(first, nn.Tanh(), second)


def stock(kind, **keys):
    return lambda: kind(**SIZES, hidden_channels=6, num_layers=2, **keys)


NETWORKS = {
    "MLP": stock(models.MLP),
    "GCN": stock(models.GCN),
    "GraphSAGE": stock(models.GraphSAGE, dropout=0.1),
    "GIN": stock(models.GIN, norm="batch_norm", train_eps=True),
    "EdgeCNN": stock(models.EdgeCNN, jk="cat", act="silu"),
    "GAT": stock(models.GAT, heads=2, v2=True, edge_dim=2),
    "MessagePassing": lambda: Gated(**SIZES),
    "in place": lambda: Own(in_place),
    "shared layer": lambda: Stack(*[geometric.SAGEConv(4, 4), nn.PReLU()] * 2),
    "shared weight": with_a_shared_weight,
    "cached": lambda: Stack(
        geometric.SGConv(4, 4, cached=True), geometric.GCNConv(4, 4, cached=True)
    ),
    "no edge_dim": stock(models.GAT, v2=True),
    "norms over nodes": lambda: Stack(geometric.LayerNorm(4), nn.SiLU(), geometric.GraphNorm(4)),
    "norm by batch": stock(models.GCN, norm="layer_norm"),
    "std": lambda: Stack(geometric.SAGEConv(4, 4, aggr=["std", "softmax"])),
    "in place inside torch": lambda: Stack(geometric.GatedGraphConv(4, 1), nn.RMSNorm(4)),
}


def correction_of(network):
    """With a head that has an effect, and with statistics that training would have left."""
    correction = Correction(network, GRAPH)
    correction.fit_to_graph(INPUTS[:9].float())
    nn.init.normal_(correction.head.weight, std=0.3)
    correction(INPUTS.float())
    return correction.eval()


@pytest.mark.parametrize("name", NETWORKS)
def test_the_program_is_the_module(name):
    torch.manual_seed(0)
    correction = correction_of(NETWORKS[name]())
    twin, wanted = Twin(correction, INPUTS.float()), correction(INPUTS.float()).detach()
    assert torch.allclose(twin.in_floats(INPUTS.float()), wanted, atol=1e-4)

    twin.calibrate(INPUTS)
    program = read_program(write_program(twin.program()), GRAPH.inputs)
    extremes = torch.from_numpy(RANDOM.choice([-32767, 0, 32767], (40, 15)) / 256)
    inputs = torch.cat([INPUTS, extremes])
    results = run_program(program, (inputs * 256).numpy())
    assert np.array_equal(results, twin.in_fixed_point(inputs).detach() * 256)
    second = SecondProgram(write_program(program)["program"])
    assert [list(second(row)) for row in inputs[-45:-35] * 256] == results[-45:-35].tolist()
    error = results[: len(INPUTS)] / 256 - wanted.numpy()
    assert np.sqrt(np.mean(error**2)) < 0.002 + 0.02 * wanted.std()


def test_fixed_point_has_the_gradient_of_the_floats():
    torch.manual_seed(0)
    correction = correction_of(Gated(**SIZES))
    twin, inputs = Twin(correction, INPUTS.float()), INPUTS.float()
    twin.calibrate(inputs)
    ours, theirs = (
        torch.autograd.grad(run(inputs).square().sum(), list(correction.parameters()))
        for run in (twin.in_fixed_point, correction)
    )
    for got, wanted in zip(ours, theirs, strict=True):
        assert (got - wanted).norm() < 0.1 * wanted.norm()


def test_comparisons_agree_but_for_values_on_the_edge():
    torch.manual_seed(0)
    correction = correction_of(Own(compared))
    twin, wanted = Twin(correction, INPUTS.float()), correction(INPUTS.float()).detach()
    assert torch.allclose(twin.in_floats(INPUTS.float()), wanted, atol=1e-4)
    twin.calibrate(INPUTS)
    results = run_program(twin.program(), (INPUTS * 256).numpy())
    assert np.array_equal(results, twin.in_fixed_point(INPUTS).detach() * 256)
    assert (np.abs(results / 256 - wanted.numpy()).max(1) < 0.04).mean() > 0.85


def test_a_comparison_passes_no_gradient():
    correction = correction_of(Own(lambda h, *_: (h.relu() > 0).float()))
    twin = Twin(correction, INPUTS.float())
    twin.calibrate(INPUTS)
    twin.in_fixed_point(INPUTS).sum().backward()
    assert correction.head.weight.grad.any() and correction.network.layer.bias.grad is None


def test_a_failure_names_the_layer_and_a_way_out():
    with pytest.raises(ExportError, match=r"by max, min.*layers.1.aggr_module \(MedianAggregation"):
        Twin(correction_of(Stack(geometric.SAGEConv(4, 4, "median"))), INPUTS.float())
    with pytest.raises(UsageError, match=r"convs.0.lin_edge .*needs edge_dim=2"):
        correction_of(stock(models.GAT, edge_dim=3)())
    mixed = correction_of(Stack(nn.ReLU(), nn.Softmax(0), nn.ReLU()))
    assert mixing_layer(mixed, INPUTS.float()) == "network.layers.2 (Softmax)"


def test_a_new_correction_has_no_effect():
    correction = Correction(NETWORKS["GraphSAGE"](), GRAPH)
    twin = Twin(correction, INPUTS.float())
    twin.calibrate(INPUTS)
    assert not correction(INPUTS.float()).any()
    assert not run_program(twin.program(), (INPUTS * 256).numpy()).any()


def test_nodes_that_cannot_reach_the_first_cost_nothing():
    twin = Twin(correction_of(Own(lambda h, *_: h.relu())), INPUTS.float())
    twin.calibrate(INPUTS)
    assert [len(step.operands) for step in twin.program().steps if step.width > 2] == [1]


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda h, *_: h.sort(1).values, "`sort`"),
        (lambda h, *_: h.cumsum(1), "`cumsum`"),
        (lambda h, *_: h + torch.randn_like(h), "`randn_like` is random"),
        (lambda h, *_: h if h.sum() > 0 else -h, "branch on the data"),
        (lambda h, *_: h[h[:, 0].argsort()], "`sort`"),
        (lambda h, *_: h * h.max(1, keepdim=True).indices, "`max` gives places"),
        (lambda h, *_: h @ torch.ones(16, 40000) @ torch.ones(40000, 16), "narrower"),
    ],
)
def test_what_cannot_be_exported_is_named(function, named):
    with pytest.raises(ExportError, match=named):
        Twin(correction_of(Own(function)), INPUTS.float())
