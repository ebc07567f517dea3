import numpy as np
import pytest
import torch
from torch_geometric.utils import to_dense_adj

from lfgnn.codec.lifting.layout import LINKS, OWN, positions
from lfgnn.codec.lifting.model_tables import graph_weights
from lfgnn.nn.exact.graphs import DistanceGraph, LearnedGraphs
from lfgnn.nn.linalg import log_determinant_by_halves
from lfgnn.nn.paper.gmrf import (
    PlugInCovariance,
    generalized_laplacian,
    schur_complement,
)
from lfgnn.training.lifting import Likelihood, graph_optimizer

PLACES = torch.as_tensor(positions(False).T[OWN:] / 8)[None]
INCIDENCE = np.concatenate([np.eye(64)[LINKS[0]] - np.eye(64)[LINKS[1]], np.eye(64)])
"""A row for each link, then for each self loop."""


def laplacian(weights):
    return INCIDENCE.T @ (weights[:, None] * INCIDENCE)


@pytest.fixture(scope="module")
def truth():
    """A graph in which a third of the weights are zero, and samples of its field."""
    random = np.random.default_rng(0)
    weights = random.uniform(0.3, 2, len(INCIDENCE)) * (random.random(len(INCIDENCE)) < 0.67)
    root = np.linalg.cholesky(np.linalg.inv(laplacian(weights)))
    return weights, random.normal(size=(200_000, 64)) @ root.T


def learn(samples, observed):
    """The weights that training's own optimizer and schedule find, and the covariance."""
    samples = torch.as_tensor(samples)
    statistics = PlugInCovariance(1, 64, samples)
    statistics.add(samples, torch.as_tensor(observed), torch.zeros(len(samples)))
    graphs, covariance = LearnedGraphs().double(), statistics.paired_covariance()
    graphs.log_links.data, graphs.log_loops.data = graphs.log_links[:1], graphs.log_loops[:1]
    optimizer = graph_optimizer(graphs)
    highest = optimizer.param_groups[0]["lr"]
    for step in range(600):
        optimizer.param_groups[0]["lr"] = highest * Likelihood.rate_factor(None, step / 600)
        optimizer.zero_grad()
        graphs.loss(covariance).backward()
        optimizer.step()
    return torch.cat(graphs.weights(), 1)[0].detach().numpy(), covariance[0].numpy()


def coordinate_descent(variances):
    weights = np.concatenate([np.zeros(LINKS.shape[1]), 1 / variances[-64:]])
    for _ in range(60):
        covariance = np.linalg.inv(laplacian(weights))
        for edge, ends in enumerate(INCIDENCE):
            column = covariance @ ends
            change = max(-weights[edge], 1 / variances[edge] - 1 / (ends @ column))
            weights[edge] += change
            covariance -= change * np.outer(column, column) / (1 + change * (ends @ column))
    return weights


def test_descent_reaches_the_optimum(truth):
    weights, covariance = learn(truth[1][:2000], np.ones((2000, 64), bool))
    wanted, modelled = (
        np.einsum("ea,ab,eb->e", INCIDENCE, matrix, INCIDENCE)
        for matrix in (covariance, np.linalg.inv(laplacian(weights)))
    )
    assert (modelled / wanted).max() < 1.002
    assert abs(modelled / wanted - 1)[weights > 0.02].max() < 0.002
    assert weights @ wanted == pytest.approx(64, rel=1e-3)
    ours, theirs = (
        found @ wanted - np.linalg.slogdet(laplacian(found))[1]
        for found in (weights, coordinate_descent(wanted))
    )
    assert ours == pytest.approx(theirs, rel=1e-3)


def test_a_known_graph_is_recovered_with_most_entries_missing(truth):
    weights, samples = truth
    found, _ = learn(samples, np.random.default_rng(1).random(samples.shape) < 0.4)
    assert np.linalg.norm(found - weights) / np.linalg.norm(weights) < 0.08
    assert ((found > 0.15) == (weights > 0)).mean() > 0.98


def test_the_plug_in_covariance_counts_each_pair_by_itself():
    statistics = PlugInCovariance(2, 3, torch.zeros(()))
    f = torch.tensor([[1.0, 2, 9], [3, 9, 9], [4, 4, 9]])
    statistics.add(f, f < 9, torch.tensor([0, 0, 1]))
    assert statistics.covariance()[0].tolist() == [[5, 2, 0], [2, 4, 0], [0, 0, 10.25]]
    assert statistics.paired_covariance()[0, 0].tolist() == [5, (5 + 4 - (1 - 2) ** 2) / 2, 0]


def test_the_graph_on_a_mask_is_the_schur_complement():
    torch.manual_seed(0)
    graphs, mask = LearnedGraphs().double(), torch.rand(1, 64) < 0.4
    # Weights that are powers of √2 pass through the export's rounding nearly unchanged.
    graphs.log_links.data = np.log(2) / 2 * torch.randint(-2, 3, (9, 210)).double()
    graphs.log_loops.data.fill_(np.log(1 / 8))
    whole = generalized_laplacian(graphs.edge_index, *graphs.weights())[4].detach()
    kept, gone = mask[0], ~mask[0]
    dense = (
        whole[kept][:, kept]
        - whole[kept][:, gone] @ whole[gone][:, gone].inverse() @ whole[gone][:, kept]
    )
    assert torch.allclose(schur_complement(whole[None], mask)[0][kept][:, kept], dense)

    graph = graphs(mask, torch.tensor([4]), PLACES)
    weights = to_dense_adj(graph.edge_index, edge_attr=graph.edge_weight)[0]
    reduced = torch.diag(weights.sum(1) + weights.diag()) - weights
    assert torch.allclose(reduced / reduced.trace(), dense / dense.trace(), atol=1e-4)


def test_the_graph_is_rounded_as_it_is_exported():
    torch.manual_seed(0)
    graphs = LearnedGraphs(precision=4).double()
    graphs.log_links.data.normal_(0, 2)
    graph = graphs(torch.ones(1, 64, dtype=torch.bool), torch.tensor([4]), PLACES)
    links = graph.edge_weight.view(64, 64)[*LINKS]
    assert links.tolist() == graph_weights(graphs.tables()["links"][4]).tolist()
    links.sum().backward()
    assert graphs.log_links.grad[4].all()


@pytest.mark.parametrize("size", [1, 5, 64])
def test_the_log_determinant_and_its_gradient_are_torchs(size):
    root = torch.randn(3, size, 2 * size, dtype=torch.float64, requires_grad=True)
    ours, theirs = (
        function(root @ root.mT) for function in (log_determinant_by_halves, torch.logdet)
    )
    assert torch.allclose(ours, theirs)
    assert torch.allclose(*(torch.autograd.grad(x.sum(), root)[0] for x in (ours, theirs)))


def test_the_distance_graph_links_the_nearest():
    graph = DistanceGraph()(torch.arange(64)[None] < 7, torch.tensor([0]), PLACES)
    weights = to_dense_adj(graph.edge_index, edge_attr=graph.edge_weight)[0]
    variance = (2 * (1 + 4 + 9 + 16) + 2 * (1 + 1 + 4 + 9) + 3 * (1 + 1 + 4 + 4)) / 28
    expected = np.exp(-(np.arange(7) ** 2) / variance) * [0, 1, 1, 1, 1, 0, 0]
    assert np.allclose(weights[0] / 4096, expected)
