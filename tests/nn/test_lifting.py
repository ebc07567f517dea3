import numpy as np
import pytest
import torch
from scipy.sparse import csgraph
from torch_geometric.data import Data

from lfgnn.codec.lifting.layout import OWN, positions
from lfgnn.nn.arithmetic import use_fixed_point
from lfgnn.nn.exact.lifting import Filters, GraphLifting
from lfgnn.nn.paper.filters import bipartition

CODECS = ["dglt", "intra_dglt", "intra_lglt", "tuned", "layered"]


def graph_of(weights):
    weights = torch.as_tensor(weights, dtype=torch.float64)
    nodes, edges = torch.arange(len(weights)), weights.nonzero().T
    return Data(edge_index=edges, edge_weight=weights[*edges], batch=0 * nodes, site=nodes)


def random_weights(size):
    weights = np.triu(np.random.default_rng(size).random((size, size)) ** 4)
    return weights + np.triu(weights, 1).T


def test_a_path_of_three():
    lifting = GraphLifting(1).double()
    filters = lifting.design(graph_of([[1, 1, 0], [1, 0, 1], [0, 1, 0]]))
    assert filters.site.tolist() == [0, 2, 1]
    signal = torch.tensor([[3.0], [6], [9]], dtype=torch.float64)
    assert lifting(signal, filters)[:, 0].tolist() == pytest.approx([4.5, 7.5, 4.5])
    assert filters.spread.pow(-2).tolist() == pytest.approx([5 / 4, 5 / 4, 2 / 3])


def test_the_bipartition_is_the_depth_in_a_maximum_spanning_tree():
    links = random_weights(20) * (1 - np.eye(20))
    depth = csgraph.shortest_path(csgraph.minimum_spanning_tree(-links) != 0, directed=False)[0]
    predicted = bipartition(torch.as_tensor(links)[None], torch.ones(1, 20, dtype=torch.bool))
    assert predicted[0].tolist() == (depth % 2 == 1).tolist()


def test_with_few_parents_the_predictor_is_the_mmse_one():
    weights = random_weights(6)
    filters = GraphLifting(1).double().design(graph_of(weights))
    covariance = np.linalg.inv(np.diag(weights.sum(1) + weights.diagonal()) - weights)
    low, high = (filters.site[filters.band == band].numpy() for band in (0, 1))
    taps = torch.zeros(6, 6).double().scatter_add(1, filters.parents, filters.predict).detach()
    best = covariance[np.ix_(high, low)] @ np.linalg.inv(covariance[np.ix_(low, low)])
    assert np.allclose(taps[len(low) :, : len(low)], best)


def test_the_update_makes_a_parent_orthogonal_to_its_children():
    lifting = GraphLifting(1).double()
    filters = lifting.design(graph_of(random_weights(24)))
    analysis = lifting(torch.eye(24).double(), filters)
    products = (analysis @ analysis.T).gather(1, filters.parents)[filters.predict > 0]
    assert len(products) > 24
    assert products.abs().max() < 1e-12


@pytest.mark.parametrize("levels", [1, 2, 4])
def test_the_inverse_and_the_synthesis_norms(levels):
    lifting = GraphLifting(levels).double()
    filters = lifting.design(graph_of(random_weights(17)))
    analysis = lifting(torch.eye(17).double(), filters)
    assert torch.allclose(lifting.inverse(analysis, filters), torch.eye(17).double(), atol=1e-12)
    assert torch.equal(lifting(torch.eye(17).double(), Filters(*filters[:8])), analysis)
    assert torch.allclose(analysis.inverse().norm(dim=0), 1 / filters.spread)


def both_designs(codec, hexagonal):
    """The module's filters and the kernels', for masks from sparse to full."""
    count, places = 45, torch.as_tensor(positions(hexagonal).T[OWN:] / 8)
    mask = torch.rand(count, 64) < torch.tensor([0.1, 0.2, 0.3, 0.45, 0.95]).repeat(9)[:, None]
    mask[:, 27], modes = True, torch.arange(count) % 9
    with torch.no_grad():
        ours = codec.transform.design(codec.graph(mask, modes, places.expand(count, -1, -1)))
    return ours, codec.exported.filters(mask, modes, hexagonal + 0 * modes, places)


@pytest.mark.parametrize("hexagonal", [True, False])
@pytest.mark.parametrize("name", CODECS)
def test_the_codecs_coefficients_follow_the_float_ones(build, name, hexagonal):
    codec = build(name, noise=0)
    signal, results = torch.randn(45, 64).double(), torch.zeros(2, 45, 64).double()
    for result, filters in zip(results, both_designs(codec, hexagonal), strict=True):
        nodes = (filters.batch, filters.site)
        result[nodes] = codec.transform(signal[nodes][:, None], filters)[:, 0] / filters.spread
    assert (results[0] - results[1])[nodes].abs().quantile(0.99) < 0.02


@pytest.mark.parametrize("name", CODECS)
def test_in_fixed_point_the_filters_are_the_codecs(build, name):
    use_fixed_point(codec := build(name))
    ours, theirs = both_designs(codec, hexagonal=True)
    for field in set(ours._fields) - {"known_pattern"}:
        assert torch.equal(getattr(ours, field), getattr(theirs, field)), field
