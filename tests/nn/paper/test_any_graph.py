import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from scipy.stats import multivariate_normal
from torch_geometric.data import Data
from torch_geometric.utils import to_dense_adj, to_undirected

from lfgnn.errors import UsageError
from lfgnn.nn.paper import GMRF, Lifting, any_graph, filters


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def cloud(size, neighbours=5):
    """Random points, and links both ways to the nearest, which weigh less as they are longer."""
    points = torch.rand(size, 2).double()
    nearest = torch.as_tensor(KDTree(points).query(points, neighbours + 1)[1][:, 1:])
    sources = torch.arange(size).repeat_interleave(neighbours)
    edges = to_undirected(torch.stack([sources, nearest.flatten()]))
    return points, edges, torch.exp(-size * (points[edges[0]] - points[edges[1]]).square().sum(1))


def laplacian(edges, weights, loops):
    A = to_dense_adj(edges, edge_attr=weights, max_num_nodes=len(loops))[0]
    return torch.diag(A.sum(1) + loops) - A


def test_a_path_of_three():
    edges, loops = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), torch.tensor([1, 0, 0])
    lifting = Lifting(edges, None, 3, self_loops=loops, levels=1)
    assert lifting(torch.tensor([3, 9, 6])).tolist() == pytest.approx([4.5, 4.5, 7.5])
    assert lifting.band.tolist() == [0, 1, 0]


@pytest.mark.parametrize(("size", "error"), [(16, 1e-5), (150, 0.01)])
def test_the_sparse_transform_is_the_dense_one(size, error, monkeypatch):
    monkeypatch.setattr(any_graph._Graph, "root_order", lambda _: np.arange(size))
    (_, edges, weights), loops = cloud(size), 0.1 * torch.rand(size).double()
    lifting, eye = Lifting(edges, weights, size, loops, levels=3), torch.eye(size).double()
    steps, band, _ = filters.design(laplacian(edges, weights, loops)[None], loops[None] > 0, 3)
    assert torch.equal(lifting.band, band[0])
    assert (lifting(eye) - filters.analyse(eye, steps)[0]).norm() < error * eye.norm()


def star(hub):
    return to_undirected(torch.stack([torch.full((300,), hub), torch.arange(300)]))[:, 1:]


AWKWARD = {
    "no edges": lambda: torch.zeros(2, 0, dtype=torch.long),
    "a hub that is updated": lambda: star(0),
    "a hub that is predicted": lambda: star(7)[:, star(7)[0] != star(7)[1]],
    "complete": lambda: torch.ones(40, 40).triu(1).nonzero().T,
    "islands and isolated nodes": lambda: torch.cat([cloud(90)[1], 200 + cloud(70)[1]], 1),
    "a long path, one way": lambda: torch.randperm(300).unfold(0, 2, 1).T.int(),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_any_graph_inverts_and_keeps_constants_out_of_the_high_bands(name):
    edges, x = AWKWARD[name](), torch.randn(300, 2, 3)
    lifting = Lifting(edges, None, 300, levels=4)
    assert torch.allclose(lifting.inverse(lifting(x)), x, atol=1e-5)
    assert torch.allclose(lifting(torch.ones(300)), (lifting.band == 0).float(), atol=1e-5)
    assert (lifting.band > 0).any() == (name != "no edges")
    model = GMRF(edges, 300)
    learned = Lifting(edges, model.edge_weight, 300, model.self_loops)
    (model(x.flatten(1).T) + learned(x).abs().sum()).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_the_listing_of_the_graph_does_not_matter():
    (points, edges, weights), x = cloud(80), torch.randn(80, 1).double()
    expected = Lifting(edges, weights, 80, self_loops=points[:, 0])(x)
    once = (edges[0] < edges[1]).nonzero()[:, 0]
    listed = torch.cat([once, torch.randint(len(weights), (200,))])
    edges = torch.cat([edges[:, listed], torch.arange(80).expand(2, -1)], 1)
    name = torch.randperm(80)
    lifting = Lifting(name[edges], torch.cat([weights[listed], points[:, 0]]), 80, levels=2)
    assert torch.allclose(lifting(x[name.argsort()])[name], expected, atol=1e-3)


def test_the_gradient_to_the_weights():
    (_, edges, weights), x = cloud(12, 3), torch.randn(12, 1).double()
    inputs = weights.requires_grad_(), torch.rand(12).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda w, h: Lifting(edges, w, 12, h)(x), inputs, fast_mode=True
    )


def test_the_loss_is_the_gaussians():
    edges, signals = cloud(20)[1].flip(1), torch.randn(7, 20).double()
    model = GMRF(edges, 20).double()
    model.log_links.data.normal_()
    Q = laplacian(edges, model.edge_weight, model.self_loops).detach()
    expected = -multivariate_normal(cov=Q.inverse()).logpdf(signals).mean()
    assert model(signals).item() == pytest.approx(expected)
    model.plug_in, observed = False, torch.arange(20).expand(7, -1) >= 6
    expected = -multivariate_normal(cov=Q.inverse()[6:, 6:]).logpdf(signals[:, 6:]).mean()
    assert model(signals, observed).item() == pytest.approx(expected)


@pytest.mark.parametrize(("plug_in", "count"), [(True, 40_000), (False, 4000)])
def test_a_graph_is_learned_with_half_of_the_data_missing(plug_in, count):
    (_, edges, weights), loops = cloud(8, 2), torch.full((8,), 0.5).double()
    root = torch.linalg.cholesky(laplacian(edges, weights, loops).inverse())
    signals, observed = torch.randn(count, 8) @ root.T.float(), torch.rand(count, 8) < 0.5
    model = GMRF(edges, 8, plug_in)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := model(signals.where(observed, torch.nan), observed)).backward()
        return value

    optimizer.step(loss)
    assert (model.edge_weight - weights).norm() < 0.15 * weights.norm()


def test_a_large_field_has_the_same_loss_and_nearly_the_same_gradient(monkeypatch):
    model, signals = GMRF(cloud(200)[1], 200), torch.zeros(1, 200)
    dense = model(signals)
    monkeypatch.setattr(any_graph, "_MOST_DENSE_NODES", 0)
    sparse = model(signals)
    assert sparse.item() == pytest.approx(dense.item(), rel=1e-4, abs=1e-3)
    exact, sampled = (torch.autograd.grad(loss, model.log_links)[0] for loss in (dense, sparse))
    assert (sampled / exact).mean() == pytest.approx(1, abs=0.05)  # Four standard errors.
    assert np.std((sampled / exact).numpy()) < 0.25


PAIR = torch.tensor([[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: GMRF(Data(edge_index=PAIR), 2), "data.edge_index"),
        (lambda: GMRF(torch.zeros(3, 2).long(), 2), r"\[2, E\]"),
        (lambda: GMRF(PAIR, 1), "outside 0 to 0"),
        (lambda: GMRF(PAIR, None), "num_nodes"),
        (lambda: GMRF(PAIR, 2)(torch.zeros(2, 3)), r"\[B, 2\]"),
        (lambda: GMRF(PAIR, 2)(torch.full((1, 2), torch.nan)), "finite"),
        (lambda: Lifting(PAIR, -torch.ones(2), 2), "not negative"),
        (lambda: Lifting(PAIR, torch.ones(1), 2), r"edge_weight must be \[2\]"),
        (lambda: Lifting(PAIR, None, 2, taps=0), "taps"),
        (lambda: Lifting(PAIR, None, 2)(torch.zeros(1, 2)), r"\[2, ...\]"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(UsageError, match=cause):
        call()
