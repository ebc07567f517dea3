"""The paper's steps against their fixed-point twins, which other tests hold to the kernels."""

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from lfgnn.codec.lifting.layout import LINKS, OWN, REFERENCES, positions
from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import FixedPoint, use_fixed_point
from lfgnn.nn.exact import structure as twin
from lfgnn.nn.exact.lifting import GraphLifting
from lfgnn.nn.exact.steering import SteeringKernel, Targets
from lfgnn.nn.paper import filters, gmrf, prediction, structure

FIXED, B = FixedPoint(), 60
PLACES = torch.as_tensor(positions(True).T / 8).expand(B, -1, -1)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def entries(H):
    return H.flatten(-2)[..., [0, 1, 3]]


def tensors(*shape):
    root = 3 * torch.randn(*shape, 2, 4).double()
    return root @ root.mT


def test_structure_tensors():
    f, mask = (30 * torch.randn(B, 64).double()).round(), torch.rand(B, 64) < torch.rand(B, 1)
    mask[0], mask[1], mask[2] = False, torch.arange(64) == 9, torch.arange(64) < 8
    H = structure.structure_tensor(structure.gradients(f, PLACES[:, OWN:], mask))
    ours = entries(H) / mask.sum(1, keepdim=True).clamp(min=1)
    theirs = twin.structure_tensor(f, mask, PLACES[:, OWN:], FIXED)
    assert ((ours - theirs).norm(dim=1) <= 0.02 * theirs.norm(dim=1)).all()


def test_the_estimate_and_the_modes():
    H, n = tensors(B, 4), torch.randint(0, 3, (B, 4))
    ours = structure.estimate_tensor(H * n[..., None, None], n, torch.tensor(REFERENCES).flip(1))
    theirs = twin.estimate_tensor(entries(H), n > 0, torch.tensor(0.9), FIXED)
    assert ((entries(ours) - theirs).norm(dim=1) <= 0.05 * theirs.norm(dim=1)).all()
    modes = structure.classify(ours)
    assert torch.equal(modes, twin.classify(twin.decompose(entries(ours), FIXED), FIXED))
    assert len(modes.unique()) == 9


@pytest.mark.parametrize("modes", [1, 2, 17])
def test_other_numbers_of_modes(modes):
    angles = torch.arange(modes - 1) * torch.pi / max(modes - 1, 1) - 0.09
    across = torch.stack([-angles.sin(), angles.cos()], 1)
    H = torch.cat([across[:, :, None] * across[:, None], torch.eye(2)[None]])
    assert structure.classify(H, modes).tolist() == list(range(modes))


def test_the_prediction():
    H = tensors(B) + 9 * torch.eye(2)  # The twin widens the kernels of sharper edges.
    f, mask = (999 * torch.randn(B, OWN).double()).round(), torch.rand(B, OWN) < 0.4
    mask[0], n = False, torch.full((B,), 25.0).double()
    C = prediction.steering_matrix(H, n)
    ours = prediction.kernel_regression(PLACES[:, OWN:], PLACES[:, :OWN], f, mask, C)
    kernel, (block, site) = SteeringKernel().double(), torch.ones(B, 64).nonzero().T
    for fixed, error in ((False, 1e-5), (True, 0.03)):
        use_fixed_point(kernel, fixed)
        targets = Targets(block, site, PLACES, twin.decompose(entries(H), kernel.num), n, 0)
        theirs = kernel(f[..., None], mask, targets).view(B, 64)
        assert (ours - theirs).norm() < error * theirs.norm()


def test_the_marginal_graph_is_the_schur_complement():
    assert np.array_equal(gmrf.grid_links(8), LINKS)
    Q = gmrf.generalized_laplacian(gmrf.grid_links(3), torch.rand(2, 20), torch.rand(2, 9))
    sites, mask = torch.tensor([[1, 4, 8, 0]]), torch.tensor([[True, True, True, False]])
    L = gmrf.marginal_precision(Q, sites, mask, torch.tensor([1]))[0]
    reduced = gmrf.schur_complement(Q[1:], torch.isin(torch.arange(9), sites[mask])[None])[0]
    assert torch.allclose(L[:3, :3], reduced[sites[mask]][:, sites[mask]], atol=1e-5)
    assert not L[3].any()


def block_graph(weights):
    nodes, edges = torch.arange(len(weights)), weights.nonzero().T
    return Data(edge_index=edges, edge_weight=weights[*edges], batch=0 * nodes, site=nodes)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_the_transform_its_bands_and_its_order(levels):
    weights = (torch.rand(20, 20).double() ** 4).triu()
    weights = weights + weights.triu(1).T
    use_fixed_point(lifting := GraphLifting(levels).double())
    exact = lifting.design(block_graph(weights))
    theirs = lifting(4096 * torch.eye(20).double()[exact.site], exact) / 4096

    Q = torch.nn.functional.pad(torch.diag(weights.sum(1) + weights.diag()) - weights, (0, 3, 0, 3))
    steps, band, order = filters.design(Q[None], torch.arange(23)[None] < 20, levels)
    assert order[0].tolist() == [*exact.site.tolist(), 20, 21, 22]
    assert torch.equal(band[0, exact.site], exact.band)
    analysis = filters.analyse(torch.eye(23).double(), steps)
    assert torch.allclose(analysis[0, exact.site, :20], theirs, atol=0.003)
    assert torch.allclose(filters.synthesise(analysis, steps), torch.eye(23).double())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"site": None}, "`site`"),
        ({"edge_weight": None}, "`edge_weight`"),
        ({"site": torch.tensor([2, 0, 1])}, "rising order"),
        ({"batch": torch.tensor([0, 0, 1])}, "between two blocks"),
        ({"edge_weight": -torch.ones(6)}, "not negative"),
        ({"edge_weight": torch.arange(6.0)}, "each way"),
    ],
)
def test_the_twin_refuses_other_graphs(change, cause):
    graph = block_graph(1 - torch.eye(3)).update(change)
    with pytest.raises(UsageError, match=f"{cause}.*lfgnn.nn.paper.Lifting"):
        GraphLifting().design(graph)
